import os
import subprocess
import sys

import pytest
import torch

from gputensor.kernels.random.rng import resolve_seed
from gputensor.kernels.runtime.backend import is_fused, resolve_device
from gputensor.kernels.runtime.errors import InputError


def test_backend_choice():
    cpu, other = torch.device("cpu"), torch.device("meta")
    assert [is_fused(name, cpu) for name in ("auto", "fused", "torch")] == [True, True, False]
    assert not is_fused("auto", other)
    assert is_fused("fused", other)
    with pytest.raises(InputError, match="no fused kernels for 'mps'"):
        is_fused("fused", torch.device("mps"))
    with pytest.raises(InputError, match="'numba'"):
        is_fused("numba", cpu)


@pytest.mark.parametrize(
    ("device", "message"),
    [
        ("cuda:99", "'cuda:99' is not available"),
        ("mps", "'mps' is not available"),
        ("gpu", "unknown"),
    ],
)
def test_unavailable_device(device, message):
    with pytest.raises(InputError, match=message):
        resolve_device(device)


@pytest.mark.parametrize("seed", [-1, 2**63, 1.5, True, "1"])
def test_bad_seed(seed):
    with pytest.raises(InputError, match="seed must be"):
        resolve_seed(seed)


def test_a_launch_follows_torchs_thread_count_and_leaves_it_alone():
    program = """
import numba, numpy, torch
from gputensor.kernels.runtime.cpu_launcher import allocating, run

@allocating
def record(share, out):
    out[share.start : share.stop] = numba.get_thread_id()

for threads in (1, 2):
    torch.set_num_threads(threads)
    out = torch.empty(1000)
    run(record, len(out), out)
    print(torch.get_num_threads(), len(out.unique()))
"""
    run = subprocess.run(
        [sys.executable, "-c", program],
        capture_output=True,
        text=True,
        check=True,
        env=os.environ | {"NUMBA_NUM_THREADS": "2"},
    )
    assert run.stdout.split() == ["1", "1", "2", "2"]
