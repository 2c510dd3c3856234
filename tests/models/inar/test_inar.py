import itertools
import logging
from fractions import Fraction

import numpy as np
import pytest
import torch
from agreement import assert_counts_follow, on_threads
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats
from scipy.spatial import distance

import gputensor as gt
from gputensor.models.inar.fit import scale_to_plane
from gputensor.models.inar.paths import urn_rates
from gputensor.models.inar.sensitivity import knee

RUN = {"chains": 2, "warmup": 30, "draws": 3, "thin": 1, "seed": 0}
LONGER = RUN | {"warmup": 300, "draws": 100}
GROUPS = np.random.default_rng(0).integers(3, size=200)


def simulated(thinning, rates):
    random, order = np.random.default_rng(0), len(thinning)
    y = np.full(len(rates), round(np.mean(rates) / (1 - sum(thinning))))
    for t in range(order, len(rates)):
        y[t] = random.binomial(y[t - order : t][::-1], thinning).sum() + random.poisson(rates[t])
    return y.astype(float)


Y = simulated([0.15], np.array([1, 15, 45])[GROUPS])


def one_step_pmf(fit, lags):
    """Over the counts below 600, by direct convolution under each snapshot."""
    counts, prior, distributions = (
        np.arange(600),
        [float(one) for one in fit._sampler.prior[1:]],
        [],
    )
    shape, rate, discount, concentration = prior
    states = [fit._states()[name][:, 0].numpy() for name in ("thinning", "rates", "sizes")]
    for thinning, rates, sizes in zip(*states, strict=True):
        distribution = np.where(sizes > 0, sizes - discount, 0) @ stats.poisson.pmf(
            counts, rates[:, None]
        )
        novelty = concentration + discount * (sizes > 0).sum()
        distribution += novelty * stats.nbinom.pmf(counts, shape, rate / (1 + rate))
        for count, chance in zip(lags, thinning, strict=True):
            distribution = np.convolve(distribution, stats.binom.pmf(counts, count, chance))[:600]
        distributions.append(distribution / (concentration + sizes.sum()))
    return np.mean(distributions, 0)


@pytest.mark.parametrize(
    "model",
    [gt.INAR(order=2, likelihood="poisson"), gt.PYINAR(order=2, max_rate=50, concentration=3)],
)
def test_log_prob_and_the_first_step_of_paths_are_the_convolution(model, backend):
    fit, y = model.fit(Y[:20], **RUN | {"warmup": 5}, backend=backend), [*Y[18:20], 0, 150, 3, 20]
    expected = [np.log(one_step_pmf(fit, y[t : t + 2][::-1])[y[t + 2]]) for t in range(4)]
    np.testing.assert_allclose(fit.log_prob(y[2:])[0], expected)
    cdf = np.append(0, one_step_pmf(fit, y[1::-1]).cumsum())
    distribution = fit.one_step(y[2:])
    np.testing.assert_allclose(distribution.log_prob(y[2:])[0], expected)
    np.testing.assert_allclose(
        distribution.cdf(np.arange(-1, 80).reshape(-1, 1, 1))[:, 0, 0], cdf[:81], atol=1e-12
    )
    paths = fit.forecast(1, samples=6000, seed=0).samples
    assert_counts_follow(paths, lambda count: cdf[count.astype(int) + 1])


def test_paths_go_through_a_gap_at_the_end():
    y = np.stack([np.append(Y[:30], [np.nan] * 2), Y[:32]])
    fit = gt.INAR(thinning_prior=300, likelihood="poisson").fit(
        y, **RUN | {"chains": 1, "draws": 1}
    )
    thinning, rate = fit.draws["thinning"][0, 0, :, 0].numpy(), fit.draws["rate"][0, 0].numpy()
    paths, counts = fit.forecast(2, samples=4000, seed=0).samples, np.arange(400)
    for series, (last, steps) in enumerate([(Y[29], 4), (Y[31], 2)]):
        kept = thinning[series] ** steps
        arrived = stats.poisson.pmf(counts, rate[series] * (1 - kept) / (1 - thinning[series]))
        cdf = np.append(0, np.convolve(stats.binom.pmf(counts, last, kept), arrived).cumsum())
        assert_counts_follow(paths[:, series, 1], lambda count, cdf=cdf: cdf[count.astype(int) + 1])
    assert fit.log_prob([[np.nan, 3], [2, 4]]).isnan().tolist() == [[True, False], [False] * 2]


