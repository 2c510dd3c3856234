"""The check at first use, on a machine whose GPU every process sees."""

import json

import pytest
from machines import run_python

pytestmark = pytest.mark.slow

# It prints the differences between the devices' posterior means and forecasts.
FIT = """
import json, logging, numpy as np, gputensor as gt
logging.basicConfig(level=logging.INFO)
y = np.random.default_rng(0).poisson(3, (3, 30))
here, there = (gt.PoissonDGLM().fit(y, device=one) for one in ("cpu", "cuda"))
paths = [fit.forecast(2, samples=20, seed=0).samples.cpu() for fit in (here, there)]
gaps = there.prior().mean.cpu() - here.prior().mean, paths[1] - paths[0]
print(json.dumps([float(gap.abs().max()) for gap in gaps]))
"""


def succeeded(done):
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize(
    ("fault", "reason"),
    [("stray", "CUDA error: an illegal memory access"), ("crash", "its process died (Killed")],
)
def test_the_fallback_and_the_other_kernels_run_after_a_kernel_has_faulted(fault, reason, tmp_path):
    done = succeeded(run_python(tmp_path, "-c", FIT, faults={"dglm_filter": fault}))
    assert max(json.loads(done.stdout)) < 1e-9
    assert done.stderr.count("failed its check") == 1
    assert "dglm_filter failed its check on cuda:0" in done.stderr
    assert reason in done.stderr
    assert done.launches["main"] == {"dglm_paths"}


def test_a_pass_is_remembered_and_a_failure_is_checked_again(tmp_path):
    first = succeeded(run_python(tmp_path, "-c", FIT, faults={"dglm_filter": "compiler"}))
    assert "dglm_filter failed its check" in first.stderr
    second = succeeded(run_python(tmp_path, "-c", FIT))
    assert "failed" not in second.stderr
    assert second.launches.pop("main") == {"dglm_filter", "dglm_paths"}
    assert list(second.launches.values()) == [{"dglm_filter"}]
    third = succeeded(run_python(tmp_path, "-c", FIT))
    assert list(third.launches) == ["main"]
    assert "checking" not in third.stderr


def test_a_gpu_that_admits_one_process_has_its_kernels_checked_in_that_one(tmp_path):
    done = succeeded(run_python(tmp_path, "-c", FIT, exclusive=True))
    assert "failed" not in done.stderr
    assert done.launches == {"main": {"dglm_filter", "dglm_paths"}}


def test_a_samplers_kernels_are_checked_together_with_a_process_for_each_family(tmp_path):
    program = (
        "import logging, gputensor as gt; logging.basicConfig(level=logging.INFO);"
        "gt.INAR().fit([1, 4, 2, 0, 3], device='cuda', warmup=2, draws=2)"
    )
    done = succeeded(run_python(tmp_path, "-c", program))
    assert done.stderr.count("checking") == 1
    del done.launches["main"]
    assert sorted(map(sorted, done.launches.values())) == [
        ["dispersed_sweep"],
        ["draw", "log_gamma"],
    ]


def test_a_large_table_is_forecast_on_the_cpu_if_a_kernel_faults(tmp_path):
    program = (
        "import gputensor as gt; from gputensor.fits import device_choice;"
        "device_choice._LEAST_WORK = 1;"
        "print(len(gt.forecast(gt.example_file('cancellations'), gt.PoissonDGLM(), horizon=1)))"
    )
    done = succeeded(run_python(tmp_path, "-c", program, faults={"dglm_paths": "stray"}))
    assert int(done.stdout) > 0
    assert "running on the CPU, since the fused kernel dglm_paths failed" in done.stderr
    assert "main" not in done.launches


def test_pytests_device_option_fails_a_comparison_with_a_wrong_kernel(tmp_path, request):
    test = request.config.rootpath / "tests/models/test_contract.py"
    command = "-m", "pytest", "-p", "no:cacheprovider", test, "--device", "cuda", "-k"
    command += ("test_a_gpu_gives_the_results_of_the_cpu and poisson",)
    assert "1 passed" in succeeded(run_python(tmp_path, *command)).stdout
    # Its pass is remembered, so the kernel now runs in spite of its fault.
    wrong = run_python(tmp_path, *command, faults={"dglm_filter": "mismatch"})
    assert "Tensor-likes are not close" in wrong.stdout
