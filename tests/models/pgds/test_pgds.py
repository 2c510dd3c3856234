import numpy as np
import pytest
import scipy.sparse
import torch
from agreement import assert_counts_follow, assert_uniform
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import gputensor as gt
from gputensor.models.execution import chunks
from gputensor.models.pgds.components import pair_off
from gputensor.models.pgds.moves.conditionals import steady_exposure
from gputensor.models.pgds.starts import clear_rank
from gputensor.models.predictions import forecast

Y = np.random.default_rng(0).poisson(1.5, (6, 8)).astype(float)
Y[1, 2] = Y[4, 7] = Y[:, 5] = np.nan
SHORT = {"chains": 2, "warmup": 5, "draws": 4, "thin": 1, "seed": 0}

# Three components with ten series each, and a cycle 0 → 1 → 2 → 0 that its transpose would reverse.
LOADINGS = np.kron(np.eye(3), np.linspace(1, 3, 10)[:, None] / 20)
TRANSITION = 0.1 * np.eye(3) + 0.9 * np.roll(np.eye(3), 1, 0)


def planted_data(scale=3.0):
    random, factors = np.random.default_rng(0), [np.array([300.0, 1.0, 1.0])]
    while len(factors) < 40:
        factors.append(random.gamma(TRANSITION @ factors[-1]))
    rates = scale * LOADINGS @ np.array(factors).T
    return rates, random.poisson(rates).astype(float)


@pytest.fixture(scope="module")
def planted():
    rates, y = planted_data()
    y[np.random.default_rng(1).random(y.shape) < 0.1] = np.nan
    model = gt.PGDS.paper(rank=3, mass=3.0)
    return rates, y, model.fit(y, chains=2, warmup=600, draws=40, thin=5, seed=0)


@pytest.mark.slow
def test_planted_loadings_and_transitions_are_recovered(planted):
    """One chain's means are off by about 0.005 by chance, so the test pools many."""
    fit = planted[2].model.fit(planted[1], chains=64, warmup=600, draws=100, thin=5, seed=0)
    by_chain = []
    for found in (fit.components(chain=chain) for chain in range(64)):
        order = (LOADINGS.T @ found.loadings.numpy()).argmax(1)
        by_chain.append((found.loadings[:, order], found.transition[order][:, order]))
    loadings, transition = (torch.stack(one).mean(0) for one in zip(*by_chain, strict=True))
    np.testing.assert_allclose(loadings, LOADINGS, atol=0.01)
    np.testing.assert_allclose(transition, TRANSITION, atol=0.12)

    found = planted[2].components(top=4)
    order = (LOADINGS.T @ found.loadings.numpy()).argmax(1)
    assert found.top_features[order].tolist() == [[9, 8, 7, 6], [19, 18, 17, 16], [29, 28, 27, 26]]
    totals = (LOADINGS > 0).T @ planted[0]
    assert np.corrcoef(found.time_courses[:, order].T.flatten(), totals.ravel())[0, 1] > 0.98
    # A component may take a little of its neighbour's series, so only the blocks' shares are known.
    blocks = (LOADINGS > 0).T @ (found.loadings @ found.shares).numpy()
    np.testing.assert_allclose(blocks, totals.sum(1) / totals.sum(), atol=0.01)
    assert (found.weights.diff() <= 0).all()
    assert 2 < planted[2].means["scale"].mean() < 8  # the truth is 3, and chains start from 300
    assert planted[2].effective_rank == pytest.approx(3, abs=0.05)


def test_components_are_matched_across_chains(planted):
    fit = planted[2]
    matching, first = fit.match_components(chain=0), fit.components(chain=0)
    assert torch.equal(matching.labels[0], first.labels)
    # How near two short chains come is chance, so the planted blocks say which components belong.
    found = fit.means["loadings"].numpy()
    matched = np.take_along_axis(found, matching.labels.numpy()[:, None], 2)
    blocks = (LOADINGS.T @ matched).argmax(1)
    assert sorted(blocks[0]) == [0, 1, 2]
    np.testing.assert_array_equal(blocks[1], blocks[0])
    units = matched / np.linalg.norm(matched, axis=1, keepdims=True)
    np.testing.assert_allclose(matching.similarity, (units * units[0]).sum(1), rtol=1e-12)