def test_the_urn_goes_on_from_its_clusters(rng):
    model, sizes = gt.PYINAR(discount=0.5, concentration=1), torch.tensor([2.0, 0, 1]).double()
    prior = model._prior((sizes[:1], sizes[:1]), torch.tensor([3]))
    known = torch.tensor([7.0, 8, 9]).double().expand(1, 20_000, 3)
    rates = torch.stack(list(urn_rates(prior, known, sizes.expand_as(known), 6, rng)), 2)[0]
    # Steps are exchangeable, so the last is like the first, and the last two like the first two.
    ties = (1.5 * 2.5 + 0.5 * 1.5 + 2 * 0.5) / 20
    for event, chance in [
        (rates[:, -1] == 7, 1.5 / 4),
        (rates[:, -1] == 8, 0),
        (rates[:, -1] == 9, 0.5 / 4),
        (rates[:, 2] == rates[:, -1], ties),
    ]:
        assert stats.binomtest(int(event.sum()), len(event), chance).pvalue > 1e-6


def test_simulation_follows_the_prior(backend):
    model = gt.PYINAR(order=2, discount=0.5, expected_clusters=5, max_rate=10)
    y, parameters = model.simulate(1, 12, samples=3000, seed=0, backend=backend)
    clusters = (parameters["rates"].sort().values.diff() > 0).sum(-1) + 1
    assert_counts_follow(clusters, lambda k: model.prior_clusters(14)[0].cumsum(0)[k.astype(int)])
    shape, rate = model.base_measure(10)
    assert_counts_follow(y[..., 0], stats.nbinom(shape, rate / (1 + rate)).cdf)
    y = gt.INAR().simulate(2, 3, samples=1000, given={"thinning": 0.5, "rate": 4}, seed=0).y
    assert_counts_follow(y, stats.poisson([4, 6, 7]).cdf)


def test_the_prior_of_the_number_of_clusters_is_pitmans_formula():
    n, sigma, tau = 40, Fraction(3, 4), Fraction(-1, 2)

    def rising(x, count, step=1):
        return np.prod([x + i * step for i in range(count)], initial=Fraction(1))

    def chance(k):
        terms = (
            (-1) ** i * special.comb(k, i, exact=True) * rising(-i * sigma, n) for i in range(k + 1)
        )
        coefficient = sum(terms) / special.factorial(k, exact=True)
        return float(
            rising(tau + sigma, k - 1, sigma) * coefficient / sigma**k / rising(tau + 1, n - 1)
        )

    distribution = gt.PYINAR(discount=0.75, concentration=-0.5).prior_clusters(n + 1)[0]
    np.testing.assert_allclose(distribution, [0, *map(chance, range(1, n + 1))], rtol=1e-10)


def test_the_prior_holds_at_ten_thousand_steps():
    distribution = gt.PYINAR(discount=[0, 0.75], expected_clusters=[30, 4]).prior_clusters(10_000)
    np.testing.assert_allclose(distribution.sum(1), 1, rtol=1e-10)
    np.testing.assert_allclose(distribution @ torch.arange(10_000.0).double(), [30, 4], rtol=1e-9)


@given(st.sampled_from([0, 0.25, 0.9]), st.floats(0.001, 0.9), st.integers(3, 300))
def test_the_concentration_gives_the_expected_clusters(discount, share, n):
    target = 1 + share * (n - 1)
    tau = gt.PYINAR(discount=discount, expected_clusters=target).concentration_for(n + 1).item()
    expected = 1
    for seen in range(1, n):
        expected += (tau + discount * expected) / (tau + seen)
    assert expected == pytest.approx(target)


