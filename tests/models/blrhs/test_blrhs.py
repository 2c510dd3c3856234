import threading

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import tensorly
import torch
from agreement import assert_counts_follow
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gputensor as gt
from gputensor.kernels.random.rng import Rng
from gputensor.models.blrhs.noise import Noise, estimate_noise
from gputensor.models.execution import chunks
from gputensor.models.predictions import forecast
from gputensor.models.tensors.holdout import gap_modes


def planted(rank=3, shape=(14, 12, 10), mean=20.0):
    """Components of equal weight, so that none is too faint to find."""
    random = np.random.default_rng(0)
    rates = np.einsum("ri,rj,rk->ijk", *(random.dirichlet(np.ones(n), rank) for n in shape))
    rates *= mean / rates.mean()
    return rates, random.poisson(rates).astype(float)


RATES, Y = planted()
GAPS = np.random.default_rng(1).random(Y.shape) < 0.3
GAPPY = np.where(GAPS, np.nan, Y)
QUICK = {"epochs": 30, "restarts": 2, "seed": 0}


@pytest.mark.parametrize("rank", [1, 3, 5])
@pytest.mark.slow("5")
@pytest.mark.slow("[3")
def test_the_default_search_picks_a_planted_rank(rank):
    fit = gt.BLRHS().fit(planted(rank)[1], seed=0)
    table = pd.DataFrame(fit.candidates)
    assert fit.rank == rank
    assert table[table.chosen].elbo.tolist() == [table.elbo.max()]
    assert table[table.chosen].prior_strength.item() == fit.prior_strength


@pytest.mark.slow
def test_a_planted_structure_is_picked_among_candidates():
    random = np.random.default_rng(0)
    core = np.stack([np.eye(3), np.roll(np.eye(3), 1, 0)])  # as a CP tensor, of rank 6
    factors = (random.dirichlet(np.full(n, 0.5), rank) for n, rank in ((12, 2), (11, 3), (10, 3)))
    y = random.poisson(5000 * np.einsum("abc,ai,bj,ck->ijk", core, *factors))
    model = gt.BLRHS(candidates=[3, 6, (2, 2, 2), (2, 3, 3), (4, 5, 5)], prior_strength=100)
    assert model.fit(y, seed=0).rank == (2, 3, 3)


def test_held_out_cells_choose_the_rank_and_imputation_finds_the_rates():
    fit = gt.BLRHS(candidates=[1, 2, 3]).fit(GAPPY, seed=0)
    assert fit.rank == 3
    assert min(fit.candidates, key=lambda row: row.holdout_rmse).chosen
    filled = fit.impute().numpy()
    np.testing.assert_array_equal(filled[~GAPS], Y[~GAPS])
    # In Poisson standard deviations: 100 parameters from 1,200 cells allow about 0.3.
    assert np.sqrt(((filled - RATES) ** 2)[GAPS].sum() / RATES[GAPS].sum()) < 0.45
    assert torch.equal(fit.gaps().indices, torch.tensor(np.array(GAPS.nonzero())))


def test_stopping_early_beats_overfitting():
    noisy = np.random.default_rng(0).poisson(np.random.default_rng(1).gamma(4, RATES / 4))
    y, settings = np.where(GAPS, np.nan, noisy), {"rank": 40, "prior_strength": 300}
    early, late = (
        gt.BLRHS.paper(criterion=criterion, **settings).fit(y, restarts=1, epochs=800, seed=0)
        for criterion in ("holdout", "elbo")
    )
    errors = [np.square(fit.impute().numpy() - RATES)[GAPS].mean() for fit in (early, late)]
    assert early.converged
    assert early.epochs < 300
    assert errors[0] < 0.8 * errors[1]
    dispersed = gt.BLRHS(criterion="elbo", **settings).fit(y, restarts=1, seed=0)
    assert np.square(dispersed.impute().numpy() - RATES)[GAPS].mean() < 0.5 * errors[0]