@given(st.permutations(range(5)))
def test_matching_undoes_a_permutation(order):
    reference = torch.rand(9, 5, generator=torch.Generator().manual_seed(0))
    labels, _ = pair_off(reference, reference[None, :, order])
    assert labels[0].tolist() == np.argsort(order).tolist()


def test_imputed_cells_are_close_to_the_true_rates(planted):
    rates, y, fit = planted
    filled, gaps = fit.impute().numpy(), np.isnan(y)
    np.testing.assert_array_equal(filled[~gaps], y[~gaps])
    # In Poisson standard deviations. Nine other series and forty steps allow √(1/9 + 1/40) = 0.37.
    assert np.sqrt(((filled - rates) ** 2)[gaps].sum() / rates[gaps].sum()) < 0.45


@pytest.mark.slow
def test_spare_components_are_switched_off():
    fit = gt.PGDS(rank=10).fit(planted_data(0.3)[1], chains=2, warmup=400, draws=9, seed=0)
    assert fit.effective_rank == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("rank", [1, 2, 5])
def test_a_clear_rank_is_found_and_an_unclear_one_is_not(rank):
    random = np.random.default_rng(rank)
    rates = random.gamma(1, 1, (40, rank)) @ random.gamma(1, 3, (rank, 70))
    y = random.poisson(rates).astype(float)
    assert clear_rank(torch.tensor(y)) == rank
    y[random.random(y.shape) < 0.1] = y[:, 5] = np.nan
    fit = gt.PGDS().fit(y, **SHORT)
    assert (fit.components().shares > 0.01).sum() == rank
    restless = rates * random.lognormal(0, np.linspace(0.1, 1, 40)[:, None], rates.shape)
    assert clear_rank(torch.tensor(random.poisson(restless)).double()) is None


def test_the_negative_binomial_log_likelihood_is_that_of_the_draws():
    fit = gt.PGDS(rank=3).fit(Y, keep=["loadings", "factors", "shocks", "dispersion"], **SHORT)
    d = {name: values.numpy() for name, values in fit.draws.items()}
    rates = np.einsum(
        "cd,cdt,cdvk,cdtk->cdvt", d["scale"], d["shocks"], d["loadings"], d["factors"]
    )
    omega = d["dispersion"][..., None]
    logs = stats.nbinom.logpmf(Y, rates / omega, 1 / (1 + omega))
    np.testing.assert_allclose(d["log_likelihood"], np.nansum(logs, (2, 3)))
    distributions = stats.nbinom(rates[..., 1, 2] / omega[..., 1, 0], 1 / (1 + omega[..., 1, 0]))
    found = float(fit.impute(quantiles=0.8)[1, 2])
    assert distributions.cdf(found - 1).mean() - 0.06 < 0.8 < distributions.cdf(found).mean() + 0.06


@pytest.mark.parametrize("link", ["count", "binary"])
def test_the_next_steps_distribution_has_the_moments_of_the_paths(link):
    y = 4 * Y if link == "count" else Y.clip(max=1)
    fit = gt.PGDS(rank=3, link=link).fit(y, **SHORT)
    distribution, paths = fit.one_step(), fit.forecast(1, samples=80_000, seed=0).samples
    np.testing.assert_allclose(distribution.mean, paths.mean(0), rtol=0.03)
    np.testing.assert_allclose(distribution.variance, paths.var(0), rtol=0.1)
    np.testing.assert_allclose(fit.one_step(y).log_prob(y), fit.log_prob(y))


