import gc
import signal
from contextlib import nullcontext

import pytest
import torch
from devices import kernels_on, pretend_gpu, real_gpu
from hypothesis import settings

from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.backend import resolve_device

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# A job in the background inherits an ignored Ctrl-C, and some tests send one.
signal.signal(signal.SIGINT, signal.default_int_handler)
# With torch and Numba loaded, every full collection walks millions of objects.
gc.set_threshold(100_000, 50, 100)


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the slow cases too")
    parser.addoption("--slow", action="store_true", help="run the slow cases only")
    parser.addoption(
        "--device",
        help="such as cuda: run every fused kernel of every test there, and the whole models too",
    )


def pytest_configure(config):
    if config.getoption("--all") or config.getoption("--slow"):
        settings.register_profile("thorough", settings.default, max_examples=100)
        settings.load_profile("thorough")


def _is_slow(item):
    return any(all(word in item.name for word in mark.args) for mark in item.iter_markers("slow"))


def pytest_collection_modifyitems(config, items):
    if config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if not _is_slow(item)])
        items[:] = filter(_is_slow, items)
    elif not config.getoption("--all"):
        for item in filter(_is_slow, items):
            item.add_marker(pytest.mark.skip(reason="slow; make test-slow runs it"))


@pytest.fixture(autouse=True, scope="session")
def _kernels_on_the_device(request):
    """The tests' own tensors stay on the CPU, where SciPy can judge them."""
    device = request.config.getoption("--device")
    with kernels_on(device) if device else nullcontext():
        yield


@pytest.fixture
def device(request):
    """The GPU that was named, or else a pretended one. Work on CPU tensors stays on the CPU."""
    if named := request.config.getoption("--device"):
        with real_gpu():
            yield resolve_device(named)
    else:
        with pretend_gpu() as pretended:
            yield pretended


@pytest.fixture(params=["fused", "torch"], scope="session")
def backend(request):
    return request.param


@pytest.fixture
def rng(backend):
    return Rng(0, torch.device("cpu"), backend=backend)