@pytest.mark.parametrize("whole", [[], [2], [0], [1, 2]])
def test_held_out_cells_take_the_pattern_of_the_gaps(whole):
    shape = (30, 24, 6)
    random = np.random.default_rng(0)
    missing = random.random([1 if m in whole else n for m, n in enumerate(shape)]) < 0.3
    missing = missing | (random.random(shape) < 0.01)
    assert sorted(gap_modes(torch.tensor(np.flatnonzero(missing)), shape)) == whole
    y, model = np.where(missing, np.nan, 5.0), gt.BLRHS()
    data, _ = model._read(y, None, 0, model.fit(y[:2, :2], epochs=1)._data.options)
    held = np.zeros(shape, bool)
    folds = model._folds(data, 0.2, Rng(0, torch.device("cpu")))
    held.flat[folds[0].positions] = True
    if whole:
        every = torch.cat([fold.positions for fold in folds]).sort().values
        np.testing.assert_array_equal(every, np.flatnonzero(~missing))
    assert not (held & missing).any()
    assert 0.1 < held.sum() / (~missing).sum() < 0.3
    assert ((held | missing).all(tuple(whole)) >= held.any(tuple(whole))).all()


@pytest.mark.slow
def test_with_whole_slices_missing_the_default_search_also_narrows_a_mode():
    y = planted(6, (12, 9, 20), 50.0)[1]
    missing = np.random.default_rng(0).random((12, 9, 1)) < 0.2
    fit = gt.BLRHS(prior_strength=10).fit(
        np.where(missing, np.nan, y), modes=["station", "day", "hour"], epochs=40, seed=0
    )
    narrow = [row.rank for row in fit.candidates if isinstance(row.rank, gt.Structure)]
    assert dict(narrow[0].latent)["day_component"] == 3
    assert "day | day_component" in narrow[0].tables


def test_intervals_of_overdispersed_gaps_cover_at_their_level():
    rates = planted(2, (30, 20, 20), 200.0)[0]
    random = np.random.default_rng(2)
    truth, gaps = random.poisson(random.gamma(8, rates / 8)), random.random(rates.shape) < 0.3
    fit = gt.BLRHS(rank=2, prior_strength=10).fit(np.where(gaps, np.nan, truth), seed=0)
    low, high = fit.impute(quantiles=[0.05, 0.95]).numpy()
    assert ((low < truth) & (truth < high))[gaps & (rates > 50)].mean() == pytest.approx(
        0.9, abs=0.03
    )
    np.testing.assert_array_equal(low[~gaps], truth[~gaps])
    np.testing.assert_array_equal(fit.impute(quantiles=0.05), low)


@pytest.mark.parametrize("counts", [True, False])
def test_noise_is_recovered_from_its_own_draws(counts, rng):
    means = torch.logspace(0, 3, 40_000, dtype=torch.float64)
    values = Noise(counts, 1.5, 0.04).draw(means, rng)
    assert estimate_noise(values, means, counts)[1:] == pytest.approx((1.5, 0.04), rel=0.1)
    if counts:
        variance = (2.5 * means + 0.04 * means**2).numpy()
        chance = means.numpy() / variance
        assert_counts_follow(
            values, stats.nbinom(means.numpy() * chance / (1 - chance), chance).cdf
        )


def test_the_noise_of_nearly_poisson_counts_does_not_follow_a_devices_rounding():
    random = np.random.default_rng(0)
    for means in torch.from_numpy(random.gamma(2, 4, (12, 140))):
        values = torch.from_numpy(random.poisson(means)).double()
        rounded = means * (1 + 1e-13 * torch.from_numpy(random.normal(size=140)))
        one, other = (estimate_noise(values, each, True)[1:] for each in (means, rounded))
        assert one == pytest.approx(other, abs=2e-5)