def test_one_step_distributions_follow_a_continuation_as_the_true_model_does():
    """The filter sees counts only, where the true model knows the last step's factors."""
    rates, y = planted_data()
    early = gt.PGDS.paper(rank=3, mass=3.0).fit(y[:, :28], chains=2, warmup=200, draws=8, seed=0)
    factors = (LOADINGS > 0).T @ rates[:, 27:-1] / 3
    shapes, scales = (TRANSITION @ factors).repeat(10, 0), 3 * LOADINGS.sum(1, keepdims=True)
    best = stats.nbinom.logpmf(y[:, 28:], shapes, 1 / (1 + scales)).mean()
    assert best - 0.1 < early.log_prob(y[:, 28:]).mean() < best + 0.02


@pytest.mark.parametrize("link", ["count", "binary", "real"])
def test_the_log_likelihood_and_the_imputed_means_are_those_of_the_draws(link, backend):
    y = {"count": Y, "binary": Y.clip(max=1), "real": Y * 0.37}[link]
    model = gt.PGDS.paper(rank=3, link=link)
    fit = model.fit(y, keep=["loadings", "factors"], backend=backend, **SHORT)
    d = {name: values.numpy() for name, values in fit.draws.items()}
    rates = np.einsum("cd,cdvk,cdtk->cdvt", d["scale"], d["loadings"], d["factors"])
    if link == "real":
        units = np.nanmean(np.where(y > 0, y, np.nan), 1, keepdims=True)
        c, n = d["link_rate"][..., None, None] / units, np.arange(1, 200).reshape(-1, 1, 1, 1, 1)
        density = (stats.poisson(rates).pmf(n) * stats.gamma(n, scale=1 / c).pdf(y)).sum(0)
        means, logs = rates / c, np.log(np.where(y == 0, np.exp(-rates), density))
    else:
        distribution = (
            stats.poisson(rates) if link == "count" else stats.bernoulli(1 - np.exp(-rates))
        )
        means, logs = distribution.mean(), distribution.logpmf(y)
    np.testing.assert_allclose(d["log_likelihood"], np.nansum(logs, (2, 3)))
    np.testing.assert_allclose(fit.impute(), np.where(np.isnan(y), means.mean((0, 1)), y))


@pytest.mark.parametrize("link", ["count", "binary", "real"])
def test_paths_follow_the_closed_form_of_one_component(link, backend):
    """With K = 1 the next total is negative binomial, and its series are a multinomial split."""
    y = Y.clip(max=1) if link == "binary" else Y
    fit = gt.PGDS.paper(rank=1, link=link, concentration=0.7).fit(
        y, backend=backend, snapshots=1, **SHORT | {"chains": 1}
    )
    state = {name: field[0].numpy() for name, field in fit._states().items()}
    paths = fit.forecast(2, samples=20_000, seed=0).samples.numpy()
    shape, scales = 0.7 * state["factors"][-1, 0], state["scale"] * state["loadings"][:, 0] / 0.7
    first, total = (stats.nbinom(shape, 1 / (1 + one)) for one in (scales[0], scales.sum()))
    if link == "count":
        assert_counts_follow(paths[:, 0, 0], first.cdf)
        assert_counts_follow(paths[..., 0].sum(1), total.cdf)
        covariance = np.cov(paths.sum(1).T)[0, 1]
        assert covariance == pytest.approx(shape * scales.sum() ** 2, rel=0.1)
    elif link == "binary":
        assert_counts_follow(paths[..., 0].max(1), stats.bernoulli(total.sf(0)).cdf)
    else:
        units = np.nanmean(np.where(y > 0, y, np.nan), 1)
        sums, n = (paths[:2000, :, 0] / units).sum(1), np.arange(1, total.isf(1e-9))[:, None]
        cdf = (total.pmf(n) * special.gammainc(n, sums[sums > 0] * state["link_rate"])).sum(0)
        assert_uniform(cdf / total.sf(0))


