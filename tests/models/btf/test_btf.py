import itertools
import logging
from dataclasses import replace

import numpy as np
import pytest
import torch
from agreement import assert_counts_follow, on_threads
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import gputensor as gt
from gputensor.models.btf.levels import (
    between_rates,
    level_of,
    thresholds_without_mixture,
)
from gputensor.models.btf.selection import log_partition_counts

RUN = {"chains": 3, "warmup": 20, "draws": 4, "thin": 1, "selection_sweeps": (15, 5), "seed": 0}
RUN["mixture_sweeps"] = (20, 5)


def linked(steps, seed=0):
    """The first series switches on its own second lag, and the second on the first's last count."""
    random, y = np.random.default_rng(seed), np.full((2, steps), 10.0)
    for t in range(2, steps):
        y[:, t] = random.poisson([10 if y[0, t - 2] >= 10 else 25, 3 if y[0, t - 1] < 17 else 12])
    return y


Y = linked(330)
PAST, NEXT = Y[:, :300], Y[:, 300:]


@pytest.fixture(scope="module")
def fit():
    return gt.BTF(max_lag=3, max_levels=6).fit(PAST, **RUN)


def equation_14(fit, series, recent, counts):
    """[draw, count]: the pmf after the counts `recent` [series, time], a cell at a time."""
    states = {name: field[:, series].numpy() for name, field in fit._states().items()}
    sizes, distributions = fit._sampler.prior.sizes[series].numpy()[states["size_index"]], []
    for draw, size in enumerate(sizes):
        one, distribution = {name: field[draw] for name, field in states.items()}, 0
        for digits in itertools.product(*map(range, one["classes"])):
            weight = 1
            for slot, digit in enumerate(digits):
                source, lag = divmod(one["predictors"][slot], fit.model.max_lag)
                level = (fit.thresholds[source].numpy() <= recent[source, -1 - lag]).sum()
                weight *= one["shares"][slot, level, digit]
            cell = np.ravel_multi_index(digits, one["classes"], order="F")
            rate = np.exp(one["log_rates"][one["labels"][cell]])
            kernel = (
                stats.poisson(rate) if size == np.inf else stats.nbinom(size, size / (size + rate))
            )
            distribution = distribution + weight * kernel.pmf(counts)
        distributions.append(distribution)
    return np.array(distributions)


@pytest.mark.parametrize("model", [gt.BTF(max_lag=3), gt.BTF.paper(max_lag=3, pretraining=0.3)])
def test_the_true_lags_are_found(model):
    found = model.fit(linked(1500), **RUN | {"selection_sweeps": (40, 40)})
    expected = torch.zeros(2, 2, 3, dtype=torch.bool)
    expected[0, 0, 1] = expected[1, 0, 0] = True
    assert (found.lag_inclusion[expected] > 0.9).all()
    assert found.classes.shape == (3, 2, 2, 3)
    if model.levels == "quantile":
        assert torch.equal(found.lag_inclusion > 0.5, expected)
        assert (found.distribution("important_lags").argmax(1) == 1).all()
        later = linked(500, seed=1)
        true = stats.poisson.logpmf(later[0, 2:], np.where(later[0, :-2] >= 10, 10, 25))
        assert found.log_prob(later)[0, 2:].mean() > true.mean() - 0.05


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
@pytest.mark.slow("torch-poisson")
def test_log_prob_is_equation_14(likelihood, backend):
    fit = gt.BTF(max_lag=2, max_levels=4, max_core=12, likelihood=likelihood).fit(
        PAST, **RUN, backend=backend
    )
    for series, step in itertools.product(range(2), (0, 1, 5)):
        chances = equation_14(fit, series, Y[:, : 300 + step], NEXT[series, step])
        assert fit.log_prob(NEXT)[series, step] == pytest.approx(np.log(chances.mean()))
        assert fit.log_prob(NEXT, average="log")[series, step] == pytest.approx(
            np.log(chances).mean()
        )
    distribution, pmf = fit.one_step(), equation_14(fit, 0, PAST, np.arange(400)).mean(0)
    assert distribution.mean[0, 0] == pytest.approx(pmf @ np.arange(400))
    assert distribution.variance[0, 0] == pytest.approx(
        pmf @ np.arange(400) ** 2 - distribution.mean[0, 0] ** 2
    )
    assert distribution.cdf(12)[0, 0] == pytest.approx(pmf[:13].sum())
    assert (
        distribution.quantile([0.1, 0.9])[:, 0, 0].tolist()
        == np.searchsorted(pmf.cumsum(), [0.1, 0.9]).tolist()
    )
    paths = fit.forecast(2, samples=6000, seed=0).samples.numpy()
    assert_counts_follow(paths[:, 0, 0], lambda y: np.append(0, pmf.cumsum())[y.astype(int) + 1])


def test_a_later_step_of_a_path_follows_the_distribution_given_the_path():
    one_draw = gt.BTF(max_lag=3, max_levels=6).fit(PAST, **RUN | {"chains": 1, "draws": 1})
    paths = one_draw.forecast(3, samples=300, seed=0).samples
    distributions = [one_draw.one_step(path) for path in paths]
    assert_counts_follow(
        paths, lambda y: np.array([a.cdf(b) for a, b in zip(distributions, y, strict=True)])
    )