def test_restarts_are_averaged_or_the_best_is_taken():
    average, best = (
        gt.BLRHS(rank=4, prior_strength=10, combine=combine).fit(Y, **QUICK)
        for combine in ("average", "best")
    )
    cps = [average.to_tensorly(restart=restart) for restart in range(2)]
    each = torch.stack([torch.einsum("r,ir,jr,kr->ijk", cp.weights, *cp.factors) for cp in cps])
    torch.testing.assert_close(average.reconstruct(), each.mean(0))
    torch.testing.assert_close(best.reconstruct(), each[average.elbo.argmax()])


@pytest.mark.parametrize(
    "model",
    [
        gt.BLRHS(rank=3, combine="best"),
        gt.BLRHS(rank=(2, 3, 2), combine="best"),
        gt.LeastSquares(rank=3),
        gt.LeastSquares(rank=(3, 3, 3)),
    ],
)
def test_tensorly_rebuilds_the_fit_and_keeps_its_own_backend(model):
    fit, seen = model.fit(Y, epochs=30, seed=0), []
    exported = fit.to_tensorly()
    thread = threading.Thread(target=lambda: seen.append(tensorly.get_backend()))
    thread.start(), thread.join()
    assert [tensorly.get_backend(), *seen] == ["numpy", "numpy"]
    assert type(exported).__name__ == ("CPTensor" if model.rank == 3 else "TuckerTensor")
    with tensorly.backend_context("pytorch"):
        torch.testing.assert_close(exported.to_tensor().clamp(min=0), fit.reconstruct())


def test_conditional_tables_follow_from_the_joint_table():
    fit = gt.BLRHS(rank=3, prior_strength=10).fit(Y, modes=["site", "weekday", "hour"], **QUICK)
    tables = fit.tables()
    assert list(tables) == ["component", *(f"{mode} | component" for mode in fit.modes)]
    joint = torch.einsum("r,sr,dr,hr->sdhr", *tables.values())
    by_component = joint.sum(0) / joint.sum((0, 1, 2))
    torch.testing.assert_close(fit.conditional("weekday, hour | component"), by_component)
    by_site = joint.sum((1, 2)).T / joint.sum((1, 2, 3))
    torch.testing.assert_close(fit.conditional("component | site"), by_site)
    torch.testing.assert_close(fit.conditional("hour, site"), joint.sum((1, 3)).T)


@pytest.mark.parametrize("scale", [None, 100])
def test_continuous_data(scale):
    truth = RATES / (1 if scale is None else 10)
    fit = gt.BLRHS(rank=3, link="real", scale=scale).fit(np.where(GAPS, np.nan, truth), seed=0)
    filled = fit.impute().numpy()
    assert fit.elbo_comparable == (scale is not None)
    np.testing.assert_array_equal(filled[~GAPS], truth[~GAPS])
    assert np.abs(filled - truth)[GAPS].mean() < 0.05 * truth.mean()
    assert (fit.forecast(2, samples=9, seed=0).samples.frac() > 0).any()


def test_flooring_is_the_fit_of_the_floored_counts():
    floored = gt.BLRHS(rank=2, link="real", scale=100).fit(
        (Y / 100 + 0.004 * GAPS).astype(np.float32), **QUICK
    )
    torch.testing.assert_close(floored.elbo, gt.BLRHS(rank=2).fit(Y, **QUICK).elbo)


@given(st.lists(st.integers(1, 4), max_size=3), st.integers(0, 63), st.integers(0, 30))
def test_folding_puts_each_step_at_its_phases_and_unfolds(seasons, start, extra):
    cycle = int(np.prod(seasons))
    y, start = torch.arange(2.0 * (cycle + extra), dtype=torch.float64).view(2, -1), start % cycle
    folded = gt.fold(y, seasons, start=start)
    phases = np.unravel_index(start + np.arange(y.shape[1]), folded.shape[1:], order="F")
    assert torch.equal(folded[(slice(None), *phases)], y)
    assert folded.isnan().sum() == folded.numel() - y.numel() < 4 * cycle
    assert torch.equal(gt.unfold(folded, seasons, start=start, steps=y.shape[1]), y)


