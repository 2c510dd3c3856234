"""Odd series give sensible forecasts; bad input gives an error that names cause and place."""

import math

import numpy as np
import polars as pl
import pytest
import torch

import gputensor as gt

RNG = np.random.default_rng(0)


def spiked(position, steps=300):
    y = RNG.poisson(3, steps).astype(float)
    y[position] = 1e6
    return y


# Each series, and bounds on its mean forecast over two weeks.
ODD = {
    "all zeros": (np.zeros(400), 0, 0.02),
    "no zeros": (RNG.poisson(20, 400), 18, 23),
    "first sale after 500 zeros": (np.r_[np.zeros(500), 2], 0.005, 0.5),
    "launch after 500 zeros": (np.r_[np.zeros(500), RNG.poisson(20, 28)], 10, 25),
    "2,000 zeros after sales": (np.r_[RNG.poisson(5, 200), np.zeros(2000)], 0, 0.02),
    "2,000 missing after sales": (np.r_[RNG.poisson(5, 200), np.full(2000, np.nan)], 3, 15),
    "spike first": (spiked(0, 30), 2, 5),
    "spike early": (spiked(5, 40), 2, 6),
    "spike midway": (spiked(150), 2, 4.5),
    "spike last": (spiked(-1), 2, 7),
    "lasting jump": (np.r_[RNG.poisson(2, 200), RNG.poisson(500, 21)], 350, 650),
    "near 1e9": (RNG.poisson(1e9, 200), 0.98e9, 1.02e9),
    "one step": (np.array([5.0]), 2.5, 8),
    "two steps": (np.array([5.0, 7.0]), 3, 9),
    "twenty steps": (RNG.poisson(6, 20), 4, 8.5),
    "all missing": (np.full(5, np.nan), 0.1, 3),
}
STEPS = max(len(y) for y, _, _ in ODD.values())
PANEL = np.stack([np.r_[np.full(STEPS - len(y), np.nan), y] for y, _, _ in ODD.values()])


@pytest.mark.parametrize(
    ("backend", "model"),
    [
        ("fused", gt.DCMM()),
        ("fused", gt.PoissonDGLM(seasons=(7,))),
        ("fused", gt.DCMM(seasons=(7,))),
        ("torch", gt.DCMM(seasons=(7,))),
    ],
)
@pytest.mark.slow("torch", "model3")
def test_odd_series_give_sensible_forecasts(backend, model):
    fit = model.fit(PANEL, backend=backend)
    paths, predictive = fit.forecast(14, samples=400, seed=0), fit.marginals(14)
    assert paths.samples.isfinite().all()
    assert predictive.quantile([0.001, 0.999]).isfinite().all()
    for row, (name, (_, low, high)) in enumerate(ODD.items()):
        assert low <= paths.mean[row].mean() <= high, name
        assert low <= predictive.mean[row].mean() <= high, name


def test_a_slope_does_not_run_away_over_a_long_gap():
    rising = np.random.default_rng(0).poisson(np.linspace(2, 12, 100))
    y = np.stack([np.r_[rising, np.full(2000, gap)] for gap in (0, np.nan)])
    fit = gt.DCMM(components=[gt.Slope()]).fit(y)
    assert (fit.marginals(14).mean.amax(1) < torch.tensor([0.5, 300])).all()


@pytest.mark.parametrize("model", [gt.NormalDLM(seasons=(7,)), gt.BernoulliDGLM(seasons=(7,))])
def test_the_other_families_stay_finite(model):
    y = np.minimum(PANEL, 1) if isinstance(model, gt.BernoulliDGLM) else PANEL
    fit = model.fit(y)
    assert fit.forecast(14, samples=200, seed=0).samples.isfinite().all()
    assert fit.log_prob(np.ones((len(y), 2))).isfinite().all()


@pytest.mark.slow
def test_an_odd_series_changes_no_other():
    model, plain = gt.DCMM(seasons=(7,)), np.tile(PANEL[1], (len(PANEL), 1))
    beside_odd, beside_plain = (
        model.fit(y).forecast(7, samples=50, seed=0) for y in (PANEL, plain)
    )
    assert torch.equal(beside_odd.samples[:, 1], beside_plain.samples[:, 1])
    beside_odd, beside_plain = (
        model.fit(y[:, -300:], backend="torch").prior() for y in (PANEL, plain)
    )
    assert torch.equal(beside_odd.covariance[1], beside_plain.covariance[1])


