"""The shape of the source tree. `make lint` checks the layers and the kernel families."""

from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import grimp
import pytest

ROOT = Path(__file__).parents[1]
MOST_FILES = 14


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


@pytest.mark.parametrize("package", ["gputensor", "models", "kernels"])
def test_no_folder_holds_too_many_source_files(package):
    files = Counter(path.parent for path in (ROOT / package).rglob("*.py"))
    assert files
    assert {folder: count for folder, count in files.items() if count > MOST_FILES} == {}
