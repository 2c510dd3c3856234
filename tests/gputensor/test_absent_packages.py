"""A checkout on a machine that lacks some of the packages that gputensor requires."""

from unittest import mock

import numpy as np
import pytest
from machines import run_python
from zoo import COUNTS, fitted

import gputensor as gt

EVERY_MODEL = """
import gputensor as gt
from zoo import MODELS, SAMPLERS, counts_for, fitted

for name in MODELS.keys() - {"least-squares"}:
    fitted(name).save("fit")
    fit = gt.load("fit")
    gt.scores.crps(fit.forecast(2, samples=10), counts_for(name, 2))
    if name in SAMPLERS:
        print(fit.summary())
        gt.plot.traces(fit)
"""
ABSENT = "polars", "narwhals", "tensorly", "arviz_stats", "arviz"


@pytest.mark.slow
def test_models_on_tensors_need_neither_polars_nor_tensorly_nor_arviz(tmp_path):
    done = run_python(tmp_path, "-c", EVERY_MODEL, gpu=None, absent=ABSENT)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("no diagnostics were made") == 5


def test_a_command_names_the_package_that_it_lacks(tmp_path):
    command = "-m", "gputensor", "forecast", gt.example_file("cancellations"), "--horizon", 1
    done = run_python(tmp_path, *command, gpu=None, absent=["polars"])
    assert done.returncode == 1
    assert done.stderr == "error: this command needs the package polars; run pip install polars\n"


def test_without_arviz_a_sampler_makes_the_same_draws_and_says_what_it_could_not_do(caplog):
    expected = fitted("par")
    caplog.clear()
    with mock.patch.dict("sys.modules", arviz_stats=None):
        fit = fitted("par")
        summary = fit.summary()
        aiming = gt.PAR(order=1).fit(COUNTS, warmup=2, draws=10, thin=1, effective_size=4)
    assert fit.draws["intercept"].equal(expected.draws["intercept"])
    np.testing.assert_array_equal(summary.mean, expected.summary().mean)
    assert np.isnan([summary.rhat, summary.ess_bulk, summary.ess_tail]).all()
    assert aiming.draws["intercept"].shape[1] == 10
    plain, ahead, aimed = (one for one in caplog.messages if "pip install arviz-stats" in one)
    assert plain == aimed == f"PAR: {summary.warning}"
    assert "no diagnostics were made" in plain
    assert ahead.startswith("effective_size=4 cannot be checked")