@pytest.mark.parametrize("value", [0.0, 1.0, 299.0])
@pytest.mark.slow("[torch")
def test_a_constant_regressor_changes_nothing(backend, value):
    y, model = PANEL[:2, -80:], gt.DCMM(seasons=(7,))
    fit = model.fit(y, regressors=np.full(80, value), backend=backend)
    expected = model.fit(y, backend=backend).marginals(5).variance
    torch.testing.assert_close(fit.marginals(5, regressors=np.full(5, value)).variance, expected)


@pytest.mark.slow("[torch")
def test_a_constant_regressor_under_ones_own_prior_does_not_freeze_the_level(backend):
    y = np.r_[np.random.default_rng(0).poisson(5, 900), np.random.default_rng(0).poisson(15, 30)]
    prior = gt.Prior([0, 0], np.eye(2))
    fit = gt.PoissonDGLM().fit(y, regressors=np.ones(930), prior=prior, backend=backend)
    assert 11 < fit.marginals(1, regressors=[1]).mean < 19


def test_a_regressor_under_ones_own_prior_survives_a_run_of_zeros(backend):
    rng = np.random.default_rng(0)
    x, y = rng.normal(20, 5, 503), np.r_[rng.poisson(5, 100), np.zeros(400) * np.nan]
    prior = gt.Prior([1, 0], np.diag([0.5, 1e-4]))
    fit = gt.PoissonDGLM(discount=0.95).fit(y, regressors=x[:500], prior=prior, backend=backend)
    assert fit.marginals(3, regressors=x[500:]).mean.max() < 20


def test_a_shop_that_closes_on_sundays():
    y = np.random.default_rng(0).poisson(100, 364) * (np.arange(364) % 7 != 6)
    predictive = gt.DCMM(seasons=(7,)).fit(y).marginals(7)
    assert predictive.quantile(0.95)[0, 6] == 0
    assert (predictive.quantile(0.05)[0, :6] > 70).all()


@pytest.mark.parametrize(("seasons", "steps"), [((24, 168), 24 * 28), ((7, 365.25), 1100)])
def test_a_long_season_that_is_not_there_does_little_harm(seasons, steps):
    predictive = (
        gt.DCMM(seasons=seasons).fit(np.random.default_rng(0).poisson(500, steps)).marginals(28)
    )
    np.testing.assert_allclose(predictive.quantile([0.05, 0.95]), 500, rtol=0.2)


@pytest.mark.slow("[torch")
def test_a_regressor_that_separates_sales_from_zeros(backend):
    x = np.arange(300) % 2
    fit = gt.DCMM().fit(3 * x, regressors=x, backend=backend)
    closed, opened = fit.marginals(2, regressors=[0, 1]).mean[0]
    assert closed < 0.2
    assert 2.7 < opened < 3.3


def test_a_regressor_that_first_moves_by_a_lot(backend):
    x = np.r_[np.zeros(50), 0.001, np.zeros(49)]
    fit = gt.PoissonDGLM().fit(
        np.random.default_rng(0).poisson(4, 100), regressors=x, backend=backend
    )
    assert 2 < fit.marginals(1, regressors=[5000.0]).mean < 10


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-1, "count -1 is negative"),
        (2.5, "2.5 is not a whole"),
        (math.inf, "inf is infinite"),
        (1e16, "too large"),
    ],
)
def test_bad_counts_are_named(value, message):
    y = np.ones((3, 10))
    y[2, 7] = value
    fit = gt.DCMM().fit(np.ones((3, 10)))
    for call in (gt.DCMM().fit, gt.Empirical().fit, fit.update, fit.log_prob):
        with pytest.raises(gt.InputError, match=f"series 2, step 7: .*{message}"):
            call(y)


Y = np.ones((3, 10))


def fit_with(**options):
    return gt.DCMM().fit(Y, **options)


