"""The updates and the ELBO against computations that form the allocation tensor."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import gputensor as gt
from gputensor.kernels.random.rng import Rng
from gputensor.models.blrhs.inference.ascent import random_start
from gputensor.models.blrhs.inference.updates import Engine
from gputensor.models.blrhs.structure import Graph
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.tensors.reading import read_tensor

MODES = ("i", "j", "k")
CUSTOM = gt.Structure(
    latent={"r": 2, "s": 3}, tables=["i", "r | i", "s | r", "k | s, r", "j | k, s"]
)
JOINT = gt.Structure(latent={"r": 2}, tables=["r", "k, i | r", "j | r"])
RANKS = {"cp": 3, "tucker": (2, 3, 2), "custom": CUSTOM, "joint": JOINT}
EXACT = {"tolerance": 0, "check_every": 1, "modes": MODES, "seed": 0}


def counts(missing, shape=(4, 3, 5)):
    random = np.random.default_rng(0)
    y = random.poisson(random.gamma(0.7, 4, shape)).astype(float)
    return np.where(random.random(shape) < missing, np.nan, y)


def explicit_epoch(graph, y, tables, a, shape, b):
    """Equations 18 to 26, and then the ELBO from its definition."""
    names = list(graph.sizes)
    latent = tuple(range(y.ndim, len(names)))

    def expected_logs(table, tau):
        children = tuple(range(len(table.children)))
        logs = special.digamma(tau) - special.digamma(tau.sum(children, keepdims=True))
        sizes = [graph.sizes[name] if name in table.axes else 1 for name in names]
        return logs.transpose(np.argsort([names.index(n) for n in table.axes])).reshape(sizes)

    def log_rates(tables, shape):
        logs = map(expected_logs, graph.tables, tables)
        return special.digamma(shape) - np.log(b + 1) + sum(logs)

    rates, cells = np.exp(log_rates(tables, shape)), y.reshape(*y.shape, *[1] * len(latent))
    sigma = rates / rates.sum(latent, keepdims=True)
    allocation = np.where(np.isnan(cells), rates, cells * sigma)
    every = list(range(len(names)))
    new = [
        a / graph.size(t.axes) + np.einsum(allocation, every, [names.index(n) for n in t.axes])
        for t in graph.tables
    ]
    shape = a + allocation.sum()

    elbo = (allocation * log_rates(new, shape)).sum() - shape / (b + 1)
    by_missing = allocation * (np.log(rates) - 1)
    elbo -= np.where(np.isnan(cells), by_missing, allocation * np.log(sigma)).sum()
    elbo -= np.nansum(special.gammaln(y + 1))
    q = stats.gamma(shape, scale=1 / (b + 1))
    log_lambda = special.digamma(shape) - np.log(b + 1)
    elbo += a * np.log(b) - special.gammaln(a) + (a - 1) * log_lambda - b * q.mean() + q.entropy()
    for table, tau in zip(graph.tables, new, strict=True):
        alpha = a / tau.size
        for column in tau.reshape(graph.size(table.children), -1).T:
            logs = special.digamma(column) - special.digamma(column.sum())
            elbo += special.gammaln(alpha * len(column)) - len(column) * special.gammaln(alpha)
            elbo += (alpha - 1) * logs.sum() + stats.dirichlet(column).entropy()
    return new, shape, elbo


@pytest.mark.parametrize("rank", RANKS)
@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("way", ["dense", "slabs", "slabs torch", "sparse fused", "sparse torch"])
def test_an_epoch_equals_the_explicit_computation(rank, missing, way):
    y, backend = counts(missing), "torch" if "torch" in way else "fused"
    options = RunOptions.resolve(None, None, None, backend, 0)
    given = torch.tensor(y).to_sparse() if "sparse" in way else y
    data = read_tensor(given, "count", options, seasons=None, start=0)
    graph = Graph(RANKS[rank], dict(zip(MODES, y.shape, strict=True)))
    engine = Engine(data, graph, 4, 2**29 if way == "dense" else 5000)
    strengths = torch.tensor([3.0, 40.0], dtype=torch.float64)
    old = random_start(engine, data.marginals, strengths, 2, Rng(0, options.device))
    new, elbo = engine.epoch(old, score=True)
    for member, a in enumerate([3.0, 3.0, 40.0, 40.0]):
        tables = [table[member].numpy() for table in old.tables]
        b = a / (np.nanmean(y) * y.size)
        expected = explicit_epoch(graph, y, tables, a, float(old.shape[member]), b)
        for table, reference in zip(new.tables, expected[0], strict=True):
            np.testing.assert_allclose(table[member], reference, rtol=1e-10)
        np.testing.assert_allclose([new.shape[member], elbo[member]], expected[1:], rtol=1e-10)


@pytest.mark.parametrize("rank", RANKS)
@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("strength", [1e-6, 1.0, 1e3])
@pytest.mark.slow("custom", "1e-06")
@pytest.mark.slow("custom", "1000")
def test_the_elbo_never_falls(rank, missing, strength):
    model = gt.BLRHS(rank=RANKS[rank], prior_strength=strength, criterion="elbo")
    history = model.fit(counts(missing), epochs=80, **EXACT).elbo_history
    assert history.shape == (4, 80)
    assert history.diff().min() > -1e-9
    assert (history[:, -1] > history[:, 0]).all()


def log_evidence(y, rank, a):
    """Of a matrix under CP, by summing over every allocation. A missing cell takes values to 13."""
    b, totals = a / (np.nanmean(y) * y.size), [range(14) if v != v else [int(v)] for v in y.flat]
    splits = [
        [s for s in itertools.product(range(max(t) + 1), repeat=rank) if sum(s) in t]
        for t in totals
    ]
    s = np.array(list(itertools.product(*splits))).reshape(-1, *y.shape, rank)
    n = s.sum((1, 2, 3))

    def moment(counts):
        """Of each Dirichlet column; counts: [allocation, child, parent]."""
        alpha = a / counts[0].size
        rise = (special.gammaln(alpha + counts) - special.gammaln(alpha)).sum((1, 2))
        whole = alpha * counts.shape[1]
        return rise - (special.gammaln(whole + counts.sum(1)) - special.gammaln(whole)).sum(1)

    logs = a * np.log(b) - (a + n) * np.log(b + 1) + special.gammaln(a + n) - special.gammaln(a)
    logs += moment(s.sum((1, 2))[..., None]) + moment(s.sum(1)) + moment(s.sum(2))
    return special.logsumexp(logs - special.gammaln(s + 1).sum((1, 2, 3)))


@pytest.mark.parametrize("corner", [2.0, np.nan])
@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize("strength", [2.0, 300.0])
def test_the_elbo_bounds_the_enumerated_evidence(corner, rank, strength):
    y = np.array([[3.0, 0.0], [1.0, corner]])
    model = gt.BLRHS(rank=rank, prior_strength=strength, criterion="elbo")
    elbo, evidence = model.fit(y, seed=0).elbo.max(), log_evidence(y, rank, strength)
    assert elbo <= evidence + 1e-9
    if rank == 1 and corner == corner:  # nothing is latent, so the bound is tight
        assert elbo == pytest.approx(evidence, abs=1e-9)
    elif strength > 100:  # the prior leaves little to approximate
        assert elbo > evidence - 0.1


@settings(max_examples=15)
@given(
    st.sampled_from([2, (2, 1, 3, 2)]),
    st.integers(0, 5),
    st.integers(12, 20),
    st.sampled_from([None, "elbo"]),
)
def test_all_ways_through_the_data_give_one_result(tmp_path_factory, rank, start, steps, criterion):
    y, path = counts(0.2, (3, steps)), tmp_path_factory.mktemp("data") / "y.npy"
    np.save(path, np.asfortranarray(y.astype(np.float32)))
    model = gt.BLRHS(rank=rank, seasons=(3, 2), prior_strength=(5, 50), criterion=criterion)
    options = {"start": start, "epochs": 6, "restarts": 2, "seed": 0}
    dense = model.fit(y, **options)
    for other in (
        model.fit(path, memory_budget=6000, **options),
        model.fit(torch.tensor(y).to_sparse(), memory_budget=20_000, **options),
    ):
        torch.testing.assert_close(other.elbo, dense.elbo, rtol=1e-10, atol=0)
        torch.testing.assert_close(other.impute().to_dense(), dense.impute())


def test_restarts_do_not_depend_on_the_rest_of_the_batch():
    y = counts(0)
    alone = gt.BLRHS(rank=3, prior_strength=10).fit(y, restarts=2, epochs=20, **EXACT)
    among = gt.BLRHS(rank=3, prior_strength=(1e6, 10)).fit(y, restarts=3, epochs=20, **EXACT)
    assert among.prior_strength == 10
    torch.testing.assert_close(among.elbo_history[:2], alone.elbo_history)


@pytest.mark.parametrize("convert", [torch.tensor, lambda y: torch.tensor(y).to_sparse()])
@pytest.mark.parametrize("rank", ["cp", "tucker"])
def test_float32_follows_float64(convert, rank):
    model = gt.BLRHS(rank=RANKS[rank], prior_strength=20, criterion="elbo")
    single, double = (
        model.fit(convert(counts(0.2)), dtype=dtype, epochs=30, **EXACT)
        for dtype in (torch.float32, torch.float64)
    )
    torch.testing.assert_close(single.elbo, double.elbo, rtol=1e-4, atol=0)
    torch.testing.assert_close(
        single.reconstruct(), double.reconstruct().float(), rtol=1e-3, atol=1e-3
    )


def test_a_sparse_tensor_far_too_large_to_be_dense_is_fitted():
    indices = torch.randint(20_000, (4, 500), generator=torch.Generator().manual_seed(0))
    y = torch.sparse_coo_tensor(indices, torch.ones(500), (20_000,) * 4, check_invariants=True)
    fit = gt.BLRHS(rank=(2, 2, 2, 2), prior_strength=1).fit(y, restarts=1, epochs=3, seed=0)
    assert fit.to_tensorly().core.sum() == pytest.approx(500)
    with pytest.raises(gt.InputError, match="TB"):
        fit.reconstruct()
