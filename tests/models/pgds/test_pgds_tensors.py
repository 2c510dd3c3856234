"""PGDS on tensors and with seasons: the joint distribution, and what a fit offers."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from geweke import differing, unmoved
from pgds_forward import CHAINS, RANK, STEPS, SWEEPS, TAU, draw_parameters, model_of
from safetensors.torch import load_file

import gputensor as gt
from gputensor.kernels.cells.definition import Cells
from gputensor.kernels.random.rng import Rng
from gputensor.models.pgds import sampler, settings
from gputensor.models.pgds.data import Data
from gputensor.models.pgds.moves import profiles
from gputensor.models.pgds.settings import Parameters

MODES, SEASONS = (3, 2), (2, 2)
CENTRES = np.array([0.4, 1.6, 1.2, 0.8])
OBSERVED = np.ones((6, STEPS), bool)
OBSERVED[:, 1] = OBSERVED[0, 0] = OBSERVED[4, 3] = OBSERVED[5] = False
SHORT = {"chains": 2, "warmup": 10, "draws": 4, "thin": 1, "seed": 0}


def draw_tensor_parameters(model, random, centres=CENTRES):
    def columns(concentration):
        return random.dirichlet(concentration, (CHAINS, RANK)).transpose(0, 2, 1)

    plain = draw_parameters(model, random)
    second = columns([model.loading_concentration] * 2)
    seasonal = [2 * columns(4 * centres[:2]), 2 * columns(4 * centres[2:])]
    return plain._replace(
        loadings=np.hstack([plain.loadings, second]),
        profiles=np.hstack(seasonal) if model.seasons else plain.profiles,
    )


def rates_of(p):
    courses = p.factors * (p.scale * p.shocks)[..., None]
    if p.profiles.size:
        courses = courses * p.profiles[:, [0, 1, 0, 1]] * p.profiles[:, [2, 2, 3, 3]]
    rates = np.einsum("cik,cjk,ctk->cijt", p.loadings[:, :3], p.loadings[:, 3:], courses)
    return rates.reshape(CHAINS, 6, STEPS)


def draw_data(model, p, random):
    rates, omega = rates_of(p), p.dispersion.repeat(2, 1)[..., None]
    counts = random.poisson(random.gamma(rates / omega, omega) if omega.any() else rates)
    return (counts.clip(max=1) if model.link == "binary" else counts).astype(float)


def statistics(p, y):
    shares = p.factors.sum(1) / (p.factors.sum((1, 2))[:, None] + 1e-9)
    values = {
        "first mode": p.loadings[:, 0, 0],
        "second mode": p.loadings[:, 4, 1],
        "sharpness of the second mode": (p.loadings[:, 3:] ** 2).sum((1, 2)),
        "factors": p.factors[:, -1].sum(1),
        "first factors": p.factors[:, 0].sum(1),
        "scale": p.scale[:, 0],
        "dispersion": p.dispersion[:, 2],
        "total": y.sum((1, 2)),
        "misfit": np.abs(y - rates_of(p))[:, OBSERVED].sum(1),
    }
    for phase in range(p.profiles.shape[1]):
        values[f"profile {phase}"] = (p.profiles[:, phase] * shares).sum(1)
    return {name: value.round(8) for name, value in values.items()}


def forward(model, centres=CENTRES):
    random = np.random.default_rng(1)
    parameters = draw_tensor_parameters(model, random, centres)
    return statistics(parameters, draw_data(model, parameters, random))


def failures(model, backend="fused"):
    random, rng = np.random.default_rng(0), Rng(0, torch.device("cpu"), backend=backend)
    steps, centres = OBSERVED.any(0), torch.tensor(CENTRES[: sum(model.seasons)])
    cells, missing = (
        Cells(*torch.tensor(np.array(mask.nonzero()))) for mask in (OBSERVED, ~OBSERVED & steps)
    )
    parameters = first = draw_tensor_parameters(model, random)
    for _ in range(SWEEPS):
        y = draw_data(model, parameters, random)
        values = torch.tensor(y[:, OBSERVED])
        data = Data((6, STEPS), cells, values, missing, torch.tensor(steps), modes=MODES)
        own = sampler.PGDSSampler(model, data, fused=rng.fused, centres=centres)
        state = own.sweep(Parameters(*map(torch.tensor, parameters)), rng)
        parameters = Parameters(*(field.numpy() for field in state))
    y = np.where(OBSERVED, y, draw_data(model, parameters, random))
    start, last = statistics(first, draw_data(model, first, random)), statistics(parameters, y)
    return differing(forward(model), last) + unmoved(start, last)


@pytest.fixture(autouse=True)
def _mild_prior_of_the_concentration(monkeypatch):
    monkeypatch.setattr(settings, "MEAN_CONCENTRATION", TAU)


@pytest.mark.parametrize(
    ("variant", "link", "seasons"),
    [("default", "count", SEASONS), ("stationary", "count", ()), ("varying", "binary", SEASONS)],
)
@pytest.mark.slow("[torch")
def test_sweeps_keep_the_joint_distribution(variant, link, seasons, backend):
    assert failures(replace(model_of(variant, link), seasons=seasons), backend) == []


def test_a_profile_that_ignores_its_exposure_is_caught(monkeypatch):
    right = profiles.sample_exposed_columns
    monkeypatch.setattr(
        profiles,
        "sample_exposed_columns",
        lambda n, old, seen, *rest: right(n, old, 0 * seen, *rest),
    )
    assert failures(replace(model_of(), seasons=SEASONS))


@pytest.mark.slow
def test_an_allocation_that_ignores_a_mode_is_caught(monkeypatch):
    right = sampler.products
    monkeypatch.setattr(
        sampler, "products", lambda loadings, positions: right(loadings, positions[:1])
    )
    assert failures(model_of())


def test_simulate_draws_tensors_from_the_prior():
    model = replace(model_of(), seasons=SEASONS)
    y, named = model.simulate(MODES, STEPS, samples=CHAINS, seed=0)
    assert y.shape == (CHAINS, *MODES, STEPS)
    columns = {name: one[:, None] if one.ndim == 1 else one for name, one in named.items()}
    drawn = settings.with_plain_defaults(columns | {"link_rate": columns["scale"]}, 3)
    simulated = statistics(Parameters(*(one.numpy() for one in drawn)), y.flatten(1, 2).numpy())
    assert differing(forward(model, np.ones(4)), simulated) == []


def commuting(steps):
    """Two flows between four and three places, which peak at different phases."""
    origins, ends = np.array([[8, 1, 1, 0.2], [0.2, 1, 2, 8]]), np.array([[1, 0.2, 6], [5, 2, 0.2]])
    phases = np.array([[3, 1, 0.3, 0.3, 0.4, 1], [0.3, 0.3, 1, 3, 1, 0.4]])
    rates = np.einsum("ki,kj,kt->ijt", origins, ends, phases[:, np.arange(steps) % 6])
    return rates, np.random.default_rng(0).poisson(rates).astype(float), phases


def test_a_seasonal_tensor_is_imputed_described_and_forecast():
    rates, y, phases = commuting(70)
    y[:, :, 20:23] = y[0, 2, 30:40] = np.nan
    fit = gt.PGDS(rank=2, seasons=(6,)).fit(
        y[..., :63], chains=2, warmup=250, draws=50, thin=1, seed=0
    )
    gaps = np.isnan(y[..., :63])
    error = np.abs(fit.impute().numpy() - rates[..., :63])[gaps].sum()
    assert error < 0.15 * rates[..., :63][gaps].sum()
    future = rates[..., 63:].reshape(12, 7)
    for means in (fit.forecast(7, seed=0).mean, fit.one_step(y[..., 63:]).mean):
        assert np.abs(means.numpy() - future).sum() < 0.15 * future.sum()
    order = fit.components().top_features[:, 0].argsort()
    np.testing.assert_allclose(fit.profiles()[0][:, order].T, phases, atol=0.25)
    assert fit.components(mode=1).top_features[order, 0].tolist() == [2, 0]


@pytest.mark.parametrize("link", ["count", "real"])
def test_sparse_dense_chunked_and_saved_fits_are_one(tmp_path, link):
    y, model = commuting(14)[1], gt.PGDS(rank=3, seasons=(6,), link=link)
    y[1, 1, 3] = np.nan
    dense = model.fit(y[..., :12], **SHORT)
    budget = dense._sampler.working_bytes
    sparse = model.fit(torch.tensor(y[..., :12]).to_sparse(), memory_budget=budget, **SHORT)
    assert torch.equal(sparse.impute().to_dense(), dense.impute())
    dense.save(tmp_path / "fit")
    later = [one.update(y[..., 12:], warmup=2) for one in (dense, gt.load(tmp_path / "fit"))]
    assert torch.equal(*(one.impute(quantiles=[0.1, 0.9]) for one in later))
    assert later[0].impute().shape == y.shape


def test_a_seasonal_tensor_of_format_2_opens_whole():
    """The file never changes. Beside it are the means of 20,000 paths from when it was new."""
    path = Path(__file__).parents[2] / "fixtures" / "format_2" / "pgds_tensor.safetensors"
    fit, expected = gt.load(path), load_file(path.with_stem("means"))["pgds_tensor"]
    state = {key: one for key, one in fit.state_dict().items() if key != "gputensor"}
    torch.testing.assert_close(state, load_file(path), atol=0, rtol=0)
    drawn = fit.forecast(3, samples=2000, seed=0).samples
    assert ((drawn.mean(0) - expected).abs() <= 5 * drawn.std(0) / 1800**0.5).all()


def test_a_sparse_tensor_far_too_large_to_be_dense_is_fitted():
    indices = torch.randint(5000, (4, 300), generator=torch.Generator().manual_seed(0))
    indices[3] %= 10
    shape = (5000, 5000, 5000, 10)
    y = torch.sparse_coo_tensor(indices, torch.ones(300), shape, check_invariants=True)
    fit = gt.PGDS(rank=2).fit(y, **SHORT)
    assert fit.components(mode=2).loadings.sum(0) == pytest.approx([1, 1])
    assert fit.impute().values().sum() == 300


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: gt.PGDS().fit(y - np.eye(12)[5] * 1000), r"y\[0, 0, 5\]: "),
        (lambda y: gt.PGDS(seasons=(24, 168)).fit(y), "hours in a week are 24, 7"),
        (lambda y: gt.PGDS().fit(y[:, :0]), r"not the shape \[4, 0, 12\]"),
        (lambda y: gt.PGDS().fit(y, **SHORT).update(y.swapaxes(0, 1)), r"\[4, 3, steps\]"),
        (lambda y: gt.PGDS().fit(y, **SHORT).components(mode=2), "mode must"),
        (lambda y: gt.PGDS(seasons=()).fit(y, **SHORT).profiles(), "no profiles"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gt.InputError, match=message):
        call(commuting(12)[1])
