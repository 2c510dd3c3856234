"""What goes on around the kernels on a machine with a GPU, which is pretended here."""

import logging
import os
from unittest import mock

import numpy as np
import pytest
import torch
from agreement import assert_counts_follow
from devices import GPU, Pretence, pretend_gpu
from polars.testing import assert_frame_equal
from scipy import stats
from table_makers import long_table
from torch.testing import assert_close
from typer.testing import CliRunner
from zoo import COUNTS, MODELS, SAMPLERS, bursts, counts_for, fitted

import gputensor as gt
from gputensor.cli import app
from gputensor.fits import device_choice
from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.operation import Operation, all_operations
from gputensor.models.execution import chunks, process_group
from gputensor.models.execution.linear_algebra import qr_factor
from gputensor.models.inputs.traits import traits_of


def chosen(cells, model=None, fit_options=None, device=None, backend="auto", extra=True, failed=""):
    obstacle = None if extra else "numba-cuda is not installed"
    with pretend_gpu(), mock.patch.object(device_choice, "cuda_obstacle", return_value=obstacle):
        if failed:
            all_operations()[failed].faults[GPU] = "x"
        options = device_choice.table_options(device, None, backend, 0)
        return device_choice.with_device(
            options, cells, [model or gt.Auto()], fit_options
        ).device.type


def test_a_table_goes_to_the_gpu_only_if_it_is_large_and_the_kernels_are_there(caplog):
    caplog.set_level(logging.INFO, "gputensor")
    assert [chosen(10**4), chosen(10**7), chosen(10**7, extra=False)] == ["cpu", "cuda", "cpu"]
    small, large, lacking = caplog.messages
    assert "on the CPU, since the job is small" in small
    assert large == "running on cuda:0, Pretended"
    assert "since the GPU cannot run the fused kernels: numba-cuda is not" in lacking
    assert chosen(10**7, backend="torch", extra=False) == "cuda"
    assert [chosen(10**4, gt.INAR(), {"chains": n}) for n in (4, 64)] == ["cpu", "cuda"]
    assert [chosen(10**7, device="cpu"), chosen(10, device="cuda")] == ["cpu", "cuda"]


@pytest.mark.parametrize("least", [1, 10**6])
def test_every_job_on_a_table_chooses_its_device(least, caplog):
    caplog.set_level(logging.INFO, "gputensor")
    table, model = long_table(COUNTS[:, :30]), gt.PoissonDGLM()
    jobs = (
        lambda: gt.forecast(table, model, horizon=2, totals="all", accumulate=True),
        lambda: gt.backtest(table, model, horizon=2, windows=1, samples=20, totals="all"),
        lambda: gt.impute(table, model),
        lambda: gt.unusual(table, model, last=2, level=0.5),
    )
    with pretend_gpu(), mock.patch.object(device_choice, "_LEAST_WORK", least):
        for job in jobs:
            caplog.clear()
            assert len(job())
            assert ("running on cuda:0" in caplog.text) == (least == 1)


