"""The runner, through the PGDS sampler, and its diagnostics on draws with known properties."""

import logging
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from agreement import on_threads
from scipy import signal as filters

import gputensor as gt
from gputensor.models.chains.sampler import Variable
from gputensor.models.chains.summary import Diagnosis

Y = np.random.default_rng(0).poisson(3, (7, 6)).astype(float)
Y[2, 3] = Y[:, 4] = np.nan
MODEL = gt.PGDS(rank=3)
RUN = {"chains": 3, "warmup": 4, "draws": 6, "thin": 2, "seed": 0}
SMALL_BUDGET = {"fused": 10_000, "torch": 30_000}  # one chain at a time


def fit(model=MODEL, y=Y, **options):
    return model.fit(y, **RUN | options)


def assert_same(one, other):
    for group in ("draws", "means"):
        torch.testing.assert_close(
            dict(getattr(one, group)), dict(getattr(other, group)), rtol=0, atol=0
        )
    assert torch.equal(*(each.forecast(2, samples=40, seed=0).samples for each in (one, other)))


def ctrl_c_at(sweep):
    def progress(done, total):
        if done == sweep:
            signal.raise_signal(signal.SIGINT)

    return progress


def test_warmup_and_thinning_pick_sweeps_of_one_run(backend):
    every = fit(warmup=0, draws=16, thin=1, backend=backend).draws["transition"]
    assert torch.equal(fit(backend=backend).draws["transition"], every[:, 5::2])


def test_means_are_kept_of_variables_whose_draws_are_not():
    lean, full = fit(keep=()), fit(keep=["loadings", "imputed"])
    assert "transition" not in lean.draws
    with pytest.raises(KeyError, match="see keep"):
        lean.draws["loadings"]
    for name in ("loadings", "imputed"):
        torch.testing.assert_close(lean.means[name], full.draws[name].mean(1))


def test_snapshots_are_evenly_spaced_draws():
    run = fit(keep="loadings", snapshots=3)
    assert torch.equal(run._record.snapshots["loadings"], run.draws["loadings"][:, 1::2])


@pytest.mark.parametrize(
    "settings",
    [{}, {"stationary": False, "link": "real"}, {"steady_state": True, "link": "binary"}],
)
@pytest.mark.slow("settings1")
@pytest.mark.slow("settings2")
def test_fused_chains_do_not_depend_on_chunks_threads_or_other_chains(settings):
    model = gt.PGDS(rank=19, **settings)
    y = np.tile(Y, (9, 5)).clip(max=1 if model.link == "binary" else None)
    with on_threads(2):
        whole = fit(model, y, chains=9)
    with on_threads(1):
        pieces = fit(model, y, chains=9, memory_budget=whole._sampler.working_bytes)
    assert_same(whole, pieces)
    assert torch.equal(fit(model, y, chains=2).draws["weights"], whole.draws["weights"][:2])


def test_chunks_stay_under_the_budget_and_chains_differ(monkeypatch, backend):
    sampler, sizes = fit(backend=backend)._sampler, set()
    sweep = type(sampler).sweep

    def recording(self, state, rng):
        sizes.add(len(state.weights))
        return sweep(self, state, rng)

    monkeypatch.setattr(type(sampler), "sweep", recording)
    run = fit(chains=8, memory_budget=3.5 * sampler.working_bytes, backend=backend)
    assert sizes == {3, 2}
    assert len(run.means["scale"].unique()) == 8


def test_progress_counts_every_sweep():
    calls = []
    fit(progress=lambda done, total: calls.append((done, total)))
    assert calls == [(done, 16) for done in range(1, 17)]


def test_ctrl_c_keeps_what_was_drawn(caplog):
    cut = fit(progress=ctrl_c_at(11))
    assert cut.interrupted
    assert "stopped after sweep 11 of 16, with 3 of 6 draws" in caplog.text
    assert_same(cut, fit(draws=3))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_in_the_last_sweep_costs_nothing():
    assert not fit(progress=ctrl_c_at(16)).interrupted


