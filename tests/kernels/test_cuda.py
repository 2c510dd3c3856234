"""The CUDA launches, through the real launcher and compiler, with their PTX run on a mock GPU."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from gputensor.kernels.runtime.operation import all_operations

pytest.importorskip("numba_cuda")
SUPPORT = Path(__file__).parents[1] / "support"


def found_by(check, *arguments, **environment):
    run = subprocess.run(
        [sys.executable, "-W", "error", "-m", "ptx.checks", check, *arguments],
        capture_output=True,
        text=True,
        cwd=SUPPORT,
        env=os.environ | environment,
    )
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def operations_by_family():
    families = {}
    for name, operation in all_operations().items():
        families.setdefault(operation.family, []).append(name)
    return families


@pytest.mark.parametrize(("family", "names"), operations_by_family().items())
def test_every_kernel_equals_the_cpus_with_no_race_or_stray_access_and_fits_a_gpu(family, names):
    for name, found in found_by("kernels", *names).items():
        assert found["runs"], name
        for run in found["runs"]:
            assert run["launches"], name
            assert not run["faults"], (name, run)
            assert run["distance"] < (1e-4 if run["single"] else 1e-11), (name, run)
        for kernel in found["kernels"]:
            assert kernel["parameter bytes"] <= 4096, name
            assert not kernel["allocates"], name
            assert kernel["spilled"] < 1024, (name, kernel)  # so that it stays in the cache


def test_the_mock_gpu_finds_a_bad_index_and_a_missing_barrier():
    found = {name: list(faults) for name, faults in found_by("planted_faults").items()}
    assert found == {"a bad index": ["out_of_bounds"], "no barrier": ["races"], "nothing": []}


def test_a_kernel_is_compiled_once_with_a_notice_and_runs_on_torchs_stream(tmp_path):
    first, second = (found_by("launching", NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first["notes"] == ["compiling the kernels; later runs reuse them"]
    assert second == {"notes": [], "streams": [0x5000] * 3, "kernels": 1}


def test_the_launcher_leaves_numpy_as_it_found_it():
    program = (
        "import numpy; before = hasattr(numpy, 'row_stack');"
        "import gputensor.kernels.runtime.cuda_launcher;"
        "assert hasattr(numpy, 'row_stack') == before"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_float32_keeps_four_digits_and_leaves_large_counts_to_float64():
    found = found_by("single_precision")
    assert not any(found["faults"])
    assert max(found["errors"]) < 1e-4
    assert found["torch.float32"] < found["torch.float64"] / 10
    assert found["in float64"] == [5, 9]