def seasonal(cycles, change=0.0, series=30):
    """Days of six steps and weeks of four days; each week has one level for all series."""
    random = np.random.default_rng(0)
    week = np.outer([1, 1, 1.2, 0.4], [0.2, 1, 2, 1, 2, 0.5]).ravel()
    levels = np.exp(change * random.normal(size=cycles))
    rates = random.uniform(30, 90, (series, 1)) * np.outer(levels, week).ravel()
    return rates, random.poisson(random.gamma(30, rates / 30)).astype(float)


@pytest.mark.parametrize("model", [gt.BLRHS, gt.LeastSquares])
@pytest.mark.parametrize("rank", [1, (1, 1, 1, 1)])
def test_a_forecast_continues_the_season_from_a_partial_cycle(model, rank):
    rates, y = seasonal(9)
    fit = model(rank=rank, seasons=(6, 4)).fit(y[:, 5:-31], start=5, seed=0)
    np.testing.assert_allclose(
        fit.forecast(31, samples=4000, seed=0).mean, rates[:, -31:], rtol=0.1
    )


def test_without_smoothing_the_mean_repeats_the_last_fitted_cycle(backend):
    fit = gt.BLRHS(rank=1, seasons=(6, 4)).fit(seasonal(6, 0.2, 3)[1], seed=0, backend=backend)
    paths = fit.forecast(48, samples=10_000, smoothing=1, seed=0)
    errors = (paths.mean - fit.reconstruct()[:, -24:].repeat(1, 2)) / paths.samples.std(0)
    assert errors.abs().max() < 5 / 100
    totals = paths.samples.sum(1).view(-1, 2, 24).sum(2)
    assert totals[:, 1].var() / totals[:, 0].var() == pytest.approx(2, rel=0.15)  # a random walk


def test_paths_spread_with_overdispersion_and_with_change_between_cycles():
    rates, y = seasonal(50, 0.15)
    fit = gt.BLRHS(rank=1, seasons=(6, 4), prior_strength=10).fit(y, seed=0)
    paths = fit.forecast(24, samples=4000, smoothing=0, seed=0).samples
    weeks = rates.reshape(30, 50, 24).sum((0, 2))
    assert paths.sum((1, 2)).std() == pytest.approx(weeks.std(), rel=0.2)
    cell = y[:, 2::24]
    assert (paths[..., 2].std(0) / torch.tensor(cell.std(1))).mean() == pytest.approx(1, rel=0.1)
    assert (paths.frac() == 0).all()


def test_fused_paths_do_not_depend_on_chunks(monkeypatch):
    fit = gt.BLRHS(rank=2, seasons=(6, 4)).fit(seasonal(3, 0.1, 5)[1], **QUICK)
    whole = fit.forecast(30, samples=11, seed=1).samples
    monkeypatch.setattr(chunks, "CHUNK_CELLS", 1200)
    monkeypatch.setattr(forecast, "KEPT_CELLS", 0)
    assert torch.equal(fit.forecast(30, samples=11, seed=1).samples, whole)


def test_least_squares_reaches_the_singular_value_decomposition_and_fills_gaps():
    matrix = Y.reshape(14, -1)
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    best = (left[:, :2] * sizes[:2] @ right[:2]).clip(0)
    for rank in (2, (2, 2)):
        np.testing.assert_allclose(
            gt.LeastSquares(rank=rank).fit(matrix).reconstruct(), best, atol=1e-3
        )
    for rank in (3, (3, 3, 3)):
        model = gt.LeastSquares(rank=rank, link="real")
        filled = model.fit(np.where(GAPS, np.nan, RATES), epochs=500, seed=0).impute().numpy()
        assert np.abs(filled - RATES)[GAPS].mean() < 0.01 * RATES.mean()


def with_slices(value):
    y = Y.copy()
    y[3] = y[:, :, -1] = value
    return y


