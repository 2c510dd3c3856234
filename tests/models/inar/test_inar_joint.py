"""The sampler against a forward simulation and exact posteriors that are written here in NumPy."""

import numpy as np
import pytest
import torch
from agreement import assert_counts_follow
from geweke import differing
from scipy import special, stats

import gputensor as gt
from gputensor.kernels.inar.gibbs import definition as inar_gibbs
from gputensor.kernels.inar.gibbs.definition import Chain, Prior, Steps, sweep_inar

# Each replicate has data of its own, so replicates are series of one chain.
COPIES, RATES, GAPS = 2500, 5, (1, 2)
SWEEPS = {True: 20, False: 4}  # by whether they are fused, and so quick
EACH, SHAPE, CONCENTRATION = np.arange(COPIES)[:, None], 2.0, 0.6


def draw_parameters(order, discount, scale, random):
    """A discount of None gives the plain INAR. The first `order` labels are not used."""
    thinning = random.dirichlet([*[2, 0.8][:order], 1], COPIES)[:, :order]
    positions = 1 if discount is None else RATES
    labels = np.zeros((COPIES, order + RATES), np.int32)
    sizes = np.zeros((COPIES, positions), np.int32)
    for step in range(order, order + RATES):
        if step > order and positions > 1:
            clusters = (sizes > 0).sum(1, keepdims=True)
            weights = np.where(sizes > 0, sizes - discount, 0.0)
            weights[EACH, clusters] = CONCENTRATION + discount * clusters
            position = random.random((COPIES, 1)) * (CONCENTRATION + step - order)
            labels[:, step] = (weights.cumsum(1) < position).sum(1)
        sizes[EACH[:, 0], labels[:, step]] += 1
    return thinning, labels, random.gamma(SHAPE, 2 * scale, (COPIES, positions)), sizes


def draw_data(thinning, labels, rates, _, scale, random):
    order = thinning.shape[1]
    y = np.full(labels.shape, 5 * scale, np.int32)
    matured = np.zeros((*labels.shape, order), np.int32)
    for step in range(order, order + RATES):
        matured[:, step] = random.binomial(y[:, step - order : step][:, ::-1], thinning)
        y[:, step] = matured[:, step].sum(1) + random.poisson(rates[EACH[:, 0], labels[:, step]])
    return y, matured


def statistics(y, matured, thinning, labels, rates, sizes):
    order = thinning.shape[1]
    own, z = rates[EACH, labels[:, order:]], (y - matured.sum(2))[:, order:]
    trials = y[:, order - 1 : -1]
    surprise = (matured[:, order:, 0] - thinning[:, :1] * trials) / np.sqrt(trials + 1)
    return {
        "first thinning": thinning[:, 0],
        "last thinning": thinning[:, -1],
        "all thinning": thinning.sum(1),
        "first rate": own[:, 0],
        "mean rate": own.mean(1),
        "clusters": (sizes > 0).sum(1),
        "largest cluster": sizes.max(1),
        "ends together": labels[:, order] == labels[:, -1],
        "innovations' misfit": (np.abs(z - own) / np.sqrt(own)).sum(1),
        "maturations' misfit": np.abs(surprise).sum(1),
        "matured": matured[:, order:].sum((1, 2)),
        "missing count": y[:, order + GAPS[0]],
        "last count": y[:, -1],
    }


def failures(rng, order, discount, scale=1, /, **wrong):
    def each(value):
        return torch.tensor(value, dtype=torch.float64).repeat(COPIES)

    random, first = np.random.default_rng(0), torch.full((COPIES,), order)
    missing = torch.isin(torch.arange(-order, RATES), torch.tensor(GAPS)).repeat(COPIES, 1)
    steps = Steps(first, first + RATES, missing, each(0.7), True)
    values = {
        "shape": SHAPE,
        "rate": 0.5 / scale,
        "discount": discount or 0,
        "concentration": CONCENTRATION,
    }
    thinning_prior = torch.tensor(wrong.pop("thinning", [2, 0.8][:order]), dtype=torch.float64)
    prior = Prior(thinning_prior, *map(each, (values | wrong).values()))
    parameters = draw_parameters(order, discount, scale, random)
    for _ in range(SWEEPS[rng.fused]):
        fields = *draw_data(*parameters, scale, random), *parameters
        swept = sweep_inar(steps, prior, Chain(*(torch.tensor(one[None]) for one in fields)), rng)
        state = [field[0].numpy() for field in swept]
        parameters = state[2:]
    forward = draw_parameters(order, discount, scale, random)
    return differing(statistics(*draw_data(*forward, scale, random), *forward), statistics(*state))


