"""Whole jobs on real data, through the compiled CUDA kernels on the mock GPU, with no fallback."""

import io

import numpy as np
import polars as pl
import pytest
import torch
from machines import run_python
from polars.testing import assert_frame_equal
from torch.testing import assert_close

import gputensor as gt

pytest.importorskip("numba_cuda")
pytestmark = pytest.mark.slow

CHAINS = """
import sys, torch, gputensor as gt
run = {"chains": 3, "warmup": 2, "draws": 2, "thin": 1, "seed": 0, "device": sys.argv[1]}
gt.PGDS(rank=5).fit(torch.load("words.pt"), **run).save(sys.argv[1])
"""


def on_mock_gpu(folder, *arguments):
    # Auto's network rounds by the number of threads, so both sides must have the same.
    done = run_python(folder, *arguments, gpu="ptx", threads=torch.get_num_threads())
    assert done.returncode == 0, done.stderr
    assert "torch definition" not in done.stderr
    return done


def test_the_command_forecasts_grocery_items_as_the_cpu_does(tmp_path):
    sales = pl.read_csv(gt.example_file("grocery_sales"))
    items = sales["unique_id"].unique(maintain_order=True)[::20].to_list()
    sales.filter(pl.col("unique_id").is_in(items)).write_csv(tmp_path / "items.csv")
    command = "-m", "gputensor", "forecast", "items.csv", "--horizon", 7, "--accumulate"
    there = on_mock_gpu(tmp_path, *command, "--device", "cuda")
    assert there.launches["main"] >= {"auto_filter", "auto_paths", "draw"}
    found = pl.read_csv(io.StringIO(there.stdout))
    expected = gt.forecast(tmp_path / "items.csv", horizon=7, accumulate=True, device="cpu")
    assert len(found) == 10 * 7
    numbers = ["mean", "q0.05", "q0.5", "q0.95"]
    assert_frame_equal(found[numbers], expected[numbers], check_dtypes=False, rel_tol=1e-4)


def test_pgds_chains_on_the_addresses_make_the_cpus_draws(tmp_path):
    words = pl.read_csv(gt.example_file("address_words")).drop("ds").to_numpy().T.astype(float)
    assert np.nansum(words) > 100_000
    torch.save(torch.from_numpy(words), tmp_path / "words.pt")
    done = on_mock_gpu(tmp_path, "-c", CHAINS, "cuda")
    assert done.launches["main"] >= {"allocate", "crt", "pgds_backward", "pgds_forward"}
    assert run_python(tmp_path, "-c", CHAINS, "cpu", gpu=None).returncode == 0
    there, here = (gt.load(tmp_path / name) for name in ("cuda", "cpu"))
    assert_close(dict(there.means), dict(here.means), rtol=1e-6, atol=1e-9)