def test_the_base_measure_minimises_the_divergence():
    def divergence(logs, top=30):
        a, b = np.exp(logs)
        return -a * np.log(b) + special.gammaln(a) - (a - 1) * (np.log(top) - 1) + b * top / 2

    best = np.exp(optimize.minimize(divergence, [0, 0]).x)
    np.testing.assert_allclose(gt.PYINAR.base_measure(30), best, rtol=1e-4)


def test_planted_clusters_are_found_with_no_settings(tmp_path):
    gt.PYINAR().fit(Y, **LONGER).save(tmp_path / "fit")
    fit = gt.load(tmp_path / "fit")
    assert fit.cluster_distribution[0].argmax() in (3, 4)
    assert (fit.labels(clusters=3).numpy() == GROUPS).mean() > 0.95
    assert fit.labels()[0] == -1
    assert fit.embedding()[1:].isfinite().all()
    assert fit.means["thinning"].mean() == pytest.approx(0.15, abs=0.04)
    assert fit.base_measure[1] == pytest.approx(gt.PYINAR.base_measure(fit.elbow.chosen.item())[1])


def test_dissimilarities_are_those_of_the_draws_of_all_chunks(backend):
    run = RUN | {"chains": 3, "warmup": 3, "keep": ["rates"], "backend": backend}
    budget = {"fused": 3_000, "torch": 90_000}[backend]
    fit = gt.PYINAR(max_rate=30).fit([Y[:12], Y[:9]], **run, memory_budget=budget)
    rates = fit.draws["rates"][:, :, 1, 4:].flatten(0, 1)
    torch.testing.assert_close(
        fit.dissimilarity(1)[4:, 4:], (rates[..., None] != rates[:, None]).double().mean(0)
    )
    assert fit.dissimilarity(1)[:4].isnan().all()


def test_scaling_keeps_distances_that_fit_in_a_plane():
    distances = distance.pdist(np.random.default_rng(0).random((9, 2)))
    points = scale_to_plane(torch.tensor(distance.squareform(distances)))
    np.testing.assert_allclose(distance.pdist(points), distances)


def test_the_knee_is_where_a_fall_from_the_peak_ends():
    x = torch.arange(1.0, 9).double()
    assert knee(x, torch.tensor([1, 9, 6, 3, 2.9, 2.8, 2.7, 2.6]).double()) == 4


def test_each_cell_of_the_grid_has_its_own_prior():
    # Rates this small say nothing about clusters, so each posterior is its prior.
    run = RUN | {"chains": 200, "warmup": 100, "draws": 1}
    grid = gt.PYINAR(max_rate=1e-6).sensitivity(
        np.zeros((2, 11)), expected_clusters=[2, 4, 8], discounts=[0, 0.5], **run
    )
    for (row, mean), (column, discount) in itertools.product(
        enumerate([2, 4, 8]), enumerate([0, 0.5])
    ):
        cdf = gt.PYINAR(discount=discount, expected_clusters=mean).prior_clusters(11)[0].cumsum(0)
        visits = (200 * grid.probabilities[1, row, column]).round().long()
        assert_counts_follow(torch.repeat_interleave(visits), lambda k, cdf=cdf: cdf[k.astype(int)])
    elbow = gt.PYINAR().elbow(Y, max_rates=[30, 100, 1000], **LONGER)
    assert elbow.clusters[0, 0] > elbow.clusters[0, 1] > elbow.clusters[0, 2] >= 3
    chosen = gt.PYINAR().sensitivity(Y[:30], expected_clusters=3, discounts=[0, 0.5], **RUN)
    torch.testing.assert_close(chosen.max_rate, chosen.elbow.chosen)


@pytest.mark.parametrize("model", [gt.INAR(order=2), gt.PYINAR(order=2, max_rate=1e5)])
@pytest.mark.slow("model0")
def test_thinning_is_recovered_and_mixes_at_large_counts(model):
    y = simulated([0.5, 0.2], np.full(200, 3e4))
    y[50:53] = np.nan
    fit = model.fit(y, **LONGER | {"warmup": 100, "draws": 300})
    summary = fit.summary()
    assert (np.abs(summary.mean[:2] - [0.5, 0.2]) < 3 * summary.sd[:2]).all()
    assert summary.rhat[:2].max() < 1.2
    assert fit.log_prob(y[:3]).mean() > -8