@pytest.mark.parametrize(
    ("y", "settings"),
    [
        (with_slices(0), {"rank": 3}),
        (with_slices(np.nan), {"rank": (2, 2, 2)}),
        (GAPPY[:2, :3, :1], {"rank": 30}),
        (GAPPY[:2, :3, :4], {"rank": (5, 7, 2)}),
        (GAPPY, {"rank": 6, "prior_strength": 1e-30}),
        (Y * 1e-6, {"rank": 6, "link": "real"}),
        (Y * 1e11, {"rank": 2}),
        ([[0, np.nan], [0, 1]], {}),
        ([7], {}),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_awkward_data_give_finite_results(y, settings, dtype):
    fits = [gt.BLRHS(**settings).fit(y, dtype=dtype, **QUICK)]
    if set(settings) == {"rank"}:
        fits.append(gt.LeastSquares(**settings).fit(y, dtype=dtype, epochs=5, seed=0))
    for fit in fits:
        results = fit.impute(), fit.impute(quantiles=[0.1, 0.9]), fit.reconstruct()
        for result in (*results, fit.forecast(2, samples=3, seed=0).samples):
            assert result.isfinite().all()
            assert result.dtype == dtype


@pytest.mark.parametrize("strength", [1e-3, 100.0])
def test_a_wholly_missing_slice_gets_the_mean_of_the_others(strength):
    y = np.random.default_rng(0).poisson(2, (6, 5, 8)).astype(float)
    y[:, 3] = np.nan
    filled = gt.BLRHS(rank=1, prior_strength=strength).fit(y, seed=0).impute()
    assert filled[:, 3].mean() == pytest.approx(np.nanmean(y), rel=0.05)


def test_a_wholly_missing_cycle_follows_its_neighbours():
    rates = np.outer([500, 800], np.linspace(1, 4, 140))
    y = np.random.default_rng(0).poisson(rates).astype(float)
    y[:, 112:119] = y[:, 133:] = np.nan
    fit = gt.BLRHS(rank=1, seasons=(7,), prior_strength=10).fit(y, seed=0)
    np.testing.assert_allclose(fit.impute()[:, 112:119], rates[:, 112:119], rtol=0.05)
    later = rates[:, 133:] + rates[:, 7:8] - rates[:, :1]
    np.testing.assert_allclose(fit.forecast(7, seed=0).mean, later, rtol=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_the_chosen_prior_does_not_swamp_a_small_series(seed):
    random, means = np.random.default_rng(0), np.array([[0.2, 1, 5, 1000, 2000]]).T
    y = random.poisson(means * random.gamma(5, 0.2, (5, 140))).astype(float)
    y[0, 50] = np.nan
    assert gt.BLRHS(rank=1, seasons=(7,)).fit(y, seed=seed).gaps().mean < 1


def test_a_saturated_fit_does_not_count_its_noise_four_times():
    y = np.random.default_rng(0).poisson(100, 60)
    paths = gt.BLRHS(rank=1).fit(y, seed=0).forecast(1, samples=4000, seed=0).samples
    assert 10 < paths.std() < 16  # once as noise, and once as change: √200


def structure(*tables):
    return gt.Structure(latent={"r": 2}, tables=tables)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gt.BLRHS().fit(np.zeros((3, 4))), "every value of y is zero or missing"),
        (lambda: gt.BLRHS().fit(scipy.sparse.csr_array((3, 4))), "every value of y is zero"),
        (lambda: gt.BLRHS(link="real", scale=1e-9).fit(Y), "rounded down"),
        (lambda: gt.BLRHS(rank=(2, 2)).fit(Y), "has 2 parts, but the tensor has 3 modes"),
        (
            lambda: gt.BLRHS(seasons=(24, 7)).fit(np.ones(167)),
            "less than one cycle of 24 × 7 = 168",
        ),
        (lambda: gt.BLRHS(seasons=(365.25,)), "whole number"),
        (lambda: gt.BLRHS().fit(Y, start=2), "needs seasons"),
        (lambda: gt.BLRHS().fit(np.where(GAPS, 0.5, Y)), r"y\[0, 0, 2\]: .* use the link 'real'"),
        (lambda: gt.BLRHS().fit(torch.tensor([[0, 1], [0, -2]]).to_sparse()), "series 1, step 1"),
        (lambda: gt.BLRHS().fit("no.npy"), "cannot read no.npy"),
        (lambda: gt.BLRHS().fit(np.ones((2, 0))), r"not the shape \[2, 0\]"),
        (lambda: gt.BLRHS().fit(Y, modes=["a", "b"]), "2 names"),
        (lambda: gt.BLRHS().fit(Y, modes=["a", "b", "a"]), "'a' twice"),
        (lambda: gt.BLRHS().fit(Y, modes=["a", "b", "component"]), "kept for a latent"),
        (lambda: gt.BLRHS(rank=10**12).fit(Y), "TB.*lower rank"),
        (lambda: gt.BLRHS(rank=2, candidates=[3]), "not both"),
        (lambda: gt.BLRHS(rank=2.5), "rank must be"),
        (lambda: gt.BLRHS(prior_strength=[1, 0]), "prior_strength must lie"),
        (lambda: gt.BLRHS(scale=10), "needs link='real'"),
        (lambda: structure("r | a", "a | r"), "a cycle"),
        (lambda: structure("a | r"), "the distribution of 'r'"),
        (lambda: structure("r", "a | r", "a"), "'a' twice"),
        (lambda: structure("r", "a | r | b"), "is written"),
        (lambda: gt.BLRHS(rank=structure("r", "mode0 | r")).fit(Y), "'mode1' has no table"),
        (lambda: gt.BLRHS(rank=structure("r", "mode0, a | r")).fit([1]), "'a' is neither"),
        (lambda: gt.BLRHS(rank=1).fit(Y, **QUICK).conditional("hour"), "not 'hour'"),
        (lambda: gt.LeastSquares().fit(torch.tensor(Y).to_sparse()), "needs a dense tensor"),
        (lambda: gt.unfold(Y, (24, 7)), r"\[..., 24, 7, cycles\]"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gt.InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("model", "convert"),
    [
        (gt.BLRHS(seasons=(4,), link="real", scale=2.0), torch.tensor),
        (gt.BLRHS(candidates=[structure("r", "mode0, mode1 | r"), (2, 2)]), scipy.sparse.csr_array),
        (gt.LeastSquares(rank=(2, 2, 2), seasons=(4,)), np.array),
    ],
)
def test_a_fit_is_saved_whole_and_leaves_its_input_alone(tmp_path, model, convert):
    y, before = convert(GAPPY[0]), (torch.get_rng_state(), np.random.get_state()[1].copy())
    fit = model.fit(y, epochs=10, seed=0)
    np.testing.assert_array_equal(y.toarray() if scipy.sparse.issparse(y) else y, GAPPY[0])
    fit.save(tmp_path / "fit")
    y *= 0  # the fit must not look at the caller's array again
    loaded = gt.load(tmp_path / "fit")
    assert (loaded.model, loaded.rank, loaded.modes) == (model, fit.rank, fit.modes)
    torch.testing.assert_close(loaded.impute(quantiles=[0.9]), fit.impute(quantiles=[0.9]))
    assert torch.equal(loaded.forecast(2, samples=9).samples, fit.forecast(2, samples=9).samples)
    if isinstance(model, gt.BLRHS):
        assert loaded.candidates == fit.candidates
        torch.testing.assert_close(loaded.tables(), fit.tables())
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()


def test_the_noise_of_huge_counts_is_the_likeliest():
    random = np.random.default_rng(1)
    means = random.gamma(2, 1e7, 5000)
    values = random.poisson(means * random.gamma(100, 0.01, 5000))

    def log_likelihood(linear, quadratic):
        odds = linear + quadratic * means
        return stats.nbinom.logpmf(values, means / odds, 1 / (1 + odds)).sum()

    found = estimate_noise(torch.from_numpy(values).double(), torch.from_numpy(means), True)
    best = max(log_likelihood(0, one) for one in np.linspace(0.008, 0.012, 41))
    assert log_likelihood(*found[1:]) > best - 0.1