def test_regions_hold_the_most_probable_counts():
    """Every fifth count breaks the rule, so that some distributions have two modes."""
    fit = gt.BTF(max_lag=3, max_levels=6).fit(np.where(np.arange(300) % 5, PAST, 45), **RUN)
    distribution, counts = fit.one_step(NEXT), torch.arange(300.0)
    regions, pmf = (
        distribution.highest_density(0.8),
        distribution.pmf(counts[:, None, None]).permute(1, 2, 0),
    )
    inside = ((regions[..., :1] <= counts) & (counts <= regions[..., 1:])).any(2)
    assert (pmf.where(inside, 1).amin(2) >= pmf.where(~inside, 0).amax(2)).all()
    mass = (pmf * inside).sum(2)
    assert ((mass >= 0.8) & (mass - pmf.where(inside, 1).amin(2) < 0.8)).all()
    assert regions.shape[2] > 1
    torch.testing.assert_close(distribution.log_prob(NEXT), fit.log_prob(NEXT))


def test_a_region_of_large_counts_has_the_poisson_width():
    y = np.random.default_rng(0).poisson(1e6, 200)
    distribution = gt.BTF(max_lag=1, likelihood="poisson").fit(y, **RUN).one_step()
    np.testing.assert_allclose(
        distribution.highest_density(0.95)[0, 0], [[998_040, 1_001_960]], atol=300
    )


def test_the_dispersion_is_learnt():
    y = np.random.default_rng(0).negative_binomial(10, 10 / 5010, 1000)
    fit = gt.BTF(max_lag=2).fit(y, **RUN)
    assert fit.means["dispersion"].mean() == pytest.approx(0.1, rel=0.2)
    assert (fit.lag_inclusion < 0.5).all()


def test_the_mixture_finds_its_components_and_labels_unseen_counts():
    y = np.random.default_rng(0).poisson(np.tile([2, 30, 90], 200))
    model = gt.BTF(max_lag=1, levels="mixture", pretraining=300)
    (thresholds,) = model.fit(y, **RUN | {"mixture_sweeps": (1000, 50)}).thresholds
    levels = level_of(torch.tensor([[2.0, 30, 90, 1e6]]), thresholds[None])[0].tolist()
    assert levels[0] < levels[1] < levels[2] == levels[3] == len(thresholds) == 2


@given(st.lists(st.floats(0.01, 500), min_size=1, max_size=6, unique=True))
def test_mixture_levels_change_where_the_likeliest_component_does(rates):
    rates, counts = np.unique(np.round(rates, 2) + np.pi / 100), np.arange(600.0)
    levels = level_of(torch.tensor(counts[None]), between_rates(torch.tensor(rates[None])))
    likeliest = stats.poisson.logpmf(counts[:, None], rates).argmax(1)
    assert (levels[0].diff() > 0).tolist() == (np.diff(likeliest) > 0).tolist()


@given(st.lists(st.integers(0, 40), min_size=1, max_size=60), st.sampled_from(["raw", "quantile"]))
def test_every_level_holds_a_count(values, levels):
    y = torch.tensor([values]).double()
    model = gt.BTF(levels=levels, max_levels=None if levels == "raw" else 5)
    thresholds = thresholds_without_mixture(model, y)
    found = len(level_of(y, thresholds).unique())
    assert found == thresholds.shape[1] + 1 <= (model.max_levels or 41)
    assert found == len(set(values)) or (found > 1 and levels == "quantile")


def test_partitions_are_counted():
    levels, classes = np.ogrid[1:9, 1:9]
    for ordered, ways in (
        (True, special.comb(levels - 1, classes - 1)),
        (False, special.stirling2(levels, classes)),
    ):
        np.testing.assert_allclose(log_partition_counts(8, ordered)[1:, 1:].exp(), ways)


def test_figure_3_counts_what_the_chains_hold():
    fit = gt.BTF(max_lag=3, classes=(2, 1, 3), joint=False).fit(PAST, **RUN)
    assert fit.lag_inclusion.tolist() == [[[1, 0, 1]]] * 2
    assert fit.distribution("important_lags").tolist() == [[0, 0, 1]] * 2
    assert fit.distribution("core_size").tolist() == [[0] * 6 + [1]] * 2
    distinct = [len(set(labels)) for labels in fit._states()["labels"][:, 0].tolist()]
    shares = fit.distribution("distinct_rates")[0]
    np.testing.assert_allclose(shares, np.bincount(distinct, minlength=len(shares)) / 12)


def test_simulation_follows_the_prior(backend):
    model = gt.BTF(max_lag=2, likelihood="poisson", rate_prior=(3, 0.5), max_levels=3)
    y, parameters = model.simulate(1, 4, samples=3000, seed=0, backend=backend)
    assert_counts_follow(y[:, 0, 0], stats.nbinom(3, 1 / 3).cdf)
    cdf = np.append([0, 0], special.softmax(-np.arange(3.0)).cumsum())
    assert_counts_follow(parameters["classes"][:, 0, 0, 1], lambda k: cdf[k.astype(int) + 1])