def priced():
    return fit_with(regressors={"price": np.arange(10)})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gt.DCMM().fit(np.ones((2, 3, 4))), r"\[series, time\].*not \[2, 3, 4\]"),
        (lambda: gt.DCMM().fit([]), "at least one value"),
        (lambda: gt.DCMM().fit([[1, 2], [3]]), "rectangular"),
        (lambda: gt.DCMM().fit(["1", "2"]), "array of numbers"),
        (lambda: gt.DCMM().fit(pl.DataFrame({"a": [1, 2]})), "gt.forecast"),
        (lambda: gt.DCMM().fit([1e9], dtype=torch.float32), "exact in torch.float32"),
        (lambda: gt.BernoulliDGLM().fit([0, 1, 2]), "step 2: the value 2 is neither 0 nor 1"),
        (lambda: gt.NormalDLM().fit([0, -math.inf]), "step 1: the value -inf is infinite"),
        (lambda: fit_with(device="cuda:99"), "not available"),
        (lambda: fit_with(dtype=torch.int64), "dtype must be"),
        (lambda: fit_with(progress="yes"), "progress must be"),
        (lambda: fit_with().update(np.ones((2, 4))), "y has 2 series, but the fit has 3"),
        (lambda: fit_with().update(np.ones(3)), r"y\[:, None\]"),
        (lambda: fit_with().forecast(0), "horizon must be"),
        (lambda: fit_with().forecast(3, samples=1.5), "samples must be"),
        (lambda: fit_with().forecast(10**6, samples=10**6), "past the limit"),
        (
            lambda: fit_with().forecast(2, regressors={"x": [1, 2]}),
            r"without the regressors \['x'\]",
        ),
        (lambda: fit_with().components(), "keep_components=True"),
        (lambda: fit_with().prior(part="zeros"), "no part 'zeros'"),
        (lambda: fit_with().intervene("slope"), "no component 'slope'"),
        (lambda: fit_with().intervene(variance=-1), "variance must lie"),
        (lambda: gt.DCMM(seasons=7).fit(Y).intervene("season_7", shift=1), "with_prior"),
        (lambda: priced().forecast(3), r"\['price'\].*3 steps"),
        (lambda: priced().marginals(3), r"\['price'\].*3 steps"),
        (lambda: priced().update(Y), r"\['price'\].*10 steps"),
        (
            lambda: priced().forecast(3, regressors={"price": [1, 2]}),
            r"'price' has the shape \[2\]",
        ),
        (
            lambda: priced().forecast(2, regressors={"price": [1, np.nan]}),
            "^step 1: .*'price' has no value",
        ),
        (
            lambda: fit_with(regressors={"x": Y * [[1], [np.nan], [1]]}),
            "series 1, step 0: .*'x' has no",
        ),
        (lambda: fit_with(regressors={"x": Y * math.inf}), "series 0, step 0: .*'x' is inf"),
        (lambda: fit_with(regressors={"level": Y}), "called 'level'"),
        (lambda: gt.DCMM(components=[gt.Regression()]).fit(Y), "no regressors were passed"),
        (
            lambda: gt.DCMM(components=[gt.Regression("x")]).fit(Y, regressors={"z": Y}),
            "'x' is not among",
        ),
        (
            lambda: gt.DCMM(components=[gt.Regression(())]).fit(Y, regressors={"z": Y}),
            r"uses the regressors \['z'\]",
        ),
        (lambda: fit_with(prior=gt.Prior([0, 0], np.eye(2))), r"shape \[2\].*level \(1\)"),
        (lambda: fit_with(prior=gt.Prior([np.nan], [[1]])), r"not finite at \[0\]"),
        (
            lambda: fit_with(prior=gt.Prior([0], [[[1]], [[-1]], [[1]]])),
            "series 1 is not symmetric",
        ),
        (lambda: fit_with(prior={"zero": gt.Prior([0], [[1]])}), "no part 'zero'"),
        (lambda: gt.NormalDLM().fit(Y, prior=gt.Prior([0], [[1]])), "noise_variance and dof"),
        (lambda: gt.DCMM(discount=[0.9, 1.2]), r"\(0, 1\], not 1.2 at position 1"),
        (lambda: gt.DCMM(discount=[0.9, 0.9]).fit(Y), "has 2 values, but there are 3 series"),
        (lambda: gt.DCMM(random_effect=0), "random_effect must lie"),
        (lambda: gt.DCMM(random_effect=math.nan), "random_effect must lie"),
        (lambda: gt.DCMM(seasons=(1,)), "period must lie"),
        (lambda: gt.DCMM(seasons="7"), "period must be a number"),
        (lambda: gt.DCMM(seasons=(14, 7), components=[gt.Slope]), "components are"),
        (lambda: gt.DCMM(seasons=(14, 7)).fit(Y), "season 7 is in an earlier season"),
        (lambda: gt.DCMM(seasons=[gt.Season(2000, harmonics=999)]).fit(Y), "over 512 states"),
        (lambda: fit_with(prior=gt.Prior([0], [[1e6]])), "series 0: a variance of 1e.06 for level"),
        (lambda: fit_with().intervene(variance=[0, 500, 0]), "series 1: .* too vague"),
        (lambda: gt.NormalDLM(volatility_discount=0.5), r"\[0.75, 1\]"),
        (lambda: gt.Season(7, harmonics=4), "harmonics 1 to 3"),
    ],
)
def test_errors(call, message):
    with pytest.raises(gt.InputError, match=message):
        call()
