"""The launches that are written for particular vector instructions agree on other processors."""

import os
import subprocess
import sys

import pytest
import torch

from gputensor.kernels.runtime.lanes.neighbours import HAS_AVX2
from gputensor.kernels.runtime.operation import all_operations
from gputensor.kernels.runtime.verdicts import outcome

NAMES = "allocate", "crt", "sparse_gamma", "dense_ratios"
PROGRAM = f"""
import sys, torch
from gputensor.kernels.runtime.operation import all_operations
from gputensor.kernels.runtime.verdicts import outcome

operations = [all_operations()[name] for name in {NAMES}]
torch.save([outcome(one, one.cases()[0], "cpu") for one in operations], sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.parametrize("features", ["", "+avx,+avx2,+fma"], ids=["plain", "avx2"])
def test_a_lesser_processor_gives_the_same_results(features, tmp_path):
    if features and not HAS_AVX2:
        pytest.skip("this processor has no AVX2")
    target = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    environment = os.environ | target | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", PROGRAM, tmp_path / "found"], env=environment, check=True)
    operations = [all_operations()[name] for name in NAMES]
    expected = [outcome(one, one.cases()[0], "cpu") for one in operations]
    found = torch.load(tmp_path / "found", weights_only=True)
    torch.testing.assert_close(found, expected, rtol=1e-12, atol=0, equal_nan=True)
