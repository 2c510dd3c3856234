import signal

import pytest
import torch
from hypothesis import settings

from gputensor.kernels.rng import Rng

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# A job in the background inherits an ignored Ctrl-C, and some tests send one.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the slow cases too")


def pytest_collection_modifyitems(config, items):
    for item in [] if config.getoption("--all") else items:
        if any(all(word in item.name for word in mark.args) for mark in item.iter_markers("slow")):
            item.add_marker(pytest.mark.skip(reason="slow; make test-all runs it"))


@pytest.fixture(params=["fused", "torch"], scope="session")
def backend(request):
    return request.param


@pytest.fixture
def rng(backend):
    return Rng(0, torch.device("cpu"), backend=backend)