def test_forecast_means_follow_the_transition_matrix(planted):
    fit = planted[2]
    states = fit._states()
    paths, factors = fit.forecast(3, samples=6400, seed=0), states["factors"][:, -1, :, None]
    for step in range(3):
        factors = states["transition"] @ factors
        expected = (states["scale"] * (states["loadings"] @ factors)[..., 0]).mean(0)
        errors = (paths.mean[:, step] - expected) / paths.samples[..., step].std(0) * 80
        assert errors.abs().max() < 5


def test_fused_paths_do_not_depend_on_chunks(monkeypatch):
    fit = gt.PGDS(rank=2).fit(Y, **SHORT)
    whole = fit.forecast(3, samples=21, seed=1).samples
    monkeypatch.setattr(chunks, "CHUNK_CELLS", 150)
    monkeypatch.setattr(forecast, "KEPT_CELLS", 0)
    assert torch.equal(fit.forecast(3, samples=21, seed=1).samples, whole)
    assert whole.shape == (21, 6, 3)
    assert fit.forecast(3, samples=1).shape == (1, 6, 3)


def test_a_varying_scale_is_borrowed_for_missing_and_future_steps():
    y = np.random.default_rng(0).poisson(np.where(np.arange(40) < 20, 5, 200), (20, 40))
    fit = gt.PGDS(rank=2, stationary=False, concentration=50.0).fit(
        y, missing_steps=[8, 30, -1], chains=2, warmup=200, draws=20, thin=2, seed=0
    )
    np.testing.assert_allclose(fit.impute().mean(0)[[8, 30, 39]], [5, 200, 200], rtol=0.2)
    assert fit.forecast(2, seed=0).mean.mean() == pytest.approx(200, rel=0.2)


def test_the_real_link_does_not_depend_on_the_unit_of_any_series():
    model, units = gt.PGDS(rank=2, link="real"), 2.0 ** np.array([[-1030, -90, 0, 1, 40, 300]]).T
    plain, scaled = (model.fit(Y * factor, **SHORT).impute() for factor in (1, units))
    np.testing.assert_allclose(scaled.numpy() / units, plain)


def test_the_real_link_imputes_zeros_as_nearly_zero():
    assert gt.PGDS(link="real").fit(Y * 0, **SHORT | {"warmup": 100}).impute().max() < 0.1


@pytest.mark.slow
def test_the_real_link_recovers_its_rate():
    random = np.random.default_rng(0)
    y = random.gamma(random.poisson(np.full((30, 40), 7.0)), 0.01)  # in units of 7 counts
    fit = gt.PGDS(rank=1, link="real").fit(y, chains=2, warmup=300, draws=40, thin=5, seed=0)
    assert fit.means["link_rate"].mean() == pytest.approx(7, rel=0.15)


def test_the_steady_state_is_the_papers_lambert_form_and_holds_beyond_it():
    moderate = np.logspace(-3, 2.5, 30)
    lambert = -special.lambertw(-np.exp(-1 - moderate), -1).real - 1 - moderate
    np.testing.assert_allclose(steady_exposure(torch.tensor(moderate)), lambert, rtol=1e-9)
    tiny, huge = torch.tensor([[1e-100, 1e-20, 1e-15], [1e4, 1e20, 1e100]], dtype=torch.float64)
    torch.testing.assert_close(steady_exposure(tiny), (2 * tiny).sqrt(), rtol=1e-7, atol=0)
    torch.testing.assert_close((steady_exposure(huge) + huge).log1p(), steady_exposure(huge))


def with_each_entry_twice(y):
    rows, columns = np.tile(np.indices(y.shape).reshape(2, -1), 2)[:, ::-1]
    return scipy.sparse.coo_array((y[rows, columns] / 2, (rows, columns)), y.shape)


