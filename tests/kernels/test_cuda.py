"""All that can be shown of the CUDA launches without a GPU."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from gputensor.kernels.runtime.operation import all_operations

pytest.importorskip("numba_cuda")
ROOT = Path(__file__).parents[2]


def output_of(script, *arguments, **environment):
    run = subprocess.run(
        [sys.executable, ROOT / script, *arguments],
        capture_output=True,
        text=True,
        env=os.environ | environment,
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_every_kernel_compiles_and_assembles_for_sm_80_and_sm_90():
    rows = [
        line.strip("| ").split(" | ") for line in output_of("bench/cuda_registers.py").splitlines()
    ]
    assert {name.split(",")[0] for name, *_ in rows[1:]} == set(all_operations())
    for name, *cells in rows[1:]:
        # A block of 128 threads may have 255 registers each, and spills must stay in the cache.
        assert cells[0] == "no ptxas" or max(int(cells[1]), int(cells[4])) < 1024, name


# The first has so few threads that each takes several jobs, and the last block is not full.
@pytest.mark.slow("shipped")
@pytest.mark.parametrize(
    "sizes", [{"BLOCK": 4, "WARP": 2, "MAX_THREADS": 7, "_WARPS": 2}, {}], ids=["small", "shipped"]
)
def test_every_launch_equals_the_cpus_under_the_simulator(sizes):
    distances = json.loads(
        output_of("tests/support/cuda_simulator.py", json.dumps(sizes), NUMBA_ENABLE_CUDASIM="1")
    )
    # These add up in another order: in float64, then float32.
    allowed = {"dense_ratios": [1e-14, 1e-14], "sparse_ratios": [1e-14, 1e-6]}
    allowed["cp_counts"] = allowed["sparse_ratios"]
    assert distances.keys() == all_operations().keys()
    for name, found in distances.items():
        assert found
        assert all(map(float.__le__, found, allowed.get(name, [0.0] * len(found)))), (name, found)
