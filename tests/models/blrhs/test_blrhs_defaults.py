"""What BLRHS adds to the paper: each on data that the paper's form gets wrong."""

import logging

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy import signal

import gputensor as gt
from gputensor.models.tensors import readers

QUICK = {"restarts": 2, "seed": 0}


def planted(random, rank, shape, mean):
    rates = np.einsum("ri,rj,rk->ijk", *(random.dirichlet(np.ones(n), rank) for n in shape))
    return rates * mean / rates.mean()


@pytest.mark.parametrize("share", [0.3, 0.6])
def test_sparse_counts_are_imputed_without_bias(share):
    random = np.random.default_rng(0)
    rates = random.gamma(0.7, 0.25, (300, 3)) @ random.gamma(2, 0.5, (3, 40))
    y, gaps = random.poisson(rates), random.random(rates.shape) < share

    def ratio(model):
        filled = model.fit(np.where(gaps, np.nan, y), epochs=300, **QUICK).impute().numpy()
        return filled[gaps].sum() / rates[gaps].sum()

    assert ratio(gt.BLRHS(rank=3)) == pytest.approx(1, abs=0.05)
    if share > 0.5:
        assert ratio(gt.BLRHS.paper(rank=3, prior_strength=1, criterion="elbo")) < 0.95


def test_the_dispersion_is_recovered():
    random = np.random.default_rng(0)
    rates = planted(random, 2, (20, 15, 12), 8)
    fit = gt.BLRHS(rank=2).fit(random.poisson(random.gamma(rates / 3, 3)), **QUICK)
    assert fit.dispersion == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("distribution", ["linear", "quadratic"])
@pytest.mark.slow("linear")
def test_on_overdispersed_counts_the_rank_stops_rising(distribution):
    random = np.random.default_rng(0)
    rates = planted(random, 3, (14, 12, 10), 20)
    shapes = rates / 4 if distribution == "linear" else 8
    y = random.poisson(random.gamma(shapes, rates / shapes))
    assert gt.BLRHS().fit(y, **QUICK).rank in ((3,) if distribution == "linear" else (3, 4, 5))
    assert gt.BLRHS.paper(candidates=[3, 12], prior_strength=100).fit(y, **QUICK).rank == 12


def test_small_means_beside_noisy_large_ones_are_not_raised(caplog):
    random, day = np.random.default_rng(0), np.array([2, 4, 300, 900, 2000, 600.0])
    y = random.poisson(random.gamma(6, np.tile(day, (4, 60)) / 6))
    fit = gt.BLRHS(rank=1, seasons=(6,)).fit(y, **QUICK)
    assert fit.dispersion == 0
    np.testing.assert_allclose(fit.reconstruct().view(-1, 6).mean(0), day, rtol=0.15)
    with caplog.at_level(logging.WARNING, "gputensor"):
        gt.BLRHS(rank=1, seasons=(6,), likelihood="negative_binomial").fit(y, **QUICK)
    assert "use likelihood='poisson'" in caplog.text


@pytest.mark.parametrize("pattern", ["weekday", "drift"])
def test_a_missing_day_follows_its_weekday_or_its_neighbours(pattern):
    """Each station has its own course, so nothing but the order of the days can tell."""
    random, days = np.random.default_rng(0), np.arange(42)
    courses = 1.3 + np.sin(days / 4 + random.uniform(0, 6, (4, 1)))
    if pattern == "weekday":
        courses = random.uniform(0.3, 2, (4, 7))[:, days % 7]
    rates = courses[..., None] * random.gamma(3, 10, (4, 1, 8))
    gaps = np.broadcast_to(random.random((4, 42, 1)) < 0.2, rates.shape)
    y, errors = np.where(gaps, np.nan, random.poisson(rates)), []
    for smooth in (True, False):
        model = gt.BLRHS(rank=4, smooth=smooth, prior_strength=20, criterion="elbo")
        errors.append(np.abs(model.fit(y, **QUICK).impute().numpy() - rates)[gaps].mean())
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize("memory", [0, 0.9])
def test_a_gap_follows_the_residuals_beside_it_only_if_they_last(tmp_path, memory):
    random = np.random.default_rng(0)
    noise = signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], random.normal(size=(40, 300)))
    rates, gaps = 100 * np.exp(0.3 * noise), random.random(noise.shape) < 0.2
    gt.BLRHS(rank=1).fit(np.where(gaps, np.nan, random.poisson(rates)), **QUICK).save(
        tmp_path / "f"
    )
    fit = gt.load(tmp_path / "f")
    filled, plain = (
        np.abs(one.numpy() - rates)[gaps].mean() for one in (fit.impute(), fit.reconstruct())
    )
    assert filled < 0.6 * plain if memory else filled == pytest.approx(plain, rel=0.005)


