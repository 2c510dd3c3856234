"""The doctor's comparison of whole fits, and its measure of time and memory."""

import time
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from devices import GPU, pretend_gpu
from scipy import stats

import gputensor as gt
from gputensor.doctor import comparison, rows, timing
from gputensor.kernels.runtime.operation import Operation
from gputensor.kernels.runtime.processes import Result, Worker
from gputensor.kernels.runtime.tuples import leaves
from gputensor.models.inputs.traits import OwnModel

CPU = torch.device("cpu")


def test_the_distance_is_welchs_statistic_and_no_nan_passes():
    one, other = np.random.default_rng(0).gamma(2, size=(2, 30, 4))
    expected = np.abs(stats.ttest_ind(one, other[:20], equal_var=False).statistic).max()
    one, other = torch.from_numpy(one), torch.from_numpy(other[:20])
    assert comparison.standard_errors_apart(one, other) == pytest.approx(expected)
    assert comparison.standard_errors_apart(0 * one + 3, 0 * other + 3 + 1e-15) < 1
    assert comparison.standard_errors_apart(0 * one + 3, 0 * other + 3.001) > 1000
    one[3, 2] = torch.nan
    assert comparison.standard_errors_apart(one, other) == np.inf


def test_every_model_is_compared():
    exported = (getattr(gt, name) for name in gt.__all__)
    models = {kind for kind in exported if isinstance(kind, type) and issubclass(kind, OwnModel)}
    assert {type(work.model) for work in comparison.WORKLOADS.values()} == models


@pytest.mark.slow
@pytest.mark.parametrize("name", comparison.WORKLOADS)
def test_fits_that_share_no_random_numbers_agree(name):
    cell = comparison.compare(comparison.WORKLOADS[name], CPU, seeds=(1, 2))
    assert not cell.failed, cell
    assert cell.figure > 0


@pytest.mark.parametrize(
    ("name", "kernel", "quantity"),
    [("PoissonDGLM", "dglm_paths", "a forecast's"), ("PAR", "draw", "the mean of")],
)
def test_a_kernel_that_is_wrong_only_on_the_gpu_fails_the_comparison(name, kernel, quantity):
    run = Operation.__call__

    def biased(operation, *arguments):
        run(operation, *arguments)
        result = [leaf for leaf in leaves(arguments) if torch.is_tensor(leaf)][-1]
        if operation.name == kernel and result.device == GPU:
            result.mul_(1.1).add_(0.2)

    with pretend_gpu():
        assert not comparison.compare(comparison.WORKLOADS[name], GPU).failed
        with mock.patch.object(Operation, "__call__", biased):
            cell = comparison.compare(comparison.WORKLOADS[name], GPU)
    assert cell.failed
    assert cell.text.startswith(f"FAILED: {quantity}")


def test_the_peak_memory_is_that_of_the_run_and_a_first_run_is_repeated():
    def fit(size, **_):
        calls.append(np.ones(size // 8).nbytes)
        held = np.ones(size // 8)
        time.sleep(0.3)
        del held

    calls, model = [], SimpleNamespace(fit=fit)
    for megabytes, runs in ((400, 2), (100, 3)):
        work = timing.Workload("mine", "", model, lambda m=megabytes: m * 10**6, {}, False)
        found = timing.measure(work, CPU).text.split(", ")[1]
        assert float(found.removesuffix(" MB")) == pytest.approx(megabytes, rel=0.1)
        assert len(calls) == runs


def test_too_little_memory_is_no_failure_but_other_bad_input_is():
    def huge():
        gt.INAR().fit([1, 2, 3], chains=10**13)

    assert rows.unless_lacking(huge) == rows.Cell("skipped: it needs more memory than is free")
    with pytest.raises(gt.InputError, match="chains"):
        rows.unless_lacking(lambda: gt.INAR().fit([1, 2, 3], chains=0))


@pytest.mark.parametrize(("device", "failed"), [(CPU, False), (GPU, True)])
def test_a_run_that_is_given_up_spares_the_larger_ones_and_fails_only_on_a_gpu(device, failed):
    late = Result(error="it did not end", late=True)
    with mock.patch.object(Worker, "call", return_value=late) as call:
        column = timing._Column(device, set())
        cells = [column.cell(work) for work in timing.WORKLOADS[:4]]
    assert [cell.failed for cell in cells] == [failed, False, False, failed]
    assert [cell.text.startswith("skipped") for cell in cells] == [False, True, True, False]
    assert call.call_count == 2
