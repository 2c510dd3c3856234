"""Updates, imputation and the check of intervals, which the samplers and the filters share."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from table_makers import long_table
from zoo import MODELS, SAMPLERS, counts_for, fitted

import gputensor as gt

RUN = {"chains": 2, "warmup": 100, "draws": 30, "thin": 2, "seed": 0}


@pytest.mark.parametrize("name", SAMPLERS)
def test_an_update_learns_as_a_new_fit_does(name):
    y = np.random.default_rng(0).poisson(np.repeat([8, 14], [25, 75]), (2, 100))
    model = MODELS[name][0]
    old = model.fit(y[:, :25], **RUN)
    updated, new = gt.load(old.state_dict()).update(y[:, 25:], warmup=100), model.fit(y, **RUN)
    assert (old.steps, updated.steps) == (25, 100)
    assert {key: one.shape[:2] for key, one in updated.draws.items()} == dict.fromkeys(
        new.draws, (2, 30)
    )
    before, found, expected = (
        one.forecast(3, seed=0).mean.mean().item() for one in (old, updated, new)
    )
    assert before < 10 < found == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("name", ["pgds", "inar", "pyinar"])
def test_an_updates_chains_begin_where_the_old_ones_ended(name):
    old = fitted(name)
    state = old.update(counts_for(name, 30)[:, 28:])._sampler.start(3, old._options.rng(0))
    field = "loadings" if name == "pgds" else "thinning"
    np.testing.assert_array_equal(getattr(state, field), old._record.snapshots[field][:, -1])


def test_a_gap_of_an_inar_has_the_distribution_that_both_its_neighbours_give():
    given, counts = {"thinning": 0.7, "rate": 3}, np.arange(60)
    y = gt.INAR().simulate(1, 4000, given=given, seed=0).y[0, 0].numpy().copy()
    y[-3:] = 4, np.nan, 17
    fit = gt.INAR(likelihood="poisson").fit(y, **RUN)
    thinning, rate = (fit.means[name].mean().item() for name in ("thinning", "rate"))
    moves = np.array(
        [
            np.convolve(stats.binom.pmf(counts, n, thinning), stats.poisson.pmf(counts, rate))[:60]
            for n in counts
        ]
    )
    distribution = moves[4] * moves[:, 17] / (moves[4] @ moves[:, 17])
    assert fit.impute()[0, -2] == pytest.approx(distribution @ counts, abs=1)
    assert distribution @ counts > moves[4] @ counts + 3  # the later count matters
    assert abs(fit.impute(quantiles=0.5)[0, -2] - np.searchsorted(distribution.cumsum(), 0.5)) <= 1


@pytest.mark.parametrize(
    "model",
    [gt.INAR(), gt.PYINAR(), gt.PAR(max_lag=2), gt.BTF(max_lag=2)],
    ids=lambda model: type(model).__name__,
)
def test_imputed_intervals_cover_and_beat_the_mean(model):
    whole = (
        gt.INAR().simulate(2, 450, given={"thinning": 0.85, "rate": 3}, seed=0).y[0, :, 50:].numpy()
    )
    hidden = np.random.default_rng(0).random(whole.shape) < 0.12
    hidden[:, [0, -1]] = True
    fit = model.fit(np.where(hidden, np.nan, whole), **RUN)
    means, (low, high) = fit.impute().numpy(), fit.impute(quantiles=[0.05, 0.95]).numpy()
    assert (means == whole)[~hidden].all()
    assert np.abs(means - whole)[hidden].mean() < 0.65 * np.abs(whole - whole.mean())[hidden].mean()
    assert ((low <= whole) & (whole <= high))[hidden].mean() > 0.85
    assert (high - low)[hidden].mean() < 0.85 * np.ptp(np.quantile(whole, [0.05, 0.95]))


WIDE = np.random.default_rng(0).negative_binomial(3, 0.01, (6, 120)).astype(float)
NARROW = {
    "dcmm": (gt.DCMM(), {"random_effect": 0.5}, "leave out random_effect"),
    "poisson": (gt.PoissonDGLM(), {"random_effect_variance": 0}, "leave out random_effect"),
    "multiscale": (
        gt.MultiScale(seasons=(7,), samples=4),
        {"series_model": gt.DCMM.paper()},
        "leave out random_effect",
    ),
    "pgds": (gt.PGDS(rank=2), {"likelihood": "poisson"}, "likelihood='negative_binomial'"),
    "btf": (
        gt.BTF(max_lag=1, classes=[1]),
        {"likelihood": "poisson"},
        "likelihood='negative_binomial'",
    ),
    "par": (gt.PAR(order=1), {"likelihood": "poisson"}, "likelihood='negative_binomial'"),
    "inar": (gt.INAR(), {"likelihood": "poisson"}, "likelihood='negative_binomial'"),
}


@pytest.mark.parametrize("name", NARROW)
def test_overdispersed_counts_are_covered_by_default_and_otherwise_warned_of(name, caplog):
    model, poisson, remedy = NARROW[name]
    run = RUN if name in SAMPLERS else {"seed": 0}
    fit = model.fit(WIDE[:, :80], **run)
    assert "too sure" not in caplog.text
    pit = gt.scores.randomized_pit(fit.forecast(40, samples=200, seed=0), WIDE[:, 80:], seed=0)
    assert 0.83 < ((pit > 0.05) & (pit < 0.95)).double().mean() < 0.98
    replace(model, **poisson).fit(WIDE[:, :80], **run)
    assert f"{type(model).__name__} is too sure: its 90% intervals hold" in caplog.text
    assert remedy in caplog.text


def test_one_bad_series_among_many_is_named(caplog):
    y = np.random.default_rng(0).poisson(50, (30, 120)).astype(float)
    gt.PoissonDGLM(random_effect=1).fit(y)
    assert caplog.text == ""
    y[17] = WIDE[0]
    gt.PoissonDGLM(random_effect=1).fit(y)
    assert "in the worst series, number 17" in caplog.text


def test_a_table_is_imputed_with_intervals_by_a_dynamic_model():
    y = (
        np.random.default_rng(0)
        .poisson(np.resize([50, 50, 50, 50, 50, 200, 200], (2, 140)))
        .astype(float)
    )
    y[0, [5, 70]] = np.nan
    found = gt.impute(long_table(y), gt.DCMM(), quantiles=[0.05, 0.95]).filter("imputed")
    np.testing.assert_allclose(found["y"], [200, 50], rtol=0.15)
    assert (found["q0.05"] < found["y"]).all()
    assert (found["y"] < found["q0.95"]).all()


def test_an_autoregression_that_does_not_follow_the_level_says_so(caplog):
    random = np.random.default_rng(0)
    waves = 300 * np.exp(np.sin(np.arange(300) / 8 + random.uniform(0, 6, (4, 1))))
    y = random.poisson(waves * np.where(random.random(waves.shape) < 0.02, 0.4, 1))
    gt.PAR(order=1).fit(y, **RUN)
    assert "does not follow" not in caplog.text
    # Thinning cannot keep more than the sharpest fall has left, so it pulls to the mean.
    fit = gt.INAR().fit(y, **RUN)
    assert fit.means["thinning"].max() < 0.6
    assert "the lowest quarter of its forecasts is too high" in caplog.text
    assert "use gt.PAR or gt.Auto" in caplog.text