def growing(steps):
    random = np.random.default_rng(0)
    week = np.array([1, 1, 1, 1, 2, 3, 1.0])[np.arange(steps) % 7]
    rates = np.outer(random.uniform(20, 60, 12), week * (1 + np.arange(steps) / 70))
    return rates, random.poisson(rates).astype(float)


@pytest.mark.parametrize("rank", [1, (1, 1, 1)])
def test_a_forecast_follows_a_trend(rank):
    rates, y = growing(178)
    for dynamic, share in ((True, 1), (False, 0.9)):
        fit = gt.BLRHS(rank=rank, seasons=(7,), dynamic=dynamic).fit(y[:, :150], **QUICK)
        last_week = fit.forecast(28, seed=0).mean[:, -7:].sum() / rates[:, -7:].sum()
        assert last_week == pytest.approx(share, abs=0.03)


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_updates_equal_a_new_fit_closely(tmp_path, convert):
    y, model = growing(120)[1], gt.BLRHS(rank=1, seasons=(7,))
    y[2, 110] = np.nan
    model.fit(convert(y[:, :88]), start=3, **QUICK).save(tmp_path / "fit")
    updated = gt.load(tmp_path / "fit").update(convert(y[:, 88:89])).update(y[:, 89:])
    fresh = model.fit(y, start=3, **QUICK)
    assert updated.steps == 120
    torch.testing.assert_close(updated.impute().to_dense(), fresh.impute(), rtol=0.03, atol=0)
    means = (fit.forecast(7, seed=0).mean for fit in (updated, fresh))
    torch.testing.assert_close(*means, rtol=0.05, atol=0)


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (np.ones((6, 2, 2)), r"\[12, steps\] to go on, not \[6, 2, 2\]"),
        (np.ones((12, 0)), "to go on"),
        (1 - 2 * np.eye(12)[:, 3:5], "series 3, step 0"),
    ],
)
def test_a_bad_continuation_is_refused(later, message):
    with pytest.raises(gt.InputError, match=message):
        gt.BLRHS(rank=1).fit(growing(9)[1], epochs=2).update(later)


@pytest.mark.parametrize("way", ["sparse", "mapped"])
def test_three_stochastic_epochs_do_more_than_ten_full_ones(tmp_path, way):
    random = np.random.default_rng(0)
    rates = planted(random, 4, (64, 60, 60), 2)
    y = np.where(random.random(rates.shape) < 0.02, np.nan, random.poisson(rates))
    np.save(tmp_path / "y.npy", y)
    given, run = torch.tensor(y).to_sparse(), {"restarts": 1, "seed": 0}
    if way == "mapped":
        given, run["memory_budget"] = tmp_path / "y.npy", 2**18

    def error(**epochs):
        fit = gt.BLRHS(rank=4, criterion="elbo").fit(given, **epochs, **run)
        return np.abs(fit.reconstruct().numpy() - rates).mean()

    assert error(epochs=3, stochastic_epochs=3) < 0.7 * error(epochs=10)


def test_a_sparse_tensor_is_folded_in_chunks_as_it_is_whole(monkeypatch):
    monkeypatch.setattr(readers, "CHUNK_CELLS", 17)
    y = np.random.default_rng(0).poisson(0.8, (3, 4, 20)).astype(float)
    model, run = gt.BLRHS(rank=2, seasons=(3, 2)), {"start": 2, "epochs": 5, **QUICK}
    sparse = model.fit(torch.tensor(y).to_sparse(), **run)
    torch.testing.assert_close(sparse.elbo, model.fit(y, **run).elbo)
    np.testing.assert_array_equal(sparse.impute().to_dense(), y)