def test_ctrl_c_ends_a_backtest_instead_of_scoring_a_short_run(monkeypatch):
    sampler = type(fit()._sampler)
    report = sampler.report
    monkeypatch.setattr(sampler, "report", lambda *given: ctrl_c_at(0)(0, 0) or report(*given))
    options = {"chains": 1, "warmup": 0, "draws": 5}
    with pytest.raises(KeyboardInterrupt):
        list(gt.rolling_forecasts(Y, MODEL, horizon=1, fit_options=options))


@pytest.mark.parametrize("sweep", [2, 11])
@pytest.mark.slow("torch-2")
def test_a_stopped_run_resumes_to_the_same_draws(tmp_path, backend, sweep):
    options = {"backend": backend, "memory_budget": SMALL_BUDGET[backend]}
    path, resumed_at = tmp_path / "run.safetensors", []
    if sweep <= RUN["warmup"]:
        with pytest.raises(KeyboardInterrupt):
            fit(checkpoint=path, progress=ctrl_c_at(sweep), **options)
    else:
        fit(checkpoint=path, progress=ctrl_c_at(sweep), **options)
    resumed = fit(
        checkpoint=path, seed=None, progress=lambda done, _: resumed_at.append(done), **options
    )
    assert resumed_at[0] == sweep + 1
    assert not resumed.interrupted
    assert_same(resumed, fit(**options))
    assert_same(resumed, fit(checkpoint=path, progress=lambda *_: pytest.fail("swept"), **options))