@pytest.mark.parametrize(
    ("order", "discount", "scale"),
    [(1, 0, 1), (1, 0.75, 1), (2, 0, 1), (2, 0.75, 1), (2, None, 1), (2, 0.5, 300)],
)
@pytest.mark.slow("torch-2-None")
@pytest.mark.slow("torch-2-0-1")
@pytest.mark.slow("torch-1-0.75")
@pytest.mark.slow("torch-2-0.5-300")
@pytest.mark.slow("torch-2-0.75")
def test_sweeps_keep_the_joint_distribution(order, discount, scale, rng):
    assert failures(rng, order, discount, scale) == []


@pytest.mark.parametrize("backend", ["fused"])
@pytest.mark.parametrize(
    "wrong", [{"shape": 2.5}, {"discount": 0.6}, {"concentration": 1.5}, {"thinning": [2, 1.2]}]
)
def test_a_wrong_prior_in_a_conditional_is_caught(wrong, rng):
    assert failures(rng, 2, 0.75, **wrong)


@pytest.mark.parametrize("backend", ["torch"])
def test_a_ridge_move_that_ignores_the_counts_is_caught(monkeypatch, rng):
    monkeypatch.setattr(inar_gibbs, "log_likelihood", lambda n, *_: 0 * n)
    assert failures(rng, 1, 0, 300)


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [items[:1], *rest]
        for position in range(len(rest)):
            yield [*rest[:position], items[:1] + rest[position], *rest[position + 1 :]]


@pytest.mark.parametrize(("discount", "concentration"), [(0, 1.0), (0.75, -0.5)])
@pytest.mark.slow("torch-0-1.0")
@pytest.mark.slow("[torch")
def test_the_number_of_clusters_is_that_of_enumeration(discount, concentration, backend):
    y, shape, rate = np.array([2, 0, 7, 3, 1, 9]), 1.5, 0.4
    matured = np.stack(np.meshgrid(*map(np.arange, np.minimum(y[1:], y[:-1]) + 1)), -1).reshape(
        -1, 5
    )
    z, total = y[1:] - matured, matured.sum(1)
    base = (special.comb(y[:-1], matured) / special.factorial(z)).prod(1)
    base *= special.beta(1 + total, 1 + y[:-1].sum() - total)
    exact = np.zeros(6)
    for blocks in partitions(list(range(5))):
        weight = base * np.prod(concentration + discount * np.arange(1, len(blocks)))
        for block in blocks:
            summed = z[:, block].sum(1)
            weight = (
                weight * special.poch(1 - discount, len(block) - 1) * special.poch(shape, summed)
            )
            weight = weight * rate**shape / (rate + len(block)) ** (shape + summed)
        exact[len(blocks)] += weight.sum()
    model = gt.PYINAR(discount=discount, concentration=concentration, rate_prior=(shape, rate))
    chains = {"fused": 4000, "torch": 600}[backend]
    fit = model.fit(y, chains=chains, warmup=25, draws=1, thin=1, seed=0, backend=backend)
    assert_counts_follow(
        fit.draws["clusters"], lambda k: exact.cumsum()[k.astype(int)] / exact.sum()
    )


@pytest.mark.parametrize("scale", [1, 30])
@pytest.mark.slow("30")
def test_the_plain_posterior_with_a_gap_is_that_of_quadrature(scale):
    y = np.round(scale * np.array([4, 6, np.nan, 7, 5, 5, 4, 6]) ** (1 / scale**0.5))
    thinning = np.linspace(0, 1, 101)[1::2, None, None]
    rates = np.linspace(0, 16 + 1.2 * scale, 161)[1::2, None]
    counts = np.arange(30 + 1.5 * scale)

    def transition(before, after):
        return (
            stats.binom.pmf(counts, before, thinning) * stats.poisson.pmf(after - counts, rates)
        ).sum(2)

    density = np.exp(-0.1 * rates.T) * sum(
        transition(y[1], gap) * transition(gap, y[3]) for gap in counts
    )
    for step in (1, 4, 5, 6, 7):
        density = density * transition(y[step - 1], y[step])
    fit = gt.INAR(likelihood="poisson", rate_prior=(1, 0.1)).fit(
        y, chains=1000, warmup=600, draws=1, thin=1, seed=0
    )
    cdf = np.append(0, density.sum(1).cumsum()) / density.sum()
    assert_counts_follow((50 * fit.draws["thinning"]).floor(), lambda k: cdf[k.astype(int) + 1])
