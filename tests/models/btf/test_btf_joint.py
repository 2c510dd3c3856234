"""The three stages against forward simulations and enumerations that are written here in NumPy."""

import itertools
from collections import Counter

import numpy as np
import pytest
import torch
from agreement import FALSE_ALARM, assert_counts_follow
from geweke import differing
from scipy import special, stats

import gputensor as gt
from gputensor.kernels.btf.gibbs import definition as btf_gibbs
from gputensor.kernels.btf.gibbs.definition import (
    Concentrations,
    Factorisation,
    sweep_factorisation,
)
from gputensor.kernels.btf.mixture.definition import Histogram, Mixture, sweep_mixture
from gputensor.models.btf.levels import histogram
from gputensor.models.btf.regression import arrange, size_grid
from gputensor.models.btf.selection import SelectionSampler

# Each replicate has data of its own, so replicates are series of one chain.
COPIES, SWEEPS = 4000, 12
EACH = np.arange(COPIES)[:, None]


def choose(chances, random):
    return (chances.cumsum(-1) < random.random((*chances.shape[:-1], 1))).sum(-1)


def mixture_failures(rng, assumed_rate=0.5):
    def prior(random):
        return random.gamma(2, 2, (COPIES, 3)), random.dirichlet(np.full(3, 0.7), COPIES)

    def data(rates, weights, random):
        return random.poisson(rates[EACH, choose(weights[:, None].repeat(9, 1), random)])

    def statistics(rates, weights, y):
        likelihood = (weights[:, None] * stats.poisson.pmf(y[..., None], rates[:, None])).sum(2)
        return {
            "rate": rates[:, 0],
            "last weight": weights[:, 2],
            "mean": (rates * weights).sum(1),
            "largest weight": weights.max(1),
            "fit": np.log(likelihood).sum(1),
        }

    random, ones = np.random.default_rng(0), torch.ones(COPIES, dtype=torch.float64)
    state = prior(random)
    for _ in range(SWEEPS):
        y = data(*state, random)
        given = Histogram(
            *histogram(torch.tensor(y).double())[:2], 2 * ones, assumed_rate * ones, 0.7
        )
        swept = sweep_mixture(
            given, Mixture(*(torch.tensor(one[None]).log() for one in state)), rng
        )
        state = [field[0].exp().numpy() for field in swept]
    forward = prior(random)
    return differing(statistics(*forward, data(*forward, random)), statistics(*state, y))


def test_mixture_sweeps_keep_the_joint_distribution(rng):
    assert mixture_failures(rng) == []
    assert mixture_failures(rng, assumed_rate=0.6)


ATOMS, GAMMA, ALPHA, STEPS, CLASSES = 4, 0.4, 1.5, 9, (2, 3)


def factorisation_model(likelihood, scale):
    levels, rate_prior = (2 * scale, 5 * scale), (2, 0.5 / scale)
    return gt.BTF(
        max_lag=2, joint=False, likelihood=likelihood, levels=levels, rate_prior=rate_prior
    )


def draw_factorisation(model, random):
    shape, rate = model.rate_prior
    grid = size_grid(model, torch.tensor([shape / rate], dtype=torch.float64))[0].numpy()
    size_index = random.integers(len(grid), size=COPIES)
    size = grid[size_index, None]
    rates = random.gamma(shape, 1 / rate, (COPIES, ATOMS))
    if model.likelihood != "poisson":
        chance = random.beta(shape + shape**2 / (rate * size), 1 + shape + rate * size, rates.shape)
        rates = size * chance / (1 - chance)
    sticks = np.append(random.beta(1, ALPHA, (COPIES, ATOMS - 1)), np.ones((COPIES, 1)), 1)
    weights = sticks * np.cumprod(np.append(np.ones((COPIES, 1)), 1 - sticks[:, :-1], 1), 1)
    shares = np.zeros((COPIES, 2, 3, 3))
    for slot, k in enumerate(CLASSES):
        shares[:, slot, :, :k] = random.dirichlet(np.full(k, GAMMA), (COPIES, 3))
    labels = choose(weights[:, None].repeat(6, 1), random)
    return {"shares": shares, "labels": labels, "log_weights": np.log(weights)} | {
        "log_rates": np.log(rates),
        "size_index": size_index,
    }, grid


def draw_series(model, state, grid, random):
    y, cells = np.zeros((COPIES, STEPS)), np.zeros((COPIES, STEPS), np.int32)
    for step in range(2, STEPS):
        for slot, stride in enumerate((1, 2)):
            level = np.searchsorted(model.levels, y[:, step - 1 - slot], side="right")
            cells[:, step] += stride * choose(state["shares"][EACH[:, 0], slot, level], random)
        rate = np.exp(state["log_rates"][EACH, state["labels"][EACH, cells[:, step, None]]])[:, 0]
        if model.likelihood != "poisson":
            rate = random.gamma(grid[state["size_index"]], rate / grid[state["size_index"]])
        y[:, step] = random.poisson(rate)
    return y, cells[:, 2:]


