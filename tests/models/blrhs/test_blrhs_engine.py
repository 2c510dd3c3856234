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
from gputensor.models.blrhs.inference.ascent import Control, ascend
from gputensor.models.blrhs.inference.posterior import unpack
from gputensor.models.blrhs.inference.starts import random_start
from gputensor.models.blrhs.inference.updates import Engine, Form
from gputensor.models.blrhs.structure import Graph
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.tensors.readers import read_tensor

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


def explicit_epoch(graph, y, form, tables, shape, rate, dispersion, a, b):
    """The update of equations 18 to 26, and the ELBO before it from its definition."""
    names = list(graph.sizes)
    latent, every, seen = tuple(range(y.ndim, len(names))), list(range(len(names))), ~np.isnan(y)

    def spread(table, values):
        sizes = [graph.sizes[name] if name in table.axes else 1 for name in names]
        return values.transpose(np.argsort([names.index(n) for n in table.axes])).reshape(sizes)

    logs, means = special.digamma(shape) - np.log(rate), shape / rate
    for table, tau in zip(graph.tables, tables, strict=True):
        sums = tau.sum(tuple(range(len(table.children))), keepdims=True)
        logs = logs + spread(table, special.digamma(tau) - special.digamma(sums))
        means = means * spread(table, tau / sums)
    geometric, means = np.exp(logs).sum(latent), means.sum(latent)
    exposure, bursts, distribution = 1.0, y, stats.poisson(geometric)
    if form.dispersed:
        size, exposure = geometric / dispersion, np.log1p(dispersion) / dispersion
        bursts = size * (special.digamma(y + size) - special.digamma(size))
        distribution = stats.nbinom(size, 1 / (1 + dispersion))
    counts = np.where(seen, bursts, exposure * geometric) / geometric
    allocation = np.exp(logs) * counts.reshape(*y.shape, *[1] * len(latent))
    new = [
        a / graph.size(t.axes) + np.einsum(allocation, every, [names.index(n) for n in t.axes])
        for t in graph.tables
    ]

    counted = seen if form.leaves_out else np.ones_like(seen)
    elbo = distribution.logpmf(y)[seen].sum() - exposure * (means - geometric)[counted].sum()
    q, log_lambda = stats.gamma(shape, scale=1 / rate), special.digamma(shape) - np.log(rate)
    elbo += a * np.log(b) - special.gammaln(a) + (a - 1) * log_lambda - b * q.mean() + q.entropy()
    for table, tau in zip(graph.tables, tables, strict=True):
        alpha = a / tau.size
        for column in tau.reshape(graph.size(table.children), -1).T:
            logs = special.digamma(column) - special.digamma(column.sum())
            elbo += special.gammaln(alpha * len(column)) - len(column) * special.gammaln(alpha)
            elbo += (alpha - 1) * logs.sum() + stats.dirichlet(column).entropy()
    return new, a + allocation.sum(), elbo


FORMS = {"paper": Form(False, False, False), "left out": Form(False, True, False)}
FORMS |= {"dispersed": Form(True, False, False), "both": Form(True, True, False)}


def started(y, rank, form, way="dense", strengths=(3.0, 40.0)):
    options = RunOptions.resolve(None, None, None, "torch" if "torch" in way else "fused", 0)
    given = torch.tensor(y).to_sparse() if "sparse" in way else y
    data = read_tensor(given, "count", options, seasons=None, start=0)
    graph = Graph(RANKS[rank], dict(zip(MODES, y.shape, strict=True)))
    engine = Engine(data, graph, FORMS[form], 4, 2**29 if way == "dense" else 5000)
    strengths, rng = torch.tensor(strengths, dtype=torch.float64), Rng(0, options.device)
    return engine, random_start(engine, data.marginals, strengths, 2, rng)


def explicit_at(engine, y, state, member):
    tables = [table[member].numpy() for table in unpack(engine.graph, state.entries)]
    numbers = [float(field[member]) for field in state[1:5]]
    b = numbers[-1] / (np.nanmean(y) * y.size)
    return explicit_epoch(engine.graph, y, engine.form, tables, *numbers, b)


