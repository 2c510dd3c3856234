"""Regressors of words, amounts that are not whole, and a Series as a table."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from polars.testing import assert_frame_equal
from scipy import integrate, stats
from table_makers import invoke, long_table

import gputensor as gt

FILTERS_ALONE = gt.Auto(network=False)
RANDOM = np.random.default_rng(0)
EFFECTS = {"none": 1, "flyer": 3.6, "TV ad": 0.5}
KINDS = RANDOM.choice(list(EFFECTS), 400, p=[0.6, 0.2, 0.2])
MEANS = 20 * np.array([EFFECTS[kind] for kind in KINDS])
PROMOTED = long_table(RANDOM.poisson(MEANS)[None], kind=KINDS)
PAST, FUTURE = PROMOTED[:-14], PROMOTED[-14:].drop("y")


@pytest.mark.parametrize("model", [None, gt.PoissonDGLM(seasons=(), discount=1)])
def test_each_word_has_its_effect(model):
    table = gt.forecast(PAST, model, horizon=14, regressors=["kind"], future=FUTURE)
    np.testing.assert_allclose(table["mean"], MEANS[-14:], rtol=0.08)


def test_words_are_read_alike_from_every_kind_of_table(tmp_path):
    options = {"horizon": 14, "regressors": ["kind"]}
    expected = gt.forecast(PAST, future=FUTURE, **options)
    inline = pl.concat([PAST, FUTURE], how="diagonal")
    inline.with_columns(pl.col("kind").replace("none", None)).write_csv(tmp_path / "sales.csv")
    assert_frame_equal(
        invoke(f"forecast {tmp_path}/sales.csv --horizon 14 --regressors kind"), expected
    )
    assert_frame_equal(gt.forecast(inline.cast({"kind": pl.Categorical}), **options), expected)
    frame = pd.DataFrame(inline.to_dict(as_series=False)).astype({"kind": "category"})
    assert gt.forecast(frame, **options)["mean"].tolist() == expected["mean"].to_list()


def test_a_new_word_is_taken_as_the_commonest_with_a_note(caplog):
    fit = gt.load(gt.fit(PAST[:-3], FILTERS_ALONE, regressors=["kind"]).state_dict()).update(
        PAST[-3:]
    )
    usual, new = (
        fit.forecast(14, future=FUTURE.with_columns(kind=pl.lit(one))) for one in ("none", "radio")
    )
    assert_frame_equal(usual, new)
    assert "no effect for 'radio', and takes 14 rows as 'none'" in caplog.text
    assert_frame_equal(
        fit.forecast(14, future=FUTURE),
        gt.forecast(PAST, FILTERS_ALONE, horizon=14, regressors=["kind"], future=FUTURE),
    )


@pytest.mark.parametrize(
    ("frame", "future", "message"),
    [
        (PAST.with_columns(kind=pl.format("w{}", pl.int_range(pl.len()))), None, "may have 60"),
        (PAST.with_columns(kind=pl.Series(["1.5"] * 385 + ["l.5"])), None, "'l.5' is not a number"),
        (PAST, FUTURE.with_columns(kind=None), "has no value"),
    ],
)
def test_bad_words_are_named(frame, future, message):
    with pytest.raises(gt.InputError, match=message):
        gt.forecast(frame, horizon=2, regressors=["kind"], future=future)


def amounts(shape, chance=0.6, seed=0, scale=1.0):
    random = np.random.default_rng(seed)
    return scale * random.lognormal(1, 0.5, shape) * (random.random(shape) < chance)


@pytest.mark.parametrize("scale", [1e-5, 1, 1e7])
def test_amounts_get_a_chance_of_zero_and_a_size(scale, caplog):
    table = gt.forecast(
        long_table(amounts((20, 300), scale=scale)), horizon=3, quantiles=[0.05, 0.7, 0.94]
    )
    distribution = stats.lognorm(0.5, scale=np.e * scale)
    found = table.select("mean", "q0.05", "q0.7", "q0.94").mean().row(0)
    np.testing.assert_allclose(
        found,
        [0.6 * distribution.mean(), 0, distribution.ppf(0.5), distribution.ppf(0.9)],
        rtol=0.07,
    )
    assert "not whole, so Auto forecasts them as amounts" in caplog.text


def test_the_mean_of_amounts_that_are_not_lognormal():
    y = RANDOM.gamma(2, 1.5, (20, 200)) * (RANDOM.random((20, 200)) < 0.6)
    for model in (gt.Auto(amounts=True), gt.Auto(amounts=True, network=False)):
        assert model.fit(y).marginals(2).mean.mean() == pytest.approx(1.8, rel=0.06)


def test_both_parts_of_an_amount_have_seasons():
    chance, size = np.resize([0.9] * 5 + [0.2] * 2, 357), np.resize([1, 1, 1, 1, 3, 1, 1], 357)
    y = amounts((40, 350), chance[:350]) * size[:350]
    distribution = gt.Auto(seasons=[7], amounts=True).fit(y).marginals(7)
    np.testing.assert_allclose(1 - distribution.cdf(0).mean(0), chance[-7:], atol=0.05)
    np.testing.assert_allclose(
        (distribution.mean / (1 - distribution.cdf(0))).mean(0), size[-7:] * np.exp(1.125), rtol=0.1
    )


def test_the_distribution_of_an_amount_is_that_of_its_paths_and_its_density():
    fit = gt.Auto(amounts=True).fit(amounts((1, 200)), seed=0)
    distribution, paths = fit.marginals(1), fit.forecast(1, samples=40_000)
    for value in (0, 1.5, 4):
        assert paths.cdf(value) == pytest.approx(distribution.cdf(value), abs=0.008)
    assert paths.mean == pytest.approx(distribution.mean, rel=0.02)
    grid = np.linspace(1e-3, 4, 4000)
    inside = integrate.trapezoid(distribution.pmf(grid[:, None, None])[:, 0, 0], grid)
    assert inside + distribution.pmf(0) == pytest.approx(distribution.cdf(4), abs=1e-3)
    assert torch.equal(fit.log_prob([[2.5]]), distribution.log_prob(2.5))


def test_amounts_are_saved_updated_and_backtested(tmp_path):
    y = amounts((3, 150))
    y[2, :147] = np.nan
    frame = long_table(y).drop_nans()
    early = frame["ds"] < frame["ds"][145]
    gt.fit(frame.filter(early), FILTERS_ALONE).save(tmp_path / "fit")
    updated = gt.load(tmp_path / "fit").update(frame.filter(~early))
    assert_frame_equal(updated.forecast(3), gt.forecast(frame, FILTERS_ALONE, horizon=3))
    frame.write_csv(tmp_path / "sales.csv")
    scores = invoke(f"backtest {tmp_path}/sales.csv --horizon 14")
    assert scores["crps"][0] == pytest.approx(scores["crps"][1], rel=0.05)


def test_a_running_total_of_amounts_never_falls():
    y = amounts((1, 200), 0.9).cumsum(1)
    paths = gt.Auto(amounts=True).fit(y, seed=0).forecast(10).samples[:, 0]
    assert (
        paths.diff(prepend=torch.full((1000, 1), y[0, -1] - 1e-6, dtype=paths.dtype)) >= 0
    ).all()
    assert paths[:, -1].mean() - y[0, -1] == pytest.approx(9 * np.exp(1.125), rel=0.2)


@pytest.mark.parametrize(
    ("model", "message"),
    [(gt.Auto(amounts=False), "is not a whole number"), (gt.DCMM(), "is not a whole number")],
)
def test_a_model_of_counts_refuses_amounts(model, message):
    with pytest.raises(gt.InputError, match=message):
        gt.forecast(long_table(amounts((1, 30))), model, horizon=1)


@pytest.mark.parametrize("name", [None, "sales", 3])
@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2019-01", periods=24, freq="MS"),
        pd.period_range("2019-01", periods=24, freq="M", name="month"),
    ],
)
def test_a_series_with_dates_is_a_table(name, index):
    means = np.resize([250] * 11 + [750], 24)
    table = gt.forecast(
        pd.Series(np.random.default_rng(0).poisson(means), index, name=name), horizon=12
    )
    assert (table["unique_id"][0], table["ds"][11]) == (name or "y", pd.Timestamp("2021-12-01"))
    np.testing.assert_allclose(
        [table["mean"][:11].mean(), table["mean"][11]], [250, 750], rtol=0.06
    )


def test_a_series_may_have_ids_in_its_index():
    frame = pd.DataFrame(long_table(RANDOM.poisson(5, (2, 20))).to_dict(as_series=False))
    series = frame.set_index(["unique_id", "ds"])["y"]
    pd.testing.assert_frame_equal(gt.forecast(series, horizon=2), gt.forecast(frame, horizon=2))


def test_a_rounding_error_does_not_make_counts_amounts():
    y = np.arange(40) % 7 * 0.1 * 10
    assert (y % 1).any()
    assert gt.forecast(long_table(y[None]), horizon=1)["q0.5"].dtype == pl.Int64