def test_a_run_killed_while_it_saves_resumes_to_the_same_draws(tmp_path):
    program = f"""
import os, numpy, gputensor as gt
saves = []
def killing(_):
    saves.append(1)
    if len(saves) == 12:
        os.kill(os.getpid(), 9)
os.fsync = killing
gt.PGDS(rank=3).fit(numpy.load("y.npy"), checkpoint="run", checkpoint_every=0, **{RUN})
"""
    expected, done = fit(), []
    np.save(tmp_path / "y.npy", Y)
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == -9
    options = {"memory_budget": SMALL_BUDGET["fused"], "progress": lambda at, _: done.append(at)}
    assert_same(fit(checkpoint=tmp_path / "run", **options), expected)
    assert done[0] == 11


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed was 0 there, and is 1 here"),
        ({"draws": 7}, "draws was 6"),
        ({"y": Y + 1}, "digest of y"),
        ({"missing_steps": [0]}, "digest of y"),
        ({"model": gt.PGDS(rank=4)}, "rank was 3"),
        ({"backend": "torch"}, "backend was 'fused'"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(tmp_path, change, message):
    fit(checkpoint=(path := tmp_path / "run"))
    before = path.read_bytes()
    with pytest.raises(gt.InputError, match=message):
        fit(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_other_files_are_not_taken_for_checkpoints_nor_the_reverse(tmp_path):
    fit(checkpoint=tmp_path / "run").save(tmp_path / "fit")
    (tmp_path / "cut").write_bytes((tmp_path / "run").read_bytes()[:-9])
    (tmp_path / "notes").write_text("my notes")
    for name, message in (("fit", "a saved fit"), ("cut", "cut short"), ("notes", "not a saved")):
        with pytest.raises(gt.InputError, match=message):
            fit(checkpoint=tmp_path / name)
    assert (tmp_path / "notes").read_text() == "my notes"
    with pytest.raises(gt.InputError, match="is a checkpoint"):
        gt.load(tmp_path / "run")


def test_a_disk_that_fills_up_does_not_end_the_run(tmp_path, monkeypatch, caplog):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    def fill(*_):
        monkeypatch.setattr(os, "fsync", full_disk)

    assert_same(fit(checkpoint=tmp_path / "run", checkpoint_every=0, progress=fill), fit())
    assert "No space left on device; the run goes on" in caplog.text
    with pytest.raises(gt.InputError, match="No space left"):
        fit(checkpoint=tmp_path / "other")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 0}, "chains must be a whole number of at least 1"),
        ({"warmup": -1}, "warmup must be a whole number of at least 0"),
        ({"effective_size": 0}, "effective_size must be a whole number"),
        ({"effective_size": 9, "max_sweeps": 9}, "max_sweeps is 9, but the first round takes 16"),
        ({"thin": 1.5}, "thin must be"),
        ({"thin": 10**8}, "past the limit"),
        ({"keep": ["theta"]}, "'loadings', 'factors'.*not 'theta'"),
        ({"memory_budget": 4}, "memory_budget is 4 bytes, but a sweep of one chain needs"),
        ({"memory_budget": "4GB"}, "memory_budget must be a number"),
        ({"checkpoint": "no/such/folder"}, "does not exist"),
        ({"checkpoint": True}, "must be a path"),
        ({"chains": 10**7, "draws": 10**6}, r"needs [\d,.]+ TB.*draws of 'transition'.*keep"),
        ({"model": gt.PGDS(rank=10**6), "keep": ()}, r"needs [\d,.]+ TB.*smaller model"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(gt.InputError, match=message):
        fit(**options)


def test_a_run_goes_on_until_its_draws_are_worth_the_size_asked_for(caplog):
    y, totals = np.random.default_rng(0).poisson(30, 80), []
    model, run = gt.INAR(likelihood="poisson"), {"warmup": 0, "draws": 5, "thin": 1, "seed": 0}
    long = model.fit(
        y,
        effective_size=300,
        max_sweeps=10**5,
        progress=lambda _, total: totals.append(total),
        **run,
    )
    assert long.summary().ess_bulk.min() >= 300
    assert long.summary().rhat.max() <= 1.05
    assert caplog.text == ""
    rounds = sorted(set(totals))
    assert rounds == [113 * (2**count - 1) for count in range(1, len(rounds) + 1)]
    # The last round's draws are those of a plain run that has the earlier ones as its warm-up.
    plain = model.fit(y, warmup=rounds[-2], draws=113, thin=2 ** (len(rounds) - 1), seed=0)
    assert_same(long, plain)
    model.fit(y, effective_size=300, max_sweeps=400, **run)
    assert "did not agree on 300 effective draws within max_sweeps=400" in caplog.text


def test_a_further_round_resumes_to_the_same_draws(tmp_path):
    run, path = {"effective_size": 12, "max_sweeps": 100, "warmup": 0}, tmp_path / "run"
    assert fit(checkpoint=path, progress=ctrl_c_at(13), **run).draws["scale"].shape == (3, 1)
    assert_same(fit(checkpoint=path, **run), fit(**run))


def test_only_a_run_of_no_given_length_goes_on_by_itself(monkeypatch):
    monkeypatch.setattr(Diagnosis, "passes", False)
    for given, expected in (({}, 1000 + 1600), ({"thin": 4}, 1000), ({"max_sweeps": 1000}, 1000)):
        totals = []
        model = gt.PAR(order=1, likelihood="poisson")
        model.fit([1, 3, 2, 0], progress=lambda _, total, to=totals: to.append(total), **given)
        assert totals[-1] == expected


def test_a_checkpoint_of_format_1_is_resumed(tmp_path):
    """It was stopped after sweep 11. Its draws lack `predicted`, so they are made again."""
    path = shutil.copy(
        Path(__file__).parents[2] / "fixtures" / "checkpoint_1.safetensors", tmp_path
    )
    with pytest.raises(gt.InputError, match="kernel was 'poisson' there"):
        fit(checkpoint=path)
    done = []
    resumed = fit(gt.PGDS.paper(rank=3), checkpoint=path, progress=lambda at, _: done.append(at))
    assert done == list(range(5, 17))
    assert (resumed.draws["predicted"] > 0).all()


def summarise(draws, incidental=(), noise=None, apart=True):
    own = {"deviations": lambda _: torch.tensor(noise), "own_targets": torch.tensor(apart)}
    variables = {
        name: Variable({}, monitored=True, decisive=name not in incidental, **own if noise else {})
        for name in draws
    }
    return Diagnosis(draws, variables).summary()


def autoregression(correlation, chains=4, draws=5000):
    noise = np.random.default_rng(0).normal(size=(chains, draws))
    return torch.tensor(filters.lfilter([1], [1, -correlation], noise))


def test_the_effective_size_of_an_autoregression_is_its_closed_form():
    values = autoregression(0.6)
    summary = summarise({"x": torch.stack([values, (5 * values).exp()], -1), "one": values * 0 + 1})
    assert summary.names == ("x[0]", "x[1]", "one")
    assert summary.ess_bulk[0] == pytest.approx(20_000 * 0.4 / 1.6, rel=0.1)
    assert summary.ess_bulk[1] == summary.ess_bulk[0]  # only ranks count
    assert summary.rhat == pytest.approx(1, abs=0.005)
    assert summary.warning is None


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (autoregression(0) + torch.eye(4)[:, :1], "the chains disagree.*for x"),
        (autoregression(0) * (1 + 4 * torch.eye(4)[:, :1]), "the chains disagree"),
        (autoregression(0, 1) + torch.linspace(0, 3, 5000), "earlier and later draws disagree"),
        (autoregression(0, 2, 30), r"worth only \d+ independent"),
        (autoregression(0, 4, 3), "too few draws"),
        (autoregression(0).log(), "not finite"),
    ],
)
def test_warnings(values, message):
    summary = summarise({"x": values})
    assert re.search(message, summary.warning)
    assert summary.warning in str(summary)


