"""The shape of the source tree. `make lint` checks the layers and the kernel families."""

from graphlib import TopologicalSorter

import grimp
import pytest


@pytest.fixture(scope="module")
def graph():
    """It holds the imports inside functions too, and follows the links to models and kernels."""
    graph = grimp.build_graph("gputensor", cache_dir=None)
    assert {"gputensor.models.chains.runner", "gputensor.kernels.runtime.jit"} <= graph.modules
    return graph


def test_no_modules_import_each_other_in_a_circle(graph):
    """Unlike the contract on siblings, this sees a circle through a folder's `__init__.py`."""
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    TopologicalSorter(imports).prepare()  # raises CycleError, which names the circle