@pytest.mark.parametrize("value", [0, 7, 10**5, 10**9])
@pytest.mark.parametrize("model", [gt.INAR(), gt.PYINAR(order=2)])
def test_a_constant_series_is_forecast_as_it_is(model, value):
    fit = model.fit([np.full(30, value), [value] * (model.order + 1)], **RUN)
    assert fit.forecast(2, seed=0).quantile(0.5)[0].numpy() == pytest.approx(value, rel=0.02, abs=1)
    assert fit.log_prob([[min(value, 10**5), 0]] * 2).isfinite().all()


def test_a_chain_depends_on_neither_threads_nor_padding_nor_other_chains():
    model = gt.PYINAR(max_rate=50)
    one = model.fit(Y[:40], **RUN)
    with on_threads(1):
        other = model.fit([Y[:40], Y], **RUN | {"chains": 3})
    torch.testing.assert_close(one.draws["thinning"], other.draws["thinning"][:2, :, :1])


def test_counts_that_cannot_be_used_are_reported(caplog):
    with caplog.at_level(logging.INFO, "gputensor"):
        fit = gt.INAR(order=2).fit([4, np.nan, 3, 5, np.nan, 2, 4], **RUN, keep=["counts"])
    assert "1 counts are left out" in caplog.text
    assert "1 missing counts are sampled" in caplog.text
    assert len(fit.draws["counts"][..., 4].unique()) > 1


@pytest.mark.parametrize(
    ("settings", "y", "message"),
    [
        ({"discount": 1}, Y, r"discount must lie in \[0, 1\)"),
        ({"discount": -0.1}, Y, r"discount must lie in \[0, 1\)"),
        ({"discount": 0.5, "concentration": -0.5}, Y, "above minus the discount of 0.5"),
        ({"discount": [0.5, 0], "concentration": -0.2}, Y, "at position 1"),
        ({"expected_clusters": 1}, Y, "expected_clusters must lie in"),
        ({"expected_clusters": 9}, [Y, Y[:10]], "cannot be reached.*series 1 has 9"),
        ({"expected_clusters": 3, "concentration": 1}, Y, "only one"),
        ({"discount": [0, 0.5]}, Y, "2 values, but there are 1 series"),
        ({"order": 3}, Y[:3], "order=3 needs more than 3 steps"),
        ({"order": 2}, [Y[:5], [1, np.nan, 2, np.nan, 3]], "series 1.*3 count.*2 in a row"),
        ({"order": 2, "thinning_prior": [1, 1, 1]}, Y, "3 values, but the order is 2"),
    ],
)
def test_bad_input_is_named(settings, y, message):
    with pytest.raises(gt.InputError, match=message):
        gt.PYINAR(**settings).fit(y, **RUN)


def test_a_gap_in_large_trending_counts_is_bridged():
    y = gt.INAR().simulate(1, 60, given={"thinning": 0.98, "rate": 2000}, seed=1).y[0, 0]
    fit = gt.INAR().fit(y.index_fill(0, torch.arange(50, 55), np.nan), **LONGER, keep=["counts"])
    assert fit.means["thinning"].mean() == pytest.approx(0.98, abs=0.002)
    drawn = fit.draws["counts"][:, :, 0, 52]
    assert (drawn.mean() - y[52]).abs() < 300
    assert (drawn.std(1) > 10).all()


def test_short_series_do_not_get_a_wide_base_measure():
    fit = gt.PYINAR().fit([[5, 4, 6], [0, 0, 1, 0, 0, 0, 3, 0, 0, 0]], **LONGER)
    np.testing.assert_allclose(fit.forecast(3, seed=0).mean.mean(1), [5, 0.4], rtol=0.5)
    assert fit.log_prob([[1, 2], [1]]).isnan().tolist() == [[False, False], [False, True]]
    with pytest.raises(gt.InputError, match="series 1 has 19"):
        gt.PYINAR().sensitivity([Y[:40], Y[:20]])