def factorisation_statistics(model, state, y, cells):
    log_rates = state["log_rates"][EACH, state["labels"]]
    fitted, levels = np.exp(log_rates[EACH, cells]), np.searchsorted(model.levels, y, side="right")
    return {
        "first rate": state["log_rates"][:, 0],
        "last rate": state["log_rates"][:, -1],
        "first weight": state["log_weights"][:, 0],
        "last weight": state["log_weights"][:, -1],
        "share": state["shares"][:, 1, 0, 2],
        "sharpness": (state["shares"] ** 2).sum((1, 2, 3)),
        "size": state["size_index"],
        "weight of the labels": state["log_weights"][EACH, state["labels"]].sum(1),
        "ties": (state["labels"][:, None] == state["labels"][..., None]).sum((1, 2)),
        "rates of the cells": log_rates.sum(1),
        "first classes' shares": state["shares"][EACH, 0, levels[:, 1:-1], cells % 2].sum(1),
        "second classes' shares": state["shares"][EACH, 1, levels[:, :-2], cells // 2].sum(1),
        "misfit": (np.abs(y[:, 2:] - fitted) / np.sqrt(fitted)).sum(1),
        "total": y.sum(1),
    }


def factorisation_failures(rng, likelihood, scale=1, concentrations=(GAMMA, ALPHA)):
    model, random = factorisation_model(likelihood, scale), np.random.default_rng(0)
    state, grid = draw_factorisation(model, random)
    structure = [torch.tensor(one).repeat(1, COPIES, 1) for one in ((0, 1), CLASSES)]
    thresholds = torch.tensor(model.levels, dtype=torch.float64).repeat(COPIES, 1)
    for _ in range(SWEEPS):
        y, cells = draw_series(model, state, grid, random)
        data = arrange(
            model, torch.tensor(y), thresholds, (torch.arange(STEPS) > 1).repeat(COPIES, 1)
        )
        fields = {name: torch.tensor(one[None]) for name, one in (state | {"cells": cells}).items()}
        given = Factorisation(*structure, **fields | {"labels": fields["labels"].int()})
        swept = sweep_factorisation(*data, Concentrations(*concentrations), given, rng)
        state = {name: getattr(swept, name)[0].numpy() for name in state}
    forward, _ = draw_factorisation(model, random)
    return differing(
        factorisation_statistics(model, forward, *draw_series(model, forward, grid, random)),
        factorisation_statistics(model, state, y, swept.cells[0].numpy()),
    )


@pytest.mark.parametrize(
    ("likelihood", "scale"), [("poisson", 1), ("negative_binomial", 1), ("negative_binomial", 2000)]
)
@pytest.mark.slow("torch", "2000")
@pytest.mark.slow("torch-poisson")
def test_main_sweeps_keep_the_joint_distribution(likelihood, scale, rng):
    assert factorisation_failures(rng, likelihood, scale) == []


@pytest.mark.parametrize("concentrations", [(1.3 * GAMMA, ALPHA), (GAMMA, 1.4 * ALPHA)])
@pytest.mark.slow("[torch")
def test_a_wrong_concentration_is_caught(concentrations, rng):
    assert factorisation_failures(rng, "poisson", concentrations=concentrations)


@pytest.mark.parametrize("backend", ["torch"])
def test_label_moves_that_ignore_the_counts_are_caught(monkeypatch, rng):
    monkeypatch.setattr(btf_gibbs, "log_evidence", lambda rows, *_: 0 * rows)
    assert factorisation_failures(rng, "poisson")


@pytest.mark.parametrize("case", ["in the table", "underflowing", "too many for the table"])
def test_classes_are_drawn_from_their_conditional(case, rng):
    random, classes = np.random.default_rng(0), 40 if case.startswith("too") else 5
    rates, shares = 10_000 + 200 * random.random(classes), random.dirichlet(np.ones(classes))
    y = 9_900.0 + random.permutation(451)
    if case == "underflowing":  # the only class that suits the counts cannot be drawn
        rates, shares = np.append(20_000 + rates[1:] / 100, 10_000), np.append(shares[1:], 0)
        shares /= shares.sum()
    model = gt.BTF(max_lag=1, likelihood="poisson", levels=())
    data = arrange(model, torch.tensor(y[None]), torch.zeros(1, 0), torch.arange(451)[None] > 0)
    fields = [0], [classes], random.integers(classes, size=450, dtype=np.int32), shares[None, None]
    fields += np.arange(classes, dtype=np.int32), np.zeros(classes), np.log(rates), 0
    state = Factorisation(*(torch.tensor(np.array([[one]] * 30)) for one in fields))
    cells = sweep_factorisation(*data, Concentrations(1.0, 1.0), state, rng).cells[:, 0].numpy()
    chances = special.softmax(
        special.xlogy(1, shares) + stats.poisson.logpmf(y[1:, None], rates), 1
    )
    cdf = np.append(np.zeros((450, 1)), chances.cumsum(1), 1)
    assert_counts_follow(cells, lambda digit: cdf[np.arange(450), digit + 1])


def canonical(members):
    first_seen = list(dict.fromkeys(members))
    return tuple(map(first_seen.index, members))


def enumerate_partitions(model, y, sizes):
    """The posterior of the first series, whose predictors are both series' first lags."""
    levels, shape, rate = np.searchsorted(model.levels, y[:, :-1], side="right"), *model.rate_prior
    each = {canonical(one) for one in itertools.product(range(4), repeat=4)}
    each = sorted(one for one in each if not model.ordered or list(one) == sorted(one))
    ways, counts = Counter(map(max, each)), y[0, 1:]

    def log_evidence(own, size):
        if size == np.inf:
            spread = special.gammaln(shape + own.sum()) - special.gammaln(shape)
            return spread + shape * np.log(rate) - (shape + own.sum()) * np.log(rate + len(own))
        a, b = shape + shape**2 / (rate * size), 1 + shape + rate * size
        rising = (special.gammaln(own + size) - special.gammaln(size)).sum()
        return rising + special.betaln(a + own.sum(), b + len(own) * size) - special.betaln(a, b)

    logs = {}
    for first, second in itertools.product(each, each):
        if (max(first) + 1) * (max(second) + 1) <= model.max_core:
            cells = 4 * np.take(first, levels[0]) + np.take(second, levels[1])
            by_size = [
                sum(log_evidence(counts[cells == c], size) for c in set(cells)) for size in sizes
            ]
            prior = sum(
                (model.lag_penalty + np.log(2)) * max(one) + np.log(ways[max(one)])
                for one in (first, second)
            )
            logs[first, second] = special.logsumexp(by_size) - prior
    return dict(zip(logs, special.softmax(list(logs.values())), strict=True))


def partition_p_value(model, rng, wrong_penalty=None):
    y = np.random.default_rng(0).poisson([[1, 1, 5, 2, 1, 4, 3] * 2, [2] * 14]).astype(float)
    thresholds = torch.tensor([model.levels] * 2).double()
    rows, prior = arrange(model, torch.tensor(y), thresholds, torch.arange(14).repeat(2, 1) > 0)
    prior = prior._replace(sizes=prior.sizes[:, ::24], log_bases=prior.log_bases[:, ::24])
    sampler = SelectionSampler(model, rows, prior, fused=rng.fused)
    sampler.rules = sampler.rules._replace(penalty=wrong_penalty or model.lag_penalty)
    state = sampler.start(3000, rng)
    for _ in range(25):
        state = sampler.sweep(state, rng)
    assert torch.equal(state.members.amax(-1) + 1, state.classes.byte())
    visits = Counter(tuple(map(canonical, one)) for one in state.members[:, 0].tolist())
    exact = enumerate_partitions(model, y, prior.sizes[0].tolist())
    assert set(visits) <= set(exact)
    common = [one for one in exact if exact[one] > 0.002]
    seen, expected = [visits[one] for one in common], [3000 * exact[one] for one in common]
    return stats.chisquare([*seen, 3001 - sum(seen)], [*expected, 3001 - sum(expected)]).pvalue


TINY = {"max_lag": 1, "levels": (1, 2, 4), "rate_prior": (2, 1), "max_core": 6, "lag_penalty": 0.2}


@pytest.mark.parametrize(
    ("ordered", "likelihood"), [(False, "poisson"), (True, "negative_binomial")]
)
@pytest.mark.slow("torch-False")
@pytest.mark.slow("torch-True")
def test_selection_visits_partitions_as_often_as_the_posterior_says(ordered, likelihood, rng):
    assert (
        partition_p_value(gt.BTF(ordered=ordered, likelihood=likelihood, **TINY), rng) > FALSE_ALARM
    )


@pytest.mark.parametrize("backend", ["fused"])
def test_selection_with_a_wrong_prior_is_caught(rng):
    assert partition_p_value(gt.BTF(likelihood="poisson", **TINY), rng, 0.5) < FALSE_ALARM