@pytest.mark.parametrize("rank", RANKS)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("missing", [0, 0.03, 0.3])
@pytest.mark.parametrize("way", ["dense", "slabs", "slabs torch", "sparse fused", "sparse torch"])
def test_an_epoch_equals_the_explicit_computation(rank, form, missing, way):
    y = counts(missing)
    engine, old = started(y, rank, form, way)
    old = old._replace(dispersion=50 * old.dispersion)
    tally = engine.tally(old, score=True)
    new = engine.updated(old, tally)
    for member in (0, 3):
        tables, shape, elbo = explicit_at(engine, y, old, member)
        assert tally.elbo[member] == pytest.approx(elbo, rel=1e-10)
        if not (missing and engine.form.leaves_out):
            expected = np.concatenate([table.ravel() for table in tables])
            np.testing.assert_allclose(new.entries[member], expected, rtol=1e-10)
            assert new.shape[member] == pytest.approx(shape, rel=1e-10)


@pytest.mark.parametrize("rank", RANKS)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("missing", [0, 0.6])
def test_plain_updates_never_lower_the_elbo(rank, form, missing):
    """Without momentum, and so without taking back a step."""
    (engine, state), history = started(counts(missing), rank, form, strengths=(1e-3, 30.0)), []
    for _ in range(60):
        history.append((tally := engine.tally(state, score=True)).elbo)
        state = engine.updated(state, tally)
    assert torch.stack(history).diff(dim=0).min() > -1e-9


@pytest.mark.parametrize("form", ["left out", "both"])
def test_with_cells_left_out_the_updates_end_where_the_explicit_elbo_is_level(form):
    y = counts(0.4)
    engine, start = started(y, "joint", form, strengths=(10.0,))
    end = ascend(engine, start, 1, Control(500, 0, 10, 0), None, lambda *_: None).posterior
    random = torch.Generator().manual_seed(0)
    for field in ("entries", "shape", "rate", "dispersion"):
        values = getattr(end, field)
        step = 1e-4 * values * torch.randn(values.shape, generator=random).sign()
        up, down = (
            explicit_at(engine, y, end._replace(**{field: values + move}), 0)[2]
            for move in (step, -step)
        )
        assert abs(up - down) / 2e-4 < 1e-3


def test_momentum_gets_further_in_60_epochs_than_plain_updates_in_180():
    random = np.random.default_rng(0)
    y = random.poisson(np.einsum("ir,jr,kr->ijk", *random.gamma(2, 2, (3, 12, 3)))).astype(float)
    engine, state = started(y, "cp", "paper", strengths=(10.0,))
    quick = ascend(engine, state, 1, Control(60, 0, 10, 0), None, lambda *_: None).elbo[0]
    for _ in range(180):
        state = engine.updated(state, tally := engine.tally(state, score=True))
    assert (quick > tally.elbo).all()


@pytest.mark.parametrize("rank", RANKS)
@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("strength", [1e-6, 1.0, 1e3])
@pytest.mark.slow("custom", "1e-06")
@pytest.mark.slow("custom", "1000")
def test_the_elbo_never_falls(rank, missing, strength):
    model = gt.BLRHS(
        rank=RANKS[rank], prior_strength=strength, criterion="elbo", likelihood="negative_binomial"
    )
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
@pytest.mark.parametrize("missing", ["latent", "left_out"])
def test_the_elbo_bounds_the_enumerated_evidence(corner, missing, rank, strength):
    y = np.array([[3.0, 0.0], [1.0, corner]])
    model = gt.BLRHS.paper(rank=rank, prior_strength=strength, criterion="elbo", missing=missing)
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
    fit = gt.BLRHS.paper(rank=(2, 2, 2, 2), prior_strength=1).fit(y, restarts=1, epochs=3, seed=0)
    assert fit.to_tensorly().core.sum() == pytest.approx(500)
    with pytest.raises(gt.InputError, match="TB"):
        fit.reconstruct()
