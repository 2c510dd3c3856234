"""The fused operations as torch ops, and their check at first use on a GPU."""

import re
from contextlib import nullcontext
from unittest import mock

import pytest
import torch
from devices import GPU, Pretence, kernels_on, kernels_unmoved, pretend_gpu

import gputensor as gt
from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime import backend
from gputensor.kernels.runtime.operation import Operation, all_operations
from gputensor.kernels.runtime.tuples import leaves, map_tensors
from gputensor.kernels.runtime.verdicts import outcome

OPERATIONS = all_operations()
CASES = {name: operation.cases() for name, operation in OPERATIONS.items()}
Y = torch.tensor([[3.0, 0, 5, 2, 7, 1]])


@pytest.mark.parametrize("name", OPERATIONS)
def test_opcheck(name):
    operation, case = OPERATIONS[name], CASES[name][0]
    flat = operation.flatten(map_tensors(torch.clone, case))
    # opcheck takes a NaN that is still there for a change.
    flat = [[one.nan_to_num() for one in item] if isinstance(item, list) else item for item in flat]
    assert set(torch.library.opcheck(operation.op, tuple(flat)).values()) == {"SUCCESS"}


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_case_changes_its_tensors_and_any_layout_gives_the_same(name):
    def column_major(*arguments):
        def turned(tensor):
            return tensor.mT.contiguous().mT if tensor.ndim > 1 else tensor

        own = map_tensors(turned, arguments)
        OPERATIONS[name](*own)
        for given, result in zip(leaves(arguments), leaves(own), strict=True):
            if isinstance(given, torch.Tensor):
                given.copy_(result)

    case = CASES[name][-1]
    before = outcome(lambda *_: None, case, "cpu")
    # On a GPU, the last digits of these two kernels' sums vary.
    with kernels_unmoved() if name in ("cp_counts", "sparse_ratios") else nullcontext():
        after, turned = (outcome(run, case, "cpu") for run in (OPERATIONS[name], column_major))
    assert any(not a.nan_to_num().equal(b.nan_to_num()) for a, b in zip(before, after, strict=True))
    torch.testing.assert_close(turned, after, atol=0, rtol=0, equal_nan=True)


@pytest.fixture
def faulty_filter(request, monkeypatch, tmp_path):
    """A GPU on which the filter has not been checked yet, and has the fault named.

    No other Python can be started, so the check is made here. `test_verdicts.py` has the usual way.
    """
    run, calls, pretence = Operation.__call__, [], Pretence()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("sys.executable", "")

    def with_fault(operation, *arguments):
        run(operation, *arguments)
        if operation.name == "dglm_filter" and arguments[4].device == GPU:
            calls.append(arguments[4].shape)
            if request.param == "compiler":
                raise OSError("no\nlibNVVM")
            if request.param == "mismatch":
                arguments[2].mean[-1, -1] += 1e-5
            pretence.lost = request.param == "stray"

    with pretend_gpu(pretence), mock.patch.object(Operation, "__call__", with_fault):
        OPERATIONS["dglm_filter"].faults.clear()
        yield calls


@pytest.mark.parametrize(
    ("faulty_filter", "reason"),
    [("mismatch", "its results differ from the CPU's"), ("compiler", "OSError: no libNVVM")],
    indirect=["faulty_filter"],
)
def test_a_kernel_that_fails_its_check_warns_once_and_torch_takes_over(
    faulty_filter, reason, caplog
):
    fit = gt.PoissonDGLM().fit(Y, device="cuda").update(Y)
    expected = gt.PoissonDGLM().fit(Y, backend="torch").update(Y)
    assert torch.equal(fit.prior().mean.cpu(), expected.prior().mean)
    assert Y.shape not in faulty_filter
    (warning,) = caplog.messages
    assert "dglm_filter failed its check on cuda:0" in warning
    assert reason in warning


@pytest.mark.parametrize("faulty_filter", ["stray"], indirect=True)
def test_a_fault_that_costs_this_process_its_gpu_is_named(faulty_filter):
    with pytest.raises(RuntimeError, match=r"dglm_filter .* can no longer use: .*illegal memory"):
        gt.PoissonDGLM().fit(Y, device="cuda")


@pytest.mark.parametrize("faulty_filter", ["none"], indirect=True)
def test_a_sound_kernel_is_checked_once_and_then_used(faulty_filter, caplog):
    gt.PoissonDGLM().fit(Y, device="cuda").update(Y)
    # The fit, its check of its intervals, and the update.
    assert faulty_filter[len(CASES["dglm_filter"]) :] == [Y.shape] * 3
    assert not caplog.messages