@pytest.mark.parametrize("value", [0, 7, 10**9])
@pytest.mark.parametrize(
    "model", [gt.BTF(max_lag=2), gt.BTF.paper(max_lag=2), gt.BTF(levels="raw")]
)
def test_a_constant_series_is_forecast_as_it_is(model, value):
    fit = model.fit(np.full(400, value), **RUN)
    assert fit.forecast(3, seed=0).quantile(0.5).numpy() == pytest.approx(value, rel=0.02, abs=1)
    assert fit.log_prob([value, 10**6, 0]).isfinite().all()


def test_gaps_cost_their_rows_and_are_averaged_over(fit, caplog):
    y = PAST.copy()
    y[0, 100] = y[1, -1] = np.nan
    with caplog.at_level(logging.WARNING, "gputensor"):
        gappy = fit.model.fit(y, **RUN)
    assert "6 observed steps are left out" in caplog.text
    assert gappy.forecast(2, seed=0).samples.isfinite().all()
    assert gappy.log_prob([[np.nan, 9], [3, 4]]).isnan().tolist() == [[True, False], [False] * 2]
    means = np.array([fit.one_step([[value, 0], [3, 0]]).mean[1, 1].item() for value in PAST[0]])
    levels = np.searchsorted(fit.thresholds[0].numpy(), PAST[0], "right")
    followers = means[1:][levels[:-1] == levels[-1]]
    expected = (followers.sum() + means.mean()) / (len(followers) + 1)
    assert fit.one_step([[np.nan, 0], [3, 0]]).mean[1, 1] == pytest.approx(expected)


@pytest.mark.parametrize("gap", [1, 3])
def test_a_missing_last_count_does_not_lose_the_level(gap):
    y = np.random.default_rng(0).poisson(np.resize(np.repeat([10, 10, 10, 200], 50), 590))
    fit = gt.BTF(max_lag=1).fit(np.r_[y, [np.nan] * gap], **RUN)
    assert fit.one_step().quantile(0.5).item() == pytest.approx(200, rel=0.05)
    assert fit.forecast(1, seed=0).quantile(0.5).item() == pytest.approx(200, rel=0.05)


def test_selection_stays_within_the_bound_and_says_so(caplog):
    with caplog.at_level(logging.WARNING, "gputensor"):
        fit = gt.BTF(max_lag=3, max_core=2).fit(PAST, **RUN)
    assert (fit.classes.flatten(2).prod(2) == 2).all()
    assert "presses against max_core=2" in caplog.text


def test_a_chain_depends_on_neither_threads_nor_chunks_nor_other_chains(fit):
    with on_threads(1):
        more = fit.model.fit(PAST, **RUN | {"chains": 5}, memory_budget=400_000)
    assert torch.equal(more.classes[:3], fit.classes)
    torch.testing.assert_close(more.draws["log_likelihood"][:3], fit.draws["log_likelihood"])


def test_a_resumed_run_repeats_its_first_stages_with_the_files_seed(fit, tmp_path):
    def stop(done, total):
        if done == 22:
            raise KeyboardInterrupt

    model, path = replace(fit.model, levels="mixture"), tmp_path / "run"
    assert model.fit(PAST, **RUN, checkpoint=path, progress=stop).interrupted
    resumed = model.fit(PAST, **RUN | {"seed": None}, checkpoint=path)
    assert torch.equal(resumed.log_prob(NEXT), model.fit(PAST, **RUN).log_prob(NEXT))


def test_a_short_series_does_not_cost_the_others_their_rows(tmp_path):
    y = np.where([[0], [1]] * (np.arange(300) < 290), np.nan, PAST)
    gt.BTF(max_lag=3).fit(y, **RUN).save(tmp_path / "fit")
    assert gt.load(tmp_path / "fit").lag_inclusion[0, :, 1] == 1
    y[0, 285:] = np.nan
    with pytest.raises(gt.InputError, match=r"series 1.*fit each alone"):
        gt.BTF(max_lag=3, joint=True).fit(y, **RUN)


def test_many_sources_bring_no_more_lags_than_one():
    y, run = np.random.default_rng(0).poisson(0.1, (10, 50)), RUN | {"selection_sweeps": (20, 20)}
    assert gt.BTF().fit(y, **run).lag_inclusion.sum((1, 2)).mean() < 2


@pytest.mark.parametrize("classes", [None, [1, 500]])
def test_chains_are_compared_whether_or_not_they_share_their_classes(classes):
    fit = gt.BTF(max_lag=2, classes=classes).fit(PAST[0], **RUN | {"draws": 40})
    fit.draws["log_likelihood"][0] += 1000
    summary = fit.summary()
    position = summary.names.index("log_likelihood[0]")
    assert summary.rhat[position] > 1.4
    assert summary.sd[position] == pytest.approx(fit.draws["log_likelihood"].std(correction=0))
