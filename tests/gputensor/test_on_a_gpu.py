"""What goes on around the kernels on a machine with a GPU, which is pretended here."""

import logging
import os
from unittest import mock

import numpy as np
import pytest
import torch
from agreement import assert_counts_follow
from devices import GPU, pretend_gpu
from scipy import stats
from table_makers import long_table
from torch.testing import assert_close
from typer.testing import CliRunner
from zoo import COUNTS, fitted

import gputensor as gt
from gputensor import speed_report
from gputensor.cli import app
from gputensor.fitting import placing
from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.backend import cuda_remedy
from gputensor.models.running import chunks, team


def chosen(cells, model=None, fit_options=None, device=None, backend="auto", extra=True):
    with pretend_gpu(), mock.patch.object(placing, "has_cuda_extra", return_value=extra):
        options = placing.table_options(device, None, backend, 0)
        return placing.placed(options, cells, [model or gt.Auto()], fit_options).device.type


def test_a_table_goes_to_the_gpu_only_if_it_is_large_and_the_kernels_are_there(caplog):
    caplog.set_level(logging.INFO, "gputensor")
    assert [chosen(10**4), chosen(10**7), chosen(10**7, extra=False)] == ["cpu", "cuda", "cpu"]
    small, large, lacking = caplog.messages
    assert "on the CPU, since the job is small" in small
    assert large == "running on cuda:0, Pretended"
    assert "to use the GPU, install numba-cuda" in lacking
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
    with (
        pretend_gpu(),
        mock.patch.multiple(placing, _LEAST_WORK=least, has_cuda_extra=lambda: True),
    ):
        for job in jobs:
            caplog.clear()
            assert len(job())
            assert ("running on cuda:0" in caplog.text) == (least == 1)


@pytest.mark.parametrize(
    ("version", "advice"), [("13.0", "'.[cuda]'"), ("12.4", "'.[cuda12]'"), ("11.8", "not 11.8")]
)
def test_the_advice_fits_torchs_release_of_cuda(version, advice):
    with mock.patch("torch.version.cuda", version):
        assert advice in cuda_remedy()


@pytest.mark.parametrize(
    ("gpus", "has_nccl", "carriers"),
    [(0, True, "gloo"), (2, False, "gloo"), (1, True, "gloo"), (2, True, "cpu:gloo,cuda:nccl")],
)
def test_nccl_needs_a_gpu_for_each_process_and_carries_no_cpu_tensor(gpus, has_nccl, carriers):
    with (
        mock.patch.dict(os.environ, LOCAL_RANK="1", LOCAL_WORLD_SIZE="2"),
        mock.patch.multiple(torch.cuda, device_count=lambda: gpus, set_device=mock.Mock()),
        mock.patch.object(team, "dist") as dist,
        mock.patch.object(team, "atexit"),
    ):
        dist.is_nccl_available.return_value = has_nccl
        team._start_group()
        dist.get_backend_config.return_value = "cpu:gloo,cuda:nccl"
        assert team.Team._carrier(torch.ones(1)).type == "cpu"
        assert team.Team._carrier(mock.Mock(device=GPU)).type == "cuda"
    (given,), options = dist.init_process_group.call_args
    assert given == carriers
    assert options["timeout"].total_seconds() > 3600


def test_a_full_gpu_is_not_called_a_damaged_file(tmp_path):
    fitted("poisson").save(tmp_path / "fit")
    full = torch.cuda.OutOfMemoryError("CUDA out of memory")
    with (
        mock.patch("gputensor.jobs.loading.restore", side_effect=full),
        pytest.raises(gt.InputError, match="the fit is whole, but the GPU has too little"),
    ):
        gt.load(tmp_path / "fit")
    long_table(COUNTS).write_csv(tmp_path / "counts.csv")
    with mock.patch.object(gt.Auto, "fit", autospec=True, side_effect=full):
        result = CliRunner().invoke(app, ["forecast", str(tmp_path / "counts.csv"), "--horizon=1"])
    assert result.exit_code == 1
    assert "the GPU has run out of memory" in result.stderr


def test_progress_is_reported_only_once_the_gpu_has_done_the_work():
    with pretend_gpu():
        waits, seen = torch.cuda.current_stream().record_event().synchronize, []
        fitted(
            "inar", device="cuda", progress=lambda done, _: seen.append((done, waits.call_count))
        )
    assert seen == [(sweep, sweep) for sweep in range(1, 15)]


def test_the_repeatable_sums_equal_torchs_and_pass_where_those_would_vary():
    random = torch.Generator().manual_seed(0)
    values = torch.rand(3, 40, dtype=torch.float64, generator=random)
    index = torch.randint(5, (3, 40), generator=random)
    sums = {
        "index_add_": lambda add, v, i: add(v.new_zeros(3, 5), -1, i[0], v),
        "scatter_add_": lambda add, v, i: add(v.new_zeros(3, 5), 1, i, v),
        "cumsum": lambda add, v, _: add(v[:1], 1),
    }
    for name, call in sums.items():
        expected = call(getattr(torch.Tensor, name), values, index)
        with pretend_gpu():
            there = values.to("cuda"), index.to("cuda")
            assert_close(call(getattr(repeatable, name), *there).cpu(), expected)
            with pytest.raises(RuntimeError, match="from run to run"):
                call(getattr(torch.Tensor, name), *there)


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


@pytest.mark.slow("doctor")
def test_the_doctor_times_each_model_on_each_device_and_goes_on_after_a_failure(capsys):
    brief = {"chains": 2, "warmup": 1, "draws": 1, "epochs": 1, "selection_sweeps": (1, 1)}
    trials = [
        one._replace(
            series=2, options={key: brief.get(key, given) for key, given in one.options.items()}
        )
        for one in speed_report._TRIALS
    ]
    trials.insert(0, trials[1]._replace(options={"dtype": torch.int8}))
    with mock.patch.multiple(speed_report, _TRIALS=trials, _STEPS=28), pretend_gpu():
        assert not speed_report.print_speeds([torch.device("cpu"), GPU])
    head, _, failed, *rows = (line for line in capsys.readouterr().out.split("\n") if "|" in line)
    assert head.endswith("| cpu | cuda:0 |")
    assert failed.count("FAILED") == 2
    assert [row.split(" | ")[0][2:] for row in rows] == [one.name for one in trials[1:]]
    assert all(float(cell) >= 0 for row in rows for cell in row[:-2].split(" | ")[-2:])