@pytest.mark.slow
def test_a_sampler_runs_when_some_kernels_have_failed():
    with pretend_gpu():
        for name in ("allocate", "pgds_backward", "log_gamma"):
            OPERATIONS[name].faults[GPU] = "planted"
        fit = gt.PGDS(rank=2).fit(
            Y.repeat(3, 1), device="cuda", warmup=30, draws=30, thin=1, seed=0
        )
        assert 1.5 < fit.means["fitted"].mean() < 6


def test_a_stand_in_for_a_failed_kernel_resumes_its_stream():
    with pretend_gpu():
        OPERATIONS["draw"].faults[GPU] = "planted"
        like, (first, resumed) = (
            torch.empty(2, 3, dtype=torch.float64, device=GPU),
            (Rng(0, GPU), Rng(0, GPU)),
        )
        earlier = draws.normal(like, first)
        resumed.set_state(first.get_state())
        later = draws.normal(like, resumed)
        assert torch.equal(later, draws.normal(like, first))
        assert not torch.equal(later, earlier)


@pytest.mark.parametrize(
    ("cuda", "hip", "installed", "words"),
    [
        ("13.0", None, False, r"not installed; run pip install '\.\[cuda\]'"),
        ("12.4", None, False, r"not installed; run pip install '\.\[cuda12\]'"),
        ("13.0", None, True, r"does not load \(ImportError: old bindings\); run pip install"),
        ("11.8", None, True, r"CUDA 12 or later, not 11\.8$"),
        (None, "6.4", False, "need an NVIDIA GPU, and this torch is built for AMD's ROCm$"),
        (None, "6.4", True, "ROCm$"),
    ],
)
def test_a_gpu_without_fused_kernels_runs_torch_and_says_why_once(
    cuda, hip, installed, words, caplog
):
    backend._note_slow_cuda.cache_clear()
    uncached = backend._loading_error.__wrapped__
    with (
        pretend_gpu(),
        mock.patch.multiple(torch.version, cuda=cuda, hip=hip),
        mock.patch.multiple(
            backend,
            _loading_error=uncached,
            find_spec=lambda _: installed or None,
            import_module=mock.Mock(side_effect=ImportError("old bindings")),
        ),
    ):
        fits = [gt.PoissonDGLM().fit(Y, device="cuda") for _ in range(2)]
        assert not fits[0]._options.fused
        with pytest.raises(gt.InputError, match=words):
            gt.PoissonDGLM().fit(Y, device="cuda", backend="fused")
    (note,) = caplog.messages
    assert re.search(words, note)


def test_the_device_option_of_these_tests_sends_kernels_there():
    expected = draws.log_gamma(Y, Rng(0, Y.device))
    with (
        pretend_gpu(),
        mock.patch.object(
            Operation, "__call__", autospec=True, side_effect=Operation.__call__
        ) as run,
        kernels_on(GPU),
    ):
        found = draws.log_gamma(Y, Rng(0, Y.device))
        assert run.call_args.args[1].device == GPU
        with kernels_unmoved():
            draws.log_gamma(Y, Rng(0, Y.device))
        assert run.call_args.args[1].device == Y.device
    assert torch.equal(found, expected)


def test_the_pretended_gpu_refuses_what_a_real_one_does():
    with pretend_gpu():
        there = Y.to("cuda")
        assert (there + torch.tensor(1.0)).cpu().numpy()[0, 0] == 4
        with pytest.raises(RuntimeError, match="both the CPU and the GPU"):
            there.exp() + torch.arange(6)
        with pytest.raises(TypeError, match="NumPy"):
            there.new_zeros(2).numpy()


def test_the_pretended_gpu_counts_what_would_wait_for_a_real_one():
    with pretend_gpu(pretence := Pretence()):
        there, index = Y.to("cuda"), torch.zeros(1, dtype=torch.int64, device="cuda")
        waiting = (
            lambda: there.sum().item(),
            lambda: bool(there.any()),
            lambda: there.cpu(),
            lambda: there.new_tensor([1, 2]),
            lambda: torch.tensor([1, 2], device="cuda"),
            lambda: there.copy_(Y),
            lambda: there[there > 1],
            lambda: there[:, [0, 1]],
        )
        for call in waiting:
            pretence.waits.clear()
            call()
            assert len(pretence.waits) == 1
        there[index].add_(there.new_ones(1)).to(there).where(there > 1, 0)
        assert len(pretence.waits) == 1
