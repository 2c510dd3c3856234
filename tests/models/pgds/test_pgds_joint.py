"""The sampler against a forward simulation that shares no code with it."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from agreement import FALSE_ALARM
from geweke import differing, unmoved
from pgds_forward import (
    CHAINS,
    EPSILON,
    ETA,
    SERIES,
    STEPS,
    SWEEPS,
    TAU,
    VARIANTS,
    draw_parameters,
    model_of,
)
from scipy import stats

from gputensor.kernels.cells.definition import Cells
from gputensor.kernels.pgds.shocks.prior import ShockProcess
from gputensor.kernels.random.rng import Rng
from gputensor.models.pgds import settings
from gputensor.models.pgds.data import Data
from gputensor.models.pgds.moves import bursts, conditionals, shocks
from gputensor.models.pgds.moves.metropolis import rescale
from gputensor.models.pgds.sampler import PGDSSampler
from gputensor.models.pgds.settings import Parameters, with_plain_defaults

PAPERS = ["stationary", "varying", "steady"]

# One whole step is missing, and two cells of others.
OBSERVED = np.ones((SERIES, STEPS), bool)
OBSERVED[:, 1] = OBSERVED[0, 0] = OBSERVED[2, 3] = False


@pytest.fixture(autouse=True)
def _mild_prior_of_the_concentration(monkeypatch):
    monkeypatch.setattr(settings, "MEAN_CONCENTRATION", TAU)


def rates_of(p):
    return np.einsum("cvk,ctk->cvt", p.loadings, p.factors * (p.scale * p.shocks)[..., None])


def draw_data(model, p, random):
    rates, omega = rates_of(p), p.dispersion[..., None]
    counts = random.poisson(random.gamma(rates / omega, omega) if omega.any() else rates).astype(
        float
    )
    if model.link == "real":
        return random.gamma(counts, 1 / p.link_rate[..., None])
    return np.minimum(counts, 1) if model.link == "binary" else counts


def statistics(p, y):
    """Marginals, and ratios that depend on how the parameters and the data hang together."""
    carried = np.einsum("ckj,ctj->ctk", p.transition, p.factors[:, :-1])
    shares = p.weights / p.weights.sum(1, keepdims=True)
    turning = p.transition - p.transition.transpose(0, 2, 1)
    parts = p.factors / (p.factors.sum(2, keepdims=True) + 1)
    values = {
        "flow the way that Π points": np.einsum(
            "ckj,ctk,ctj->c", turning, parts[:, 1:], parts[:, :-1]
        ),
        "loading": p.loadings[:, 0, 0],
        "sharpness of loadings": (p.loadings**2).sum((1, 2)),
        "sharpness of transitions": np.einsum("ckj,cj->c", p.transition**2, shares),
        "first factor": p.factors[:, 0, 0],
        "missing step's factor": p.factors[:, 1, 1],
        "last factors": p.factors[:, -1].sum(1),
        "stay": p.transition[:, 0, 0],
        "move": p.transition[:, 2, 1],
        "first weight": p.weights[:, 0],
        "last weight": p.weights[:, -1],
        "total weight times rate": p.weights.sum(1) * p.weight_rate[:, 0],
        "first scale": p.scale[:, 0],
        "mean scale": p.scale.mean(1),
        "persistence": p.persistence[:, 0],
        "weight rate": p.weight_rate[:, 0],
        "link rate": p.link_rate[:, 0],
        "start over weights": p.factors[:, 0].sum(1) / p.weights.sum(1),
        "jumps": np.abs(p.factors[:, 1:] - carried).sum((1, 2)),
        "inflow times weight": (p.transition.sum(2) * shares).sum(1),
        "dispersion": p.dispersion[:, 0],
        "loading of the dispersed": (p.loadings[:, 0].sum(1) - 1) * np.log1p(p.dispersion[:, 0]),
        "shock": p.shocks[:, 2],
        "shock's deviation": p.shock_sd[:, 0],
        "shock's memory": p.shock_memory[:, 0],
        "shocks' steps": np.abs(np.diff(np.log(p.shocks))).sum(1) / (p.shock_sd[:, 0] + 1e-9),
        "retention": p.retention[:, 0],
        "concentration": p.concentration[:, 0],
        "total": y.sum((1, 2)),
        "misfit": np.abs(y - rates_of(p))[:, OBSERVED].sum(1),
    }
    # Values that underflow in one program and not in the other must tie.
    return {name: value.round(8) for name, value in values.items()}


def forward_statistics(model):
    random = np.random.default_rng(1)
    parameters = draw_parameters(model, random)
    return statistics(parameters, draw_data(model, parameters, random))


def failures(model, backend):
    random, rng = np.random.default_rng(0), Rng(0, torch.device("cpu"), backend=backend)
    steps = OBSERVED.any(0)
    cells, missing = (
        Cells(*torch.tensor(np.array(mask.nonzero()))) for mask in (OBSERVED, ~OBSERVED & steps)
    )
    parameters = first = draw_parameters(model, random)
    for _ in range(SWEEPS):
        y = draw_data(model, parameters, random)
        values = torch.tensor(y[:, OBSERVED])
        data = Data((SERIES, STEPS), cells, values, missing, torch.tensor(steps))
        sampler = PGDSSampler(model, data, fused=rng.fused, units=torch.ones(SERIES))
        state = sampler.sweep(Parameters(*map(torch.tensor, parameters)), rng)
        parameters = Parameters(*(field.numpy() for field in state))
    y = np.where(OBSERVED, y, draw_data(model, parameters, random))
    start, last = statistics(first, draw_data(model, first, random)), statistics(parameters, y)
    return differing(forward_statistics(model), last) + unmoved(start, last)


@pytest.mark.parametrize("link", ["count", "binary", "real"])
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.slow("default", "binary")
@pytest.mark.slow("default", "real")
@pytest.mark.slow("torch-default")
@pytest.mark.slow("torch-steady-real")
@pytest.mark.slow("torch-steady-count")
@pytest.mark.slow("torch-varying-real")
@pytest.mark.slow("torch-varying-binary")
@pytest.mark.slow("torch-stationary-count")
@pytest.mark.slow("torch-stationary-binary")
@pytest.mark.slow("torch-stationary-real")
@pytest.mark.slow("torch-steady-binary")
def test_sweeps_keep_the_joint_distribution(variant, link, backend):
    assert failures(model_of(variant, link), backend) == []


@pytest.mark.parametrize(
    ("conditional", "variant", "link"),
    [
        ("sample_scale", "stationary", "count"),
        ("sample_scale", "varying", "binary"),
        ("sample_persistence", "varying", "count"),
        ("sample_weights", "steady", "binary"),
        ("sample_weights", "stationary", "binary"),
        ("sample_persistence", "steady", "real"),
        ("sample_weight_rate", "steady", "count"),
        ("sample_link_rate", "stationary", "real"),
        ("sample_link_rate", "varying", "real"),
        ("sample_concentration", "default", "count"),
    ],
)
@pytest.mark.slow("weight")
@pytest.mark.slow("persistence")
@pytest.mark.slow("link_rate")
def test_a_conditional_that_is_ten_percent_off_is_caught(monkeypatch, conditional, variant, link):
    right = getattr(conditionals, conditional)
    monkeypatch.setattr(conditionals, conditional, lambda *arguments: 1.1 * right(*arguments))
    assert failures(model_of(variant, link), "fused")


@pytest.mark.parametrize("conditional", ["sample_loadings", "sample_transition"])
@pytest.mark.slow("[torch")
def test_a_conditional_that_counts_twice_is_caught(monkeypatch, conditional, backend):
    right = getattr(conditionals, conditional)
    monkeypatch.setattr(conditionals, conditional, lambda counts, *rest: right(2 * counts, *rest))
    assert failures(model_of(), backend)


@pytest.mark.parametrize("link", ["count", "binary", "real"])
@pytest.mark.parametrize("variant", PAPERS)
@pytest.mark.slow("binary")
@pytest.mark.slow("real")
def test_a_transition_from_transposed_counts_is_caught(monkeypatch, variant, link):
    right = conditionals.sample_transition
    monkeypatch.setattr(
        conditionals, "sample_transition", lambda counts, *rest: right(counts.mT, *rest)
    )
    assert failures(model_of(variant, link), "fused")


@pytest.mark.parametrize(
    ("module", "name", "wrong"),
    [
        (bursts, "PRIOR_MEAN", 0.0),
        (shocks, "PRIOR_SD", 0.7),
        (shocks, "_process_of", lambda state: ShockProcess(state.shock_sd, state.shock_memory / 2)),
    ],
    ids=["dispersion", "deviation", "shocks"],
)
@pytest.mark.slow("deviation")
@pytest.mark.slow("dispersion")
def test_a_wrong_move_of_the_default_model_is_caught(monkeypatch, module, name, wrong):
    monkeypatch.setattr(module, name, wrong)
    assert failures(model_of("default"), "fused")


@pytest.mark.parametrize("judged", [True, False])
def test_loadings_under_unequal_exposures_follow_their_posterior(monkeypatch, judged, rng):
    if not judged:
        monkeypatch.setattr(bursts, "_TOPPED_UP_SHARE", 0)
        monkeypatch.setattr(bursts.draws, "uniform", lambda like, _: 0 * like)
    counts, exposure = (torch.tensor(one).double().repeat(CHAINS, 1) for one in ([2, 3], [1, 0.1]))
    loadings = torch.full((CHAINS, 2, 1), 0.5, dtype=torch.float64)
    for _ in range(30):
        loadings = bursts.sample_exposed_columns(
            counts[..., None].clone(),
            loadings,
            20 * exposure[..., None],
            0 * loadings[0] + ETA,
            rng,
        )
    edges = np.linspace(0, 1, 2001)
    first = (edges[1:] + edges[:-1]) / 2
    density = stats.beta.pdf(first, 2 + ETA, 3 + ETA) * np.exp(-20 * (first + 0.1 * (1 - first)))
    positions = np.interp(loadings[:, 0, 0], edges, np.append(0, density.cumsum()) / density.sum())
    assert (stats.kstest(positions, "uniform").pvalue > FALSE_ALARM) == judged


def test_loadings_leave_a_start_whose_total_happens_to_fit(rng):
    counts, exposure = torch.tensor([[[500.0], [500]], [[1e4], [1e3]]]).double()
    loadings, exposure = torch.tensor([1e-4, 1 - 1e-4]).double()[None, :, None], exposure[None]
    for _ in range(100):
        loadings = bursts.sample_exposed_columns(
            counts[None].clone(), loadings, exposure, 0 * counts + ETA, rng
        )
    first = np.linspace(0.01, 0.2, 1000)
    best = first[(500 * np.log(first * (1 - first)) - 9000 * first).argmax()]
    assert loadings[0, 0, 0] == pytest.approx(best, rel=0.2)


def test_a_sweep_that_does_nothing_is_caught(monkeypatch):
    monkeypatch.setattr(PGDSSampler, "sweep", lambda _, state, rng: state)
    assert "stay" in failures(model_of(), "fused")


def test_a_forward_pass_with_too_low_a_rate_is_caught(monkeypatch):
    right = conditionals.sample_factors

    def broken(messages, *rest):
        return right(messages._replace(exposure=0.9 * messages.exposure), *rest)

    monkeypatch.setattr(conditionals, "sample_factors", broken)
    assert failures(model_of(), "fused")


@pytest.mark.parametrize("variant", ["stationary", "varying"])
@pytest.mark.parametrize(
    ("tau", "epsilon", "right"), [(TAU, EPSILON, True), (TAU, 0.0, False), (1.0, EPSILON, False)]
)
@pytest.mark.slow("[torch")
def test_rescaling_alone_keeps_the_prior_if_it_is_right(variant, tau, epsilon, right, rng):
    model, random = model_of(variant), np.random.default_rng(0)
    assumed = replace(model, concentration=tau, hyperprior_strength=max(epsilon, 1e-12))
    state = start = Parameters(*map(torch.tensor, draw_parameters(model, random)))
    for _ in range(SWEEPS):
        state = rescale(state, state.factors.log(), assumed, rng)
    assert (state.scale != start.scale).double().mean() > 0.99
    parameters = Parameters(*(field.numpy() for field in state))
    moved = statistics(parameters, draw_data(model, parameters, random))
    assert (differing(forward_statistics(model), moved) == []) == right


@pytest.mark.parametrize(("variant", "link"), [("stationary", "real"), ("varying", "binary")])
def test_simulate_draws_from_the_prior(variant, link, backend):
    model = model_of(variant, link)
    y, named = model.simulate(SERIES, STEPS, samples=CHAINS, seed=0, backend=backend)
    fields = {"link_rate": torch.ones(CHAINS)} | named
    columns = {name: one[:, None] if one.ndim == 1 else one for name, one in fields.items()}
    parameters = Parameters(*(field.numpy() for field in with_plain_defaults(columns)))
    assert differing(forward_statistics(model), statistics(parameters, y.numpy())) == []