@pytest.mark.filterwarnings("ignore:Sparse CS. tensor support")
@pytest.mark.parametrize(
    "convert",
    [
        scipy.sparse.csr_matrix,
        scipy.sparse.csc_array,
        scipy.sparse.lil_array,
        with_each_entry_twice,
        lambda y: torch.tensor(y).to_sparse(),
        lambda y: torch.tensor(y).to_sparse(1),
        lambda y: torch.tensor(y).float().to_sparse_csr(),
        lambda y: torch.tensor(y).to_sparse_csc(),
    ],
)
def test_sparse_input_gives_the_draws_of_dense_input(convert):
    dense, sparse = (gt.PGDS(rank=2).fit(y, **SHORT) for y in (Y, convert(Y)))
    assert torch.equal(dense.draws["transition"], sparse.draws["transition"])
    assert sparse.impute().is_sparse
    assert torch.equal(sparse.impute().to_dense(), dense.impute())


def test_a_sparse_matrix_far_too_large_to_be_dense_is_fitted():
    positions = np.random.default_rng(0).integers(0, [[1_000_000], [100_000]], (2, 1000))
    y = scipy.sparse.coo_array((np.ones(1000), positions), (1_000_000, 100_000))
    fit = gt.PGDS(rank=1).fit(y, chains=1, warmup=0, draws=1, thin=1, seed=0)
    assert fit.impute().values().sum() == 1000


def test_true_twice_in_a_sparse_matrix_is_true():
    y = scipy.sparse.coo_array(([True, True], ([0, 0], [1, 1])), (2, 2))
    assert gt.PGDS(link="binary").fit(y, **SHORT).impute().sum() == 1


def test_missing_steps_hide_what_is_there():
    marked = gt.PGDS(rank=2).fit(Y, **SHORT)
    other = np.where(np.arange(8) == 5, 99, Y)
    hidden = gt.PGDS(rank=2).fit(other, missing_steps=torch.tensor([5]), **SHORT)
    assert torch.equal(marked.impute(), hidden.impute())


def assert_finite(fit):
    results = [*fit.draws.values(), *fit.means.values(), *fit.components()[1:], fit.impute()]
    results += [fit.forecast(2, samples=5, seed=0).samples, fit.match_components().similarity]
    assert all(result.isfinite().all() for result in results)


@pytest.mark.parametrize(
    ("y", "rank"),
    [
        (np.zeros((4, 5)), 3),
        (np.pad(Y, 1), 3),
        (Y[:, :1], 3),
        (Y, 1),
        (Y[:2], 20),
        (Y[0], None),
        ([[0]], None),
        (np.where(np.eye(6, 8), 1e7, Y), 4),
        (np.full((2, 3), 1e15), 2),
        (np.vstack([Y, np.full(8, np.nan)]), 2),
    ],
)
@pytest.mark.parametrize("variant", [{"stationary": False}, {"steady_state": True}])
@pytest.mark.slow("[torch")
def test_awkward_data_give_finite_results(y, rank, variant, backend):
    assert_finite(gt.PGDS(rank=rank, **variant).fit(y, backend=backend, **SHORT))


@settings(max_examples=25)
@given(
    st.sampled_from(["count", "binary", "real"]),
    st.lists(st.sampled_from([1e-12, 1e-3, 1.0, 1e4]), min_size=4, max_size=4),
    st.booleans(),
)
@pytest.mark.slow
def test_extreme_priors_give_finite_results(link, priors, empty):
    names = "concentration", "mass", "loading_concentration", "hyperprior_strength"
    model = gt.PGDS(rank=5, link=link, **dict(zip(names, priors, strict=True)))
    assert_finite(model.fit(Y.clip(max=0 if empty else 1), **SHORT | {"warmup": 40}))
    assert model.simulate(3, 4, samples=20, seed=0).y.isfinite().all()


