"""The filter and the paths against a plain SciPy implementation, PyBATS and closed forms."""

import copy
import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from agreement import FALSE_ALARM, assert_counts_follow, assert_uniform
from scalar_dglm import ScalarDGLM, season_matrices
from scipy import linalg, special, stats

import gputensor as gt

PYBATS = json.loads((Path(__file__).parents[2] / "fixtures" / "pybats_moments.json").read_text())
NO_CEILING = 1e6


def close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(np.asarray(actual), expected, rtol=tolerance, atol=tolerance)


def components(trend, regression, *seasons):
    return [
        gt.Level(discount=trend, variance=NO_CEILING),
        gt.Slope(discount=trend, variance=NO_CEILING),
        gt.Regression(discount=regression, variance=NO_CEILING),
        *(gt.Season(p, harmonics=h, discount=d, variance=NO_CEILING) for p, h, d in seasons),
    ]


class Case:
    """Two series with their own settings, two regressors, an even and a fractional season."""

    steps, horizon = 45, 4
    trend, rho = (0.97, 0.99), (0.6, 1.0)
    seasons = ((4, (1, 2), 0.98), (9.5, (1, 3), 0.995))

    def __init__(self):
        rng = np.random.default_rng(1)
        total = self.steps + self.horizon
        self.shared, self.own = rng.normal(0, 0.5, total), rng.normal(0, 0.5, (2, total))
        self.y = rng.poisson(np.exp(0.6 + 0.5 * self.own))[:, : self.steps].astype(float)
        self.y[:, 0] += 1
        self.y[0, [7, 8, 30]] = self.y[1, -2:] = np.nan
        root = rng.normal(0, 0.08, (11, 11)) * np.r_[3, 0.05, np.ones(9)][:, None]
        self.mean, self.covariance = rng.normal(0, 0.02, 11), root @ root.T
        self.components = components(self.trend, 0.99, *self.seasons)

    def regressors(self, steps):
        return {"shared": self.shared[steps], "own": self.own[:, steps]}

    def design(self, series, step):
        waves = [x for p, h, _ in self.seasons for x in season_matrices(p, h)[0]]
        return np.array([1, 0, self.shared[step], self.own[series, step], *waves])

    def reference(self, family, series, **settings):
        rotations = [season_matrices(p, h)[1] for p, h, _ in self.seasons]
        evolution = linalg.block_diag([[1, 1], [0, 1]], np.eye(2), *rotations)
        blocks = [(2, self.trend[series]), (2, 0.99), (3, 0.98), (4, 0.995)]
        return ScalarDGLM(family, self.mean, self.covariance, evolution, blocks, **settings)


CASE = Case()
PRIOR = gt.Prior(CASE.mean, CASE.covariance)
COUNT_SETTINGS = {
    "random_effect": CASE.rho,
    "random_effect_variance": 0.05,
    "outlier_limit": math.inf,
}
FAMILIES = {
    "bernoulli": (gt.BernoulliDGLM(components=CASE.components), np.minimum(CASE.y, 1), PRIOR),
    "poisson": (gt.PoissonDGLM(components=CASE.components, **COUNT_SETTINGS), CASE.y, PRIOR),
    "normal": (
        gt.NormalDLM(components=CASE.components, volatility_discount=0.95),
        np.log1p(CASE.y),
        gt.Prior(CASE.mean, CASE.covariance, noise_variance=0.4, dof=5.0),
    ),
}


def reference_for(family, series):
    settings = {
        "bernoulli": {},
        "poisson": {"rho": CASE.rho[series], "extra_variance": 0.05},
        "normal": {"s": 0.4, "n": 5.0, "beta": 0.95},
    }
    return CASE.reference(family, series, **settings[family])


