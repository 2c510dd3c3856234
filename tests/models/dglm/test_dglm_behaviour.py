"""What a fit promises: updating, gaps, regressors, interventions, seeds and devices."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
import torch
from agreement import on_threads
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import gputensor as gt
from gputensor.models.execution import chunks
from gputensor.models.predictions import forecast

RICH = {"seasons": (7, 4), "components": [gt.Slope(damping=0.9, discount=0.95)]}
MODELS = [gt.DCMM(**RICH), gt.PoissonDGLM(**RICH), gt.NormalDLM(**RICH)]
CELLS = st.sampled_from([0, 0, 0, 1, 2, 5, 40, 1e6, np.nan])
PANELS = arrays(float, (3, 24), elements=CELLS, fill=st.nothing())
REGRESSORS = arrays(float, (3, 24, 2), elements=st.sampled_from([0, 0.01, 1, -2, 300]))


def counts(*shape, mean=3.0, seed=0):
    return np.random.default_rng(seed).poisson(mean, shape).astype(float)


def assert_same_prior(first, second, tolerance=0.0, part=None):
    for name in ("mean", "covariance"):
        one, other = (getattr(fit.prior(part=part), name) for fit in (first, second))
        torch.testing.assert_close(one, other, rtol=tolerance, atol=tolerance)


@given(st.sampled_from(MODELS), PANELS, REGRESSORS, st.integers(1, 23))
@pytest.mark.slow("torch")
def test_update_equals_refitting(backend, model, y, x, cut):
    options = {"backend": backend, "keep_components": True}
    whole = model.fit(y, regressors=x, **options)
    parts = model.fit(y[:, :cut], regressors=x[:, :cut], **options).update(
        y[:, cut:], regressors=x[:, cut:]
    )
    assert_same_prior(whole, parts)
    torch.testing.assert_close(whole.components(), parts.components(), rtol=1e-12, atol=1e-12)


@given(st.sampled_from(MODELS), PANELS, REGRESSORS)
@pytest.mark.slow
def test_backends_agree_and_stay_positive_semidefinite(model, y, x):
    fused, plain = (model.fit(y, regressors=x, backend=name) for name in ("fused", "torch"))
    one, other = (fit.marginals(3, regressors=x[:, :3]) for fit in (fused, plain))
    torch.testing.assert_close(one.mean, other.mean, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(one.variance, other.variance, rtol=1e-6, atol=1e-6)
    eigenvalues = torch.linalg.eigvalsh(fused.prior().covariance)
    assert (eigenvalues[:, 0] >= -1e-12 * eigenvalues[:, -1]).all()


def test_log_prob_is_the_one_step_distribution_of_each_shorter_fit(backend):
    y, model = counts(2, 12), gt.DCMM(seasons=(7,))
    scores = model.fit(y[:, :1], backend=backend).log_prob(y[:, 1:])
    for step in range(1, 12):
        predictive = model.fit(y[:, :step], backend=backend).marginals(1)
        torch.testing.assert_close(scores[:, step - 1], predictive.log_prob(y[:, step, None])[:, 0])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow("[torch")
def test_a_late_start_equals_the_series_alone(backend, model):
    y = counts(60)
    late = model.fit(np.r_[np.full(33, np.nan), y], backend=backend).marginals(9)
    alone = model.fit(y, backend=backend).marginals(9)
    torch.testing.assert_close((late.mean, late.variance), (alone.mean, alone.variance))


def test_a_ragged_end_is_a_forecast_from_further_back(backend):
    y, model = counts(60), gt.DCMM(seasons=(7,))
    ragged = model.fit(np.r_[y, np.full(5, np.nan)], backend=backend).marginals(3)
    torch.testing.assert_close(
        ragged.variance, model.fit(y, backend=backend).marginals(8).variance[:, 5:]
    )


def test_settings_by_series_equal_separate_fits(backend):
    y, discounts, effects = counts(3, 50), [0.9, 0.95, 1.0], [1.0, 0.3, 0.7]
    model = gt.DCMM(
        seasons=[gt.Season(7, discount=discounts[::-1])],
        discount=discounts,
        random_effect=torch.tensor(effects, dtype=torch.float64),
    )
    together = model.fit(y, backend=backend).marginals(5).variance
    for row in range(3):
        own = gt.DCMM(
            seasons=[gt.Season(7, discount=discounts[2 - row])],
            discount=discounts[row],
            random_effect=effects[row],
        )
        torch.testing.assert_close(
            together[row], own.fit(y[row], backend=backend).marginals(5).variance[0]
        )


def test_the_two_parts_may_have_their_own_components():
    model = gt.DCMM(
        seasons=(7,),
        components=[gt.Regression(["price"])],
        occurrence=gt.BernoulliDGLM(seasons=(), components=[gt.Slope(), gt.Regression(["open"])]),
    )
    fit = model.fit(
        counts(30), regressors={"price": counts(30), "open": counts(30)}, keep_components=True
    )
    assert list(fit.components()) == ["level", "price", "season_7"]
    assert list(fit.components(part="occurrence")) == ["level", "slope", "open"]


def test_a_frequency_that_two_seasons_share_has_one_pair_of_states():
    fit = gt.PoissonDGLM(seasons=(6, gt.Season(12, harmonics=3))).fit(counts(30))
    assert fit.prior().mean.shape == (1, 1 + 5 + 4)


def test_planted_components_are_recovered(backend):
    rng, time = np.random.default_rng(0), np.arange(414)
    price = rng.choice([199.0, 249.0, 299.0], (2, 414))
    season = 0.4 * np.sin(2 * np.pi * time / 7) + 0.2 * np.cos(2 * np.pi * time / 30.5)
    rate = np.exp(5 + 0.002 * time - 0.008 * price + season)
    model = gt.PoissonDGLM(
        seasons=(7, gt.Season(30.5, harmonics=1)), components=[gt.Slope()], discount=0.995
    )
    fit = model.fit(
        rng.poisson(rate)[:, :400],
        regressors={"price": price[:, :400]},
        keep_components=True,
        backend=backend,
    )
    found = fit.components()
    np.testing.assert_allclose(found["price"].mean[:, -1], -0.008, rtol=0.15)
    np.testing.assert_allclose(found["slope"].mean[:, -1], 0.002, rtol=0.25)
    np.testing.assert_allclose(found["level"].mean[:, -1], 5.8, atol=0.3)
    np.testing.assert_allclose(
        (found["season_7"].mean + found["season_30.5"].mean)[0, -50:], season[350:400], atol=0.15
    )
    ahead = fit.forecast(14, samples=300, seed=0, regressors={"price": price[:, 400:]})
    np.testing.assert_allclose(ahead.mean, rate[:, 400:], rtol=0.2)


@pytest.mark.slow("[torch")
def test_a_regressors_units_and_origin_do_not_matter(backend):
    y, x, model = counts(2, 80), np.random.default_rng(1).normal(size=85), gt.DCMM(seasons=(7,))
    means = [
        model.fit(y, regressors=values[:80], backend=backend)
        .marginals(5, regressors=values[80:])
        .mean
        for values in (x, 1e6 * x + 1e7, -1e-6 * x)
    ]
    torch.testing.assert_close(means[1:], [means[0], means[0]])


def test_a_regressor_may_be_absent_where_the_count_is(backend):
    y, x = counts(2, 40), counts(2, 40, seed=1)
    y[0, :9] = y[1, 20] = x[0, :9] = x[1, 20] = np.nan
    held = np.nan_to_num(x)
    held[1, 20] = held[1, 19]
    gappy, filled = (
        gt.DCMM().fit(y, regressors={"x": values}, backend=backend) for values in (x, held)
    )
    assert_same_prior(gappy, filled)


@pytest.mark.parametrize("steps", [2, 60])
def test_a_shift_of_ln_2_doubles_the_chosen_series(backend, steps):
    fit = gt.PoissonDGLM(seasons=(7,)).fit(counts(2, steps), backend=backend)
    doubled = fit.intervene(shift=[math.log(2), 0])
    torch.testing.assert_close(
        doubled.marginals(4).mean / fit.marginals(4).mean,
        torch.tensor([[2.0] * 4, [1.0] * 4]).double(),
    )


def test_added_variance_is_in_the_prior_and_speeds_adaptation(backend):
    x = {"x": counts(200, seed=2)}
    fit = gt.PoissonDGLM(seasons=(7,)).fit(counts(200, mean=5), regressors=x, backend=backend)
    for name, states in (("level", [0]), ("x", [1]), ("season_7", range(2, 8))):
        expected = torch.zeros(8).double()
        expected[list(states)] = 3.0 / (3 if name == "season_7" else 1)
        added = fit.intervene(name, variance=3.0).prior().covariance - fit.prior().covariance
        torch.testing.assert_close(added[0], expected.diag())
    later = {"regressors": {"x": [3, 3, 3]}}
    slow, quick = (
        one.update([20, 20, 20], **later).marginals(3, **later).mean
        for one in (fit, fit.intervene(variance=3.0))
    )
    assert slow.max() < 8
    assert quick.min() > 14


def test_an_intervention_on_a_regressor_is_taken_at_its_word(backend):
    x = np.stack([np.zeros(100), np.arange(100) % 2])  # one has never moved; one will move further
    fit = gt.PoissonDGLM(random_effect=1).fit(
        counts(2, 100, mean=20), regressors={"x": x}, backend=backend
    )
    fit = fit.intervene("x", shift=0.4, variance=0.3)
    prior, design = fit.prior(), torch.tensor([1.0, 3.0]).double()
    predictive = fit.marginals(1, regressors={"x": [3]})
    torch.testing.assert_close(
        predictive.shape.polygamma(1)[:, 0], prior.covariance @ design @ design
    )
    expected = prior.mean @ design + (predictive.shape.log() - predictive.shape.digamma())[:, 0]
    torch.testing.assert_close(predictive.mean.log()[:, 0], expected)


def test_a_normal_trend_goes_on_and_is_not_taken_for_noise(backend):
    time = np.arange(120)
    y = (
        100 * time
        + 100 * np.sin(2 * np.pi * time / 7)
        + np.random.default_rng(0).normal(size=(30, 120))
    )
    fit = gt.NormalDLM(components=[gt.Slope(discount=0.9)], seasons=(7,)).fit(y, backend=backend)
    assert fit.prior().noise_variance.mean() == pytest.approx(1, abs=0.2)
    ahead = fit.intervene(variance=500).marginals(70).mean
    np.testing.assert_allclose(ahead[:, -1], 100 * 189, rtol=0.01)


def test_a_damped_slope_fades_in_forecasts_but_can_still_be_learnt(backend):
    y = np.r_[np.zeros(200), np.arange(40)] + np.random.default_rng(0).normal(0, 0.1, 240)
    fit = gt.NormalDLM(components=[gt.Slope(damping=0.9)], discount=0.9).fit(y, backend=backend)
    rises = fit.marginals(4).mean[0].diff()
    np.testing.assert_allclose(rises[1:] / rises[:-1], 0.9)
    assert rises[0] > 0.3


@pytest.mark.parametrize("model", MODELS)
def test_a_prior_can_be_read_changed_and_put_back(model):
    x = counts(2, 45, 1, seed=3)
    fit = model.fit(counts(2, 45), regressors=x)
    prior = fit.prior()
    assert_same_prior(
        *(one.update(counts(2, 45), regressors=x) for one in (fit, fit.with_prior(prior))), 1e-9
    )
    changed = dataclasses.replace(prior, mean=prior.mean + 0.25)
    torch.testing.assert_close(fit.with_prior(changed).prior().mean, changed.mean)


def test_fitting_and_forecasting_change_nothing_else(backend):
    y = torch.tensor(counts(2, 30))
    original, random_state = y.clone(), torch.get_rng_state()
    fit = gt.DCMM(seasons=(7,)).fit(y, backend=backend)
    before = fit.forecast(3, samples=50, seed=1).samples
    fit.update(y), fit.log_prob(y), fit.intervene(shift=1.0), fit.prior().mean.zero_()
    assert torch.equal(y, original)
    y.zero_()
    assert torch.equal(before, fit.forecast(3, samples=50, seed=1).samples)
    assert not torch.equal(before, fit.forecast(3, samples=50, seed=2).samples)
    assert torch.equal(random_state, torch.get_rng_state())
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.model.discount = 0.5


def test_the_fits_seed_is_the_default_of_its_forecasts():
    seeded, unseeded = (gt.DCMM().fit(counts(30), seed=seed) for seed in (7, None))
    assert torch.equal(seeded.forecast(3).samples, unseeded.forecast(3, seed=7).samples)
    assert not torch.equal(unseeded.forecast(3).samples, unseeded.forecast(3).samples)


def test_fused_paths_do_not_depend_on_chunks_threads_or_storage(monkeypatch):
    y, x, model = (
        counts(7, 40),
        counts(7, 45, 1, seed=1),
        gt.DCMM(seasons=(7,), discount=np.linspace(0.9, 1, 7)),
    )

    def run():
        return model.fit(y, regressors=x[:, :40]).forecast(
            5, samples=33, seed=0, regressors=x[:, 40:]
        )

    with on_threads(2):
        expected = run()
    monkeypatch.setattr(chunks, "CHUNK_CELLS", 400)
    monkeypatch.setattr(forecast, "KEPT_CELLS", 0)
    with on_threads(1):
        streamed = run()
        x += 5  # the forecast must not look at the caller's array again
        assert torch.equal(streamed.quantile([0.1, 0.9]), expected.quantile([0.1, 0.9]))
        assert "samples" not in vars(streamed)
        assert torch.equal(streamed.samples, expected.samples)


def test_streamed_torch_paths_are_the_same_on_each_pass(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_CELLS", 400)
    monkeypatch.setattr(forecast, "KEPT_CELLS", 0)
    paths = gt.DCMM().fit(np.tile(counts(20), (6, 1)), backend="torch").forecast(3, samples=50)
    torch.testing.assert_close(paths.mean, paths.samples.mean(0))
    assert len(paths.samples.unique(dim=1)[0]) == 6


@pytest.mark.parametrize(
    "convert",
    [
        torch.tensor,
        lambda y: torch.tensor(y, dtype=torch.float32, requires_grad=True),
        lambda y: y.tolist(),
        np.asfortranarray,
        lambda y: y[::-1].copy()[::-1],
        lambda y: np.broadcast_to(y, y.shape),
        lambda y: np.ma.masked_equal(np.nan_to_num(y, nan=-1).astype(int), -1),
    ],
)
def test_kinds_of_input(convert):
    y = counts(2, 20)
    y[0, 5] = np.nan
    assert_same_prior(gt.DCMM().fit(convert(y)), gt.DCMM().fit(y))


def test_shapes_and_dtype(backend):
    fit = gt.DCMM(seasons=(7,)).fit(counts(30), dtype=torch.float32, backend=backend)
    paths = fit.forecast(4, samples=10, seed=0)
    results = paths.samples, paths.mean, paths.quantile([0.1, 0.9]), fit.log_prob([1, 2, 3])
    assert [tuple(one.shape) for one in results] == [(10, 1, 4), (1, 4), (2, 1, 4), (1, 3)]
    assert {one.dtype for one in results} == {torch.float32}
    assert torch.equal(pickle.loads(pickle.dumps(paths)).samples, paths.samples)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow("model0")
def test_the_torch_filter_reads_nothing_back_from_its_device(model):
    """The meta device raises on `.item()` and on a stray CPU tensor."""
    y = torch.empty(3, 5, device="meta")
    fit = model.fit(y, regressors=torch.empty(5, 2, device="meta"))
    assert fit.prior().mean.device.type == "meta"


def test_progress_reports_series(monkeypatch, capsys):
    monkeypatch.setattr(chunks, "CHUNK_CELLS", 50)
    reports = []
    gt.DCMM().fit(counts(5, 20), progress=lambda *report: reports.append(report))
    assert reports == [(2, 5), (4, 5), (5, 5)]
    gt.DCMM().fit(counts(5, 20), progress=True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "100%" in printed.err