def test_draws_with_many_ties_pass_and_chains_far_apart_do_not():
    tied = torch.tensor(2.0 + (np.random.default_rng(0).random((8, 100)) < 0.02))
    assert summarise({"x": tied}).rhat[0] < 1.05
    assert summarise({"x": autoregression(0, 8, 100) + 100 * torch.arange(8)[:, None]}).rhat[0] > 2


def test_an_incidental_quantity_gets_a_remark_and_no_warning():
    draws = {"mean": autoregression(0), "label": autoregression(0) + torch.eye(4)[:, :1]}
    summary = summarise(draws, incidental=["label"])
    assert summary.warning is None
    assert "the draws of label have not" in str(summary)


def test_chains_with_distributions_of_their_own_are_judged_by_the_error_of_their_mean():
    apart = autoregression(0, 8, 200) + 10 * torch.tensor([1, -1] * 4)[:, None]
    # The standard error of the eight means is 10 / √7.
    assert "about 4% of a count's" in summarise({"x": apart}, noise=100.0).remark
    assert re.search("about 38% .* use chains=32", summarise({"x": apart}, noise=10.0).warning)
    drifting = apart + torch.linspace(0, 3, 200)
    assert "earlier and later draws disagree" in summarise({"x": drifting}, noise=100.0).warning


@pytest.mark.parametrize(
    ("shift", "shifted", "warns"), [(0.8, 1, False), (0.8, 4, True), (3, 1, True)]
)
def test_one_narrow_failure_among_many_quantities_is_no_warning(shift, shifted, warns):
    values = torch.tensor(np.random.default_rng(0).normal(size=(4, 1000, 60)))
    values[0, :, :shifted] += shift
    summary = summarise({"x": values})
    assert summary.rhat[0] > 1.05
    assert bool(summary.warning) == warns


@pytest.mark.parametrize(
    ("shift", "noise", "warns"), [(0.8, 5.0, False), (0.8, 1.0, True), (3, 50.0, True)]
)
def test_a_narrow_failure_passes_only_if_it_is_small_beside_the_counts_noise(shift, noise, warns):
    summary = summarise({"x": autoregression(0) + shift * torch.eye(4)[:, :1]}, (), noise, False)
    assert summary.rhat[0] > 1.05
    assert bool(summary.warning) == warns


def test_a_fit_logs_the_warning_of_its_summary(caplog):
    with caplog.at_level(logging.WARNING, "gputensor"):
        summary = fit().summary()
    assert summary.warning in caplog.text
    assert pl.DataFrame(summary.to_dict()).shape == (25, 6)


def test_arviz_gets_the_draws_with_named_axes_and_agrees_on_rhat():
    run = fit(draws=20)
    data, summary = run.to_arviz(), run.summary()
    import arviz

    assert data.posterior["transition"].dims == ("chain", "draw", "component", "source")
    np.testing.assert_array_equal(data.posterior["weights"], run.draws["weights"])
    rhat = float(arviz.rhat(data, var_names=["scale"])["scale"])
    assert summary.rhat[summary.names.index("scale")] == pytest.approx(rhat)
