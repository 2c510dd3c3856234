"""Two real processes on loopback, beside one."""

import os
import subprocess
import sys
import time

import distributed_jobs
import numpy as np
import polars as pl
import psutil
import pytest
import safetensors
import torch
from torch.testing import assert_close
from typer.testing import CliRunner
from zoo import COUNTS, FILTERS, SAMPLERS

import gputensor as gt
from gputensor.cli import app
from gputensor.models.execution.process_group import ProcessGroup, working_in

TORCHRUN = [
    sys.executable,
    "-m",
    "torch.distributed.run",
    "--nproc-per-node=2",
    "--rdzv-backend=c10d",
    "--rdzv-endpoint=127.0.0.1:0",
    "--local-addr=127.0.0.1",
]
ENVIRONMENT = os.environ | {"CUDA_VISIBLE_DEVICES": "", "OMP_NUM_THREADS": "1"}
if sys.platform == "linux":
    ENVIRONMENT["GLOO_SOCKET_IFNAME"] = "lo"
POOLING = "auto", "mixture", "multiscale"
EXACT = {"rtol": 0, "atol": 0, "equal_nan": True}


def torchrun(*arguments):
    run = subprocess.run(
        [*TORCHRUN, *arguments], capture_output=True, text=True, env=ENVIRONMENT, timeout=600
    )
    assert run.returncode == 0, run.stderr
    return run


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The folder, the results of one process, and those of each of two."""
    folder = tmp_path_factory.mktemp("processes")
    distributed_jobs.write_inputs(folder)
    with gt.distributed() as processes:
        alone = distributed_jobs.run_jobs(folder, processes)
    torchrun(distributed_jobs.__file__, folder)
    return folder, alone, [torch.load(folder / f"results-{rank}") for rank in (0, 1)]


@pytest.mark.parametrize("name", FILTERS)
def test_shards_of_series_give_the_same_paths_and_file(runs, name):
    folder, alone, ranks = runs
    assert [one[name].shape[1] for one in ranks] == [2, 3]
    assert torch.equal(torch.cat([one[name] for one in ranks], 1), alone[name])
    one, two = (gt.load(folder / f"{name}-of-{size}").state_dict() for size in (1, 2))
    # Group totals are summed in another order.
    assert_close(two, one, **EXACT | {"rtol": 1e-9, "atol": 1e-11} if name in POOLING else EXACT)


def test_the_processes_learn_from_one_sample_of_their_series(runs):
    _, alone, ranks = runs
    assert all(one["network"] for one in (alone, *ranks))
    assert_close(torch.cat([one["sampled"] for one in ranks]), alone["sampled"], rtol=1e-3, atol=0)


@pytest.mark.parametrize("name", [*SAMPLERS, "elbow"])
def test_shards_of_chains_give_every_process_the_same_draws(runs, name):
    _, alone, ranks = runs
    for results in ranks:
        assert_close(results[name], alone[name], **EXACT)


def test_without_a_seed_the_processes_agree_on_one(runs):
    _, alone, (first, second) = runs
    assert torch.equal(first["unseeded"], second["unseeded"])
    assert not torch.equal(first["unseeded"], alone["unseeded"])


def test_slabs_give_the_same_factorisation_and_each_process_reads_its_own(runs):
    _, alone, ranks = runs
    assert [one["rows of the array"] for one in ranks] == [[0, 1, 2, 3], [4, 5, 6, 7]]
    for results in ranks:
        assert_close(results["blrhs"], alone["blrhs"], rtol=1e-8, atol=1e-9)


def test_a_table_gives_the_same_forecast_and_each_process_reads_its_own_series(runs):
    folder, alone, ranks = runs
    assert [one["shapes read"] for one in ranks] == [[(60, 5), (30, 3)], [(90, 5), (30, 4)]]
    for name in ("long", "wide", "array", "one each", "loaded at once"):
        assert ranks[0][name] == ranks[1][name] == alone[name]
    assert gt.load(folder / "table-of-2").forecast(2, samples=30).rows() == alone["long"]


@pytest.mark.parametrize("name", ["planned", "amounts"])
def test_totals_events_and_closures_are_the_same_in_a_process_group(runs, name):
    folder, alone, ranks = runs
    saved = gt.load(folder / f"{name}-of-2").forecast(**distributed_jobs.PLANNED)
    for ids, means in (*(one[name] for one in ranks), (saved["unique_id"], saved["mean"])):
        assert list(ids) == alone[name][0]
        np.testing.assert_allclose(means, alone[name][1], rtol=1e-6)


def test_a_shared_backtest_gives_the_scores_of_one_process(runs):
    _, alone, ranks = runs
    for results in ranks:
        assert_close(results["backtest"], alone["backtest"], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", ["auto", "dcmm", "empirical", "inar"])
def test_a_shared_update_gives_the_fit_of_one_process(runs, name):
    _, alone, ranks = runs
    for results in ranks:
        assert_close(results["updated", name], alone["updated", name], rtol=1e-6, atol=1e-9)
        assert results["series updated", name] == ([] if name == "inar" else [2])


def test_a_state_dict_holds_all_series_and_uneven_steps_are_refused(runs):
    _, alone, ranks = runs
    for results in ranks:
        assert_close(results["state"], alone["state"], **EXACT)
        assert "differ in their steps" in results["uneven steps"]


def sweeps_saved(path):
    if not path.exists():
        return 0
    with safetensors.safe_open(path, "pt") as file:
        return int(file.metadata()["gputensor"].rpartition(" ")[2].rstrip("}"))


@pytest.mark.slow("resumes[2]")
@pytest.mark.parametrize("resuming", [1, 2])
def test_a_killed_process_ends_the_job_with_no_output_and_it_resumes(tmp_path, resuming):
    pl.DataFrame({"ds": range(70), "a": COUNTS[0], "b": COUNTS[3]}).write_parquet(
        tmp_path / "counts.parquet"
    )
    job = (
        f"forecast {tmp_path}/counts.parquet --horizon 2 --model inar --chains 3 "
        "--warmup 0 --draws 100 --thin 15"
    )
    checkpoint, out = tmp_path / "run", tmp_path / "forecast.csv"
    shared = [
        "-m",
        "gputensor",
        *job.split(),
        "--checkpoint",
        checkpoint,
        "--set",
        "checkpoint_every=0.05",
    ]
    expected = CliRunner().invoke(app, job.split(), catch_exceptions=False).stdout
    with subprocess.Popen(
        [*TORCHRUN, *shared, "--out", out], stderr=subprocess.PIPE, text=True, env=ENVIRONMENT
    ) as launcher:
        while sweeps_saved(checkpoint) < 100 and launcher.poll() is None:
            time.sleep(0.01)
        (second,) = [
            one
            for one in psutil.Process(launcher.pid).children()
            if one.environ().get("RANK") == "1"
        ]
        second.kill()
        launcher.communicate(timeout=120)
    assert launcher.returncode != 0
    assert not list(tmp_path.glob("*.csv")) + list(tmp_path.glob(".*.csv"))
    assert 100 <= (saved := sweeps_saved(checkpoint)) < 1500
    resumed = (
        torchrun(*shared) if resuming == 2 else CliRunner().invoke(app, list(map(str, shared[2:])))
    )
    assert resumed.stderr.count(f"resuming after sweep {saved} of 1500") == 1
    assert resumed.stdout == expected


def test_too_few_series_for_the_processes():
    with (
        working_in(ProcessGroup(0, 3)),
        pytest.raises(gt.InputError, match="3 processes need at least as many series, not 2"),
    ):
        gt.forecast(pl.DataFrame({"ds": [1, 2], "a": 1, "b": np.ones(2)}), horizon=1)