@pytest.mark.parametrize(
    ("job", "options"),
    [
        (gt.forecast, {"horizon": 3, "totals": "all", "report": "page.html"}),
        (gt.backtest, {"horizon": 3, "windows": 2, "accumulate": True, "report": "page.html"}),
        (gt.impute, {"quantiles": [0.9], "report": "page.html"}),
        (gt.unusual, {"last": 5, "level": 0.5}),
        (lambda *given, **options: gt.explain(*given, **options).parts, {"horizon": 3}),
    ],
    ids=["forecast", "backtest", "impute", "unusual", "explain"],
)
@pytest.mark.slow("backtest")
@pytest.mark.slow("impute")
def test_a_job_on_a_table_gives_the_cpus_result(job, options, device, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table, model = long_table(COUNTS), gt.DCMM() if job is gt.impute else gt.Auto()
    here, there = (job(table, model, device=one, **options) for one in ("cpu", device))
    assert len(here)
    assert_frame_equal(*(one.drop("seconds", strict=False) for one in (there, here)))


def test_a_table_stays_on_the_cpu_if_a_kernel_of_its_model_has_failed(caplog):
    failed = {"failed": "auto_paths"}
    assert chosen(10**7, **failed) == "cpu"
    (note,) = caplog.messages
    assert "on the CPU, since the fused kernel auto_paths failed its check on cuda:0: x" in note
    assert chosen(10**7, device="cuda", **failed) == "cuda"
    assert chosen(10**7, gt.DCMM(), **failed) == "cuda"


def test_imputing_with_no_model_named_looks_at_the_kernels_of_all_that_it_tries(caplog):
    with pretend_gpu(), mock.patch.object(device_choice, "_LEAST_WORK", 1):
        all_operations()["dglm_filter"].faults[GPU] = "x"
        gt.impute(long_table(COUNTS[:2, :12]))
    assert "running on the CPU, since the fused kernel dglm_filter failed" in caplog.text
    assert "takes over" not in caplog.text


def test_all_processes_stay_on_the_cpu_if_one_must(caplog):
    with mock.patch.object(process_group.ProcessGroup, "collect", lambda _, own: [own, False]):
        assert chosen(10**7) == "cpu"
    assert caplog.messages == ["running on the CPU, since process 1 cannot use a GPU"]


@pytest.mark.parametrize("name", MODELS)
def test_a_model_declares_every_kernel_that_it_uses(name):
    model, y = MODELS[name][0], counts_for(name)
    with mock.patch.object(
        Operation, "__call__", autospec=True, side_effect=Operation.__call__
    ) as run:
        fit = fitted(name, y)
        fit.forecast(3, samples=8).samples  # noqa: B018
        if traits_of(model).imputes:
            fit.impute(quantiles=[0.5])
        if hasattr(fit, "update"):
            fit.update(y[:, :2])
    used = {call.args[0].name for call in run.call_args_list}
    assert used
    assert used <= set(traits_of(model).kernels)


def test_every_kernel_is_declared_by_some_model():
    """Those that only large data reach are not seen by the test above."""
    declared = {name for model, _ in MODELS.values() for name in traits_of(model).kernels}
    assert declared == all_operations().keys()


@pytest.mark.parametrize(
    ("gpus", "has_nccl", "carriers"),
    [(0, True, "gloo"), (2, False, "gloo"), (1, True, "gloo"), (2, True, "cpu:gloo,cuda:nccl")],
)
def test_nccl_needs_a_gpu_for_each_process_and_carries_no_cpu_tensor(gpus, has_nccl, carriers):
    with (
        mock.patch.dict(os.environ, LOCAL_RANK="1", LOCAL_WORLD_SIZE="2"),
        mock.patch.multiple(torch.cuda, device_count=lambda: gpus, set_device=mock.Mock()),
        mock.patch.object(process_group, "dist") as dist,
        mock.patch.object(process_group, "atexit"),
    ):
        dist.is_nccl_available.return_value = has_nccl
        process_group._start_group()
        dist.get_backend_config.return_value = "cpu:gloo,cuda:nccl"
        assert process_group.ProcessGroup._carrier(torch.ones(1)).type == "cpu"
        assert process_group.ProcessGroup._carrier(mock.Mock(device=GPU)).type == "cuda"
    (given,), options = dist.init_process_group.call_args
    assert given == carriers
    assert options["timeout"].total_seconds() > 3600


def test_a_full_gpu_is_not_called_a_damaged_file(tmp_path):
    fitted("poisson").save(tmp_path / "fit")
    full = torch.cuda.OutOfMemoryError("CUDA out of memory")
    with (
        mock.patch("gputensor.jobs.saved_fits.restore", side_effect=full),
        pytest.raises(gt.InputError, match="the fit is whole, but the GPU has too little"),
    ):
        gt.load(tmp_path / "fit")
    long_table(COUNTS).write_csv(tmp_path / "counts.csv")
    with mock.patch.object(gt.Auto, "fit", autospec=True, side_effect=full):
        result = CliRunner().invoke(app, ["forecast", str(tmp_path / "counts.csv"), "--horizon=1"])
    assert result.exit_code == 1
    assert "the GPU has run out of memory" in result.stderr


def test_a_fault_in_the_middle_of_a_command_is_one_message(tmp_path):
    long_table(COUNTS).write_csv(tmp_path / "counts.csv")
    fault = RuntimeError("CUDA error: an illegal memory access was encountered\nFor debugging")
    with mock.patch.object(gt.Auto, "fit", autospec=True, side_effect=fault):
        result = CliRunner().invoke(app, ["forecast", str(tmp_path / "counts.csv"), "--horizon=1"])
    assert result.exit_code == 1
    assert "error: the GPU has failed (CUDA error: an illegal memory access" in result.stderr


def test_progress_is_reported_only_once_the_gpu_has_done_the_work():
    with pretend_gpu():
        waits, seen = torch.cuda.current_stream().record_event().synchronize, []
        fitted(
            "inar", device="cuda", progress=lambda done, _: seen.append((done, waits.call_count))
        )
    assert seen == [(sweep, sweep) for sweep in range(1, 15)]


def waits_of(work):
    with pretend_gpu(pretence := Pretence()):
        work()
    return pretence.waits


@pytest.mark.parametrize("name", SAMPLERS)
def test_the_host_waits_only_between_strides_of_sweeps_and_draws(name):
    def waits(draws):
        run = {"warmup": draws, "draws": draws, "thin": 1, "snapshots": 1}
        # As on a GPU so quick that a stride has its greatest length.
        with mock.patch("gputensor.models.chains.runner._STRIDE_SECONDS_ON_GPU", 1e9):
            return sorted(waits_of(lambda: fitted(name, device="cuda", **run)))

    waits(4)  # it copies the constants
    assert waits(4) == waits(12)


def test_autos_training_does_not_wait_at_its_steps():
    y, steps = bursts(30, 120), "gputensor.models.auto.network.training._STEPS"

    def waits(count):
        with mock.patch(steps, count):
            found = waits_of(lambda: gt.Auto(seasons=(7,)).fit(y, device="cuda"))
        assert any(line.startswith("training.py") for line in found)
        return [line for line in found if line.startswith(("network.py", "knots.py", "descent.py"))]

    waits(5)  # it copies the constants
    assert waits(30) == waits(5)


@pytest.mark.parametrize("shape", [(300, 1), (2, 3, 300, 11), (5, 8, 7)])
def test_the_batched_qr_is_lapacks_even_where_the_normal_equations_fail(shape, device):
    random = np.random.default_rng(0)
    # Columns that are alike to nine digits, so their products with each other hold none.
    matrices = random.normal(size=(*shape[:-1], 1)) * 1e9 + random.normal(size=shape)
    found = qr_factor(torch.from_numpy(matrices).to(device)).cpu().numpy()
    np.testing.assert_allclose(found, np.linalg.qr(matrices, mode="r"), rtol=1e-4, atol=1e-4)


def test_par_on_long_series_finds_the_cpus_mode_and_curvature(device):
    y = np.random.default_rng(0).poisson([[3], [5e8]], (2, 300)).astype(float)
    y[0, 2] = np.nan
    here, there = (fitted("par", y, device=one)._sampler.laplace for one in ("cpu", device))
    assert_close(there.mode.cpu(), here.mode)
    assert_close((there.root @ there.root.mT).cpu(), here.root @ here.root.mT, rtol=1e-6, atol=0)


def test_the_repeatable_sums_equal_torchs_and_pass_where_those_would_vary():
    random = torch.Generator().manual_seed(0)
    values = torch.rand(3, 40, dtype=torch.float64, generator=random)
    index = torch.randint(5, (3, 40), generator=random)
    sums = [
        ("index_add_", lambda add, v, i: add(v.new_zeros(3, 5), -1, i[0], v)),
        ("index_add_", lambda add, v, i: add(v.new_ones(3, 1), -1, 0 * i[0], v)),
        ("scatter_add_", lambda add, v, i: add(v.new_zeros(3, 5), 1, i, v)),
        ("cumsum", lambda add, v, _: add(v[:1], 1)),
    ]
    for name, call in sums:
        expected = call(getattr(torch.Tensor, name), values, index)
        with pretend_gpu():
            there = values.to("cuda"), index.to("cuda")
            assert_close(call(getattr(repeatable, name), *there).cpu(), expected)
            with pytest.raises(RuntimeError, match="from run to run"):
                call(getattr(torch.Tensor, name), *there)


def test_auto_on_a_gpu_finds_the_one_new_product_among_old_ones(device):
    y = np.random.default_rng(0).poisson(9, (10, 60))
    y[0, :40] = 0
    here, there = (gt.Auto(seasons=(7,)).fit(y, device=one) for one in ("cpu", device))
    assert_close(there.marginals(3).mean.cpu(), here.marginals(3).mean)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_one_series_alone_meets_nothing_that_cuda_refuses(name, device):
    """The running sum of a single row is the one whose order varies."""
    fit = fitted(name, counts_for(name)[:1], device=device)
    assert fit.forecast(2, samples=10).cumulative().mean.isfinite().all()


def test_a_busy_gpu_is_described_in_cudas_words_and_a_table_goes_round_it(caplog):
    pretence = Pretence()
    pretence.on_use = mock.Mock(side_effect=RuntimeError("CUDA error: busy\nFor debugging"))
    with pretend_gpu(pretence):
        with pytest.raises(gt.InputError, match=r"\(CUDA error: busy\); use the device 'cpu'"):
            fitted("poisson", device="cuda")
        options = device_choice.table_options(None, None, "auto", 0)
        assert device_choice.with_device(options, 10**7, [gt.Auto()]).device.type == "cpu"
    assert "CUDA error: busy" in caplog.text


def test_a_prior_of_many_series_is_checked_in_batches():
    covariance = torch.ones(40_000, 1, 1, dtype=torch.float64)
    covariance[39_000] = -1
    with pretend_gpu(), pytest.raises(gt.InputError, match="series 39000 is not"):
        gt.PoissonDGLM().fit(
            np.ones((40_000, 1)), prior=gt.Prior(torch.zeros(1), covariance), device="cuda"
        )


def test_torchs_poisson_draws_on_a_gpu_keep_their_skew():
    with pretend_gpu():
        rates = torch.full((1, 400_000), 4500.0, dtype=torch.float64, device="cuda")
        drawn = draws.poisson(rates, Rng(0, GPU, backend="torch")).cpu().numpy()[0]
    assert_counts_follow(drawn, stats.poisson(4500).cdf)
    assert stats.skew(drawn) == pytest.approx(4500**-0.5, abs=3 * (6 / len(drawn)) ** 0.5)


def test_chunks_follow_the_memory_of_a_gpu():
    with pretend_gpu():
        sizes = [chunks.row_chunks(10**6, 1000, one)[0].stop for one in (None, GPU)]
    assert sizes == [4194, 62_500]