@pytest.mark.parametrize("family", FAMILIES)
def test_filter_agrees_with_scipy(backend, family):
    model, y, prior = FAMILIES[family]
    first, rest = slice(1), slice(1, CASE.steps)
    start = model.fit(
        y[:, first],
        regressors=CASE.regressors(first),
        prior=prior,
        keep_components=True,
        backend=backend,
    )
    log_prob = start.log_prob(y[:, rest], regressors=CASE.regressors(rest))
    fit = start.update(y[:, rest], regressors=CASE.regressors(rest))
    found = fit.components()
    ahead = fit.marginals(CASE.horizon, regressors=CASE.regressors(slice(CASE.steps, None)))
    for series in range(2):
        reference = reference_for(family, series)
        for step, value in enumerate(y[series]):
            design = CASE.design(series, step)
            if step:
                predictive = reference.predictive(design)
                close(
                    log_prob[series, step - 1],
                    (predictive.logpdf if family == "normal" else predictive.logpmf)(value),
                )
            mean, covariance = reference.step(design, value)
            readouts = dict(zip(["level", "slope", "shared", "own"], np.eye(11), strict=False))
            readouts["season_4"] = design * np.isin(np.arange(11), range(4, 7))
            readouts["season_9.5"] = design * (np.arange(11) >= 7)
            assert list(found) == list(readouts)
            for name, weights in readouts.items():
                close(found[name].mean[series, step], weights @ mean)
                close(found[name].variance[series, step], weights @ covariance @ weights)
        close(fit.prior().mean[series], reference.a)
        close(fit.prior().covariance[series], reference.R)
        for lead in range(CASE.horizon):
            design = CASE.design(series, CASE.steps + lead)
            predictive = reference.predictive(design)
            close(ahead.mean[series, lead], predictive.mean())
            close(ahead.variance[series, lead], predictive.var())
            close(ahead.cdf(0.0)[series, lead], predictive.cdf(0))
            close(ahead.quantile([0.2, 0.9])[:, series, lead], predictive.ppf([0.2, 0.9]))
            reference.step(design, np.nan)


def test_dcmm_agrees_with_scipy(backend):
    past = slice(CASE.steps)
    fit = gt.DCMM(components=CASE.components, **COUNT_SETTINGS).fit(
        CASE.y,
        regressors=CASE.regressors(past),
        prior={"occurrence": PRIOR, "count": PRIOR},
        backend=backend,
    )
    predictive = fit.marginals(1, regressors=CASE.regressors(slice(CASE.steps, CASE.steps + 1)))
    for series in range(2):
        occurrence, count = reference_for("bernoulli", series), reference_for("poisson", series)
        for step, value in enumerate(CASE.y[series]):
            occurrence.step(CASE.design(series, step), np.minimum(value, 1))
            count.step(CASE.design(series, step), value - 1 if value > 0 else np.nan)
        for part, reference in (("occurrence", occurrence), ("count", count)):
            close(fit.prior(part=part).mean[series], reference.a)
            close(fit.prior(part=part).covariance[series], reference.R)
        design = CASE.design(series, CASE.steps)
        sale = occurrence.predictive(design).pmf(1)
        expected = np.r_[1 - sale, sale * count.predictive(design).pmf(np.arange(9))]
        close(predictive.pmf(np.arange(10)[:, None, None])[:, series, 0], expected)


@pytest.mark.parametrize("name", PYBATS["answer"])
@pytest.mark.slow("[torch")
def test_filter_agrees_with_pybats(backend, name):
    request, (kind, _, part) = PYBATS["request"], name.partition(" ")
    discount, volatility = request["discount"], request["volatility"]
    shared = {
        "components": components(
            discount["trend"], discount["regression"], (7, 3, discount["season"])
        ),
        "discount_missing": False,
    }
    counts = shared | {"random_effect": request["random_effect"], "outlier_limit": math.inf}
    y, moments = np.array(request["y"]), (request["mean"], request["covariance"])
    prior = gt.Prior(*moments)
    model, y, prior = {
        "dcmm": (gt.DCMM(**counts), y, {"occurrence": prior, "count": prior}),
        "poisson": (gt.PoissonDGLM(**counts), y, prior),
        "bernoulli": (gt.BernoulliDGLM(**shared), y > 0, prior),
        "normal": (
            gt.NormalDLM(**shared, volatility_discount=volatility["beta"]),
            np.log1p(y),
            gt.Prior(*moments, noise_variance=volatility["noise"], dof=volatility["dof"]),
        ),
    }[kind]
    found = model.fit(y, regressors=request["x"], prior=prior, backend=backend).prior(
        part=part or None
    )
    close(found.mean[0], PYBATS["answer"][name]["mean"], 1e-6)
    close(found.covariance[0], PYBATS["answer"][name]["covariance"], 1e-6)