@pytest.mark.parametrize(
    ("y", "link", "message"),
    [
        ([[1, 2], [3, -1]], "count", "series 1, step 1: the count -1 is negative"),
        (scipy.sparse.csr_array([[1, 0], [0.5, 0]]), "count", "series 1, step 0: the count 0.5"),
        (torch.tensor([0, 0, 2]).to_sparse(), "binary", "series 0, step 2: the value 2 is neither"),
        ([[0.5, -0.5]], "real", "step 1: the value -0.5 is negative"),
        (scipy.sparse.csr_array([[np.inf]]), "real", "infinite"),
        (scipy.sparse.csr_array([[1j]]), "count", "complex"),
        (scipy.sparse.csr_array((0, 3)), "count", r"not \[0, 3\]"),
        (scipy.sparse.coo_array(([1], ([0], [0])), (10, 10**12)), "count", "TB"),
        ([[np.nan, np.nan]], "count", "no observed value"),
    ],
)
def test_bad_data(y, link, message):
    with pytest.raises(gt.InputError, match=message):
        gt.PGDS(link=link).fit(y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gt.PGDS(rank=0), "rank must be"),
        (lambda: gt.PGDS(link="log"), "'count', 'binary', 'real', not 'log'"),
        (lambda: gt.PGDS(link="real").fit(Y, **SHORT).log_prob(Y), "no one-step distributions"),
        (
            lambda: gt.PGDS().fit(Y, **SHORT).update(Y[:, 0]),
            r"1 series, but the fit has 6; one step",
        ),
        (lambda: gt.PGDS(mass=0), "mass must lie in"),
        (lambda: gt.PGDS(stationary=False, steady_state=True), "needs stationary=True"),
        (lambda: gt.PGDS().fit(Y, missing_steps=[8]), "from 0 to 7, not 8"),
        (lambda: gt.PGDS().fit(Y, missing_steps=Y[0] > 0), "not (True|False)"),
        (lambda: gt.PGDS().fit(Y, **SHORT).components(chain=2), "from 0 to 1, not 2"),
        (lambda: gt.PGDS().simulate(10**7, 10**7), "needs .* TB"),
        (lambda: gt.PGDS().simulate(3, 3, given={"delta": 1}), "not 'delta'"),
        (lambda: gt.PGDS().simulate(3, 3, given={"scale": -1}), "above 0"),
        (lambda: gt.PGDS().simulate(3, 3, given={"weights": [1, 2]}), "does not broadcast"),
        (lambda: gt.PGDS().simulate(3, 3, given={"transition": np.ones((3, 3))}), "sum to 1"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(gt.InputError, match=message):
        call()


def test_simulation_holds_given_parameters_fixed(backend):
    given = {"loadings": LOADINGS, "transition": TRANSITION, "weights": [9, 1, 1], "scale": 5}
    y, _ = gt.PGDS(rank=3).simulate(30, 2, samples=4000, given=given, seed=0, backend=backend)
    expected = 5 * LOADINGS @ TRANSITION @ [9, 1, 1]
    errors = (y[..., 1].mean(0).numpy() - expected) / y[..., 1].std(0).numpy()
    assert np.abs(errors).max() < 5 / np.sqrt(4000)


@pytest.mark.parametrize("convert", [torch.tensor, scipy.sparse.csr_array])
def test_a_fit_is_saved_whole_and_leaves_its_input_alone(tmp_path, convert):
    y, before = convert(Y), torch.get_rng_state()
    fit = gt.PGDS(rank=2, link="real", stationary=False).fit(y, dtype=torch.float32, **SHORT)
    fit.save(tmp_path / "fit")
    loaded = gt.load(tmp_path / "fit")
    assert loaded.model == fit.model
    torch.testing.assert_close(dict(loaded.draws), dict(fit.draws), rtol=0, atol=0)
    torch.testing.assert_close(loaded.impute(), fit.impute(), rtol=0, atol=0)
    assert torch.equal(loaded.forecast(2).samples, fit.forecast(2).samples)
    assert str(loaded.summary()) == str(fit.summary())
    assert {one.dtype for one in (fit.impute(), fit.forecast(1).samples, *fit.draws.values())} == {
        torch.float32
    }
    np.testing.assert_array_equal(y.toarray() if scipy.sparse.issparse(y) else y, Y)
    assert torch.equal(before, torch.get_rng_state())
