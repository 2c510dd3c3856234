import pytest
import torch
from hypothesis import settings

from gputensor.kernels.rng import Rng

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=["fused", "torch"], scope="session")
def backend(request):
    return request.param


@pytest.fixture
def rng(backend):
    return Rng(0, torch.device("cpu"), backend=backend)