def test_a_static_bernoulli_level_follows_laplaces_rule(backend):
    for y in ([0] * 21, [1] * 21, [1, 0, 0, 1, 0]):
        fit = gt.BernoulliDGLM(discount=1).fit(y, backend=backend)
        close(fit.marginals(1).mean, [[(sum(y) + 1) / (len(y) + 2)]])


def test_static_poisson_totals_are_negative_binomial(backend):
    """The exact joint predictive: without synthetic updates the total would be far too narrow."""
    prior = gt.Prior([special.digamma(2.0) - math.log(0.5)], [[special.polygamma(1, 2.0)]])
    fit = gt.PoissonDGLM(discount=1, random_effect=1, outlier_limit=math.inf).fit(
        [3], prior=prior, backend=backend
    )
    totals = fit.forecast(10, samples=20_000, seed=0).cumulative().samples[:, 0, -1]
    assert_counts_follow(totals, stats.nbinom(2 + 3, 1.5 / (1.5 + 10)).cdf)


@pytest.mark.parametrize("family", [*FAMILIES, "dcmm"])
@pytest.mark.slow("torch-poisson")
@pytest.mark.slow("torch-bernoulli")
@pytest.mark.slow("torch-dcmm")
def test_each_step_of_a_path_follows_the_one_step_distribution_given_its_past(backend, family):
    dcmm = gt.DCMM(components=CASE.components, **COUNT_SETTINGS), CASE.y, PRIOR
    model, y, prior = FAMILIES.get(family, dcmm)
    past = CASE.regressors(slice(CASE.steps))
    future = CASE.regressors(slice(CASE.steps, None))
    fit = model.fit(y, regressors=past, prior=prior, backend=backend)
    paths = fit.forecast(CASE.horizon, samples=20_000, seed=0, regressors=future).samples
    first, predictive = (
        paths[:, :, :1],
        fit.marginals(1, regressors={k: v[..., :1] for k, v in future.items()}),
    )
    if family == "normal":
        assert_uniform(predictive.cdf(first))
        return
    assert_counts_follow(first, predictive.cdf)
    # Whole paths come up as often as the chain of one-step distributions says.
    for path in ([0, 0, 0, 0], [1, 1, 1, 1], [1, 0, 1, 1]):
        chance = fit.log_prob([path, path], regressors=future).sum(-1).exp()
        hits = (paths == torch.tensor(path)).all(-1).sum(0)
        for series in range(2):
            assert (
                stats.binomtest(int(hits[series]), 20_000, float(chance[series])).pvalue
                > FALSE_ALARM
            )


@pytest.mark.slow("[torch")
def test_later_steps_of_normal_paths_follow_scipy_updated_on_the_path(backend):
    model, y, prior = FAMILIES["normal"]
    fit = model.fit(y[:, :3], regressors=CASE.regressors(slice(3)), prior=prior, backend=backend)
    paths = fit.forecast(3, samples=1500, seed=0, regressors=CASE.regressors(slice(3, 6))).samples
    start, transforms = reference_for("normal", 0), []
    for step in range(3):
        start.step(CASE.design(0, step), y[0, step])
    for path in paths[:, 0].numpy():
        reference = copy.copy(start)
        reference.step(CASE.design(0, 3), path[0])
        reference.step(CASE.design(0, 4), path[1])
        transforms.append(reference.predictive(CASE.design(0, 5)).cdf(path[2]))
    assert_uniform(transforms)
