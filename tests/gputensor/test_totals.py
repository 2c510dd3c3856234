"""Totals over series and over time, and the paths that they come from."""

import pickle
from unittest import mock

import numpy as np
import polars as pl
import pytest
import torch
from polars.testing import assert_frame_equal
from scipy import stats
from table_makers import invoke, long_table

import gputensor as gt

STORES = np.array(["s10", "s2", "s2", "s10", "s2"])
Y = np.random.default_rng(0).poisson([[3], [10], [20], [40], [80]], (5, 120))
SALES = long_table(Y, ids=list("edcba"), store=STORES[:, None])
ASKED = {"horizon": 6, "samples": 200, "totals": ["store", "all"]}


def column(table, name):
    return table[name].to_numpy().reshape(table["unique_id"].n_unique(), -1)


@pytest.mark.parametrize("accumulate", [False, True])
def test_totals_follow_the_series_and_their_means_add_up(accumulate):
    table = gt.forecast(SALES, **ASKED, accumulate=accumulate, closed="2023-05-03")
    names = table["unique_id"].unique(maintain_order=True).to_list()
    assert names == [*"edcba", "store=s2", "store=s10", "all"]
    means = column(table, "mean")
    sums = [means[:5][STORES == "s2"].sum(0), means[:5][STORES == "s10"].sum(0), means[:5].sum(0)]
    np.testing.assert_allclose(means[5:], sums)
    steps = np.diff(means, prepend=0) if accumulate else means
    assert ((steps == 0) == (np.arange(6) == 2)).all()


def test_a_running_total_of_poisson_counts_is_poisson():
    y = np.random.default_rng(1).poisson(6, 3000)
    levels = [0.05, 0.5, 0.95]
    table = gt.forecast(long_table(y[None]), horizon=14, accumulate=True, samples=4000)
    found = table.select("q0.05", "q0.5", "q0.95").row(-1)
    np.testing.assert_allclose(found, stats.poisson(6 * 14).ppf(levels), atol=3)


def test_the_table_sums_up_the_paths_however_they_are_chunked():
    fit = gt.fit(SALES, gt.DCMM())
    options = ASKED | {"accumulate": True, "closed": "2023-05-02"}
    paths, table = fit.paths(**options), fit.forecast(**options)
    assert paths.ids == [*"abcde", "store=s2", "store=s10", "all"]
    assert paths.times == table["ds"][:6].to_list()
    summed = paths.to_frame().group_by("unique_id", "ds").agg(mean=pl.mean("y"))
    assert_frame_equal(summed, table.select(summed.columns), check_row_order=False)
    assert torch.equal(paths.samples[:, -1], paths.samples[:, :5].sum(1))
    assert pickle.loads(pickle.dumps(paths)).ids == paths.ids
    with (
        mock.patch("gputensor.models.execution.chunks.CHUNK_CELLS", 2500),
        mock.patch("gputensor.models.predictions.forecast.KEPT_CELLS", 0),
    ):
        assert_frame_equal(fit.forecast(**options), table)
        lazy = fit.paths(**options)
        assert torch.equal(lazy.samples, paths.samples)


def test_paths_have_the_holidays_that_the_fit_was_given():
    days = np.arange("2020-01-01", "2023-12-20", dtype="M8[D]")
    christmas = np.char.endswith(days.astype(str), "12-25")
    y = np.random.default_rng(0).poisson(50 + 150 * christmas)
    paths = gt.fit(long_table(y[None], "2020-01-01"), holidays="US").paths(8)
    np.testing.assert_allclose(paths.mean[0], [50] * 5 + [200, 50, 50], rtol=0.1)


def test_a_saved_fit_knows_its_labels_without_being_told(tmp_path):
    SALES.write_csv(tmp_path / "sales.csv")
    asked = "--horizon 6 --samples 200 --totals store,all --accumulate"
    invoke(f"fit {tmp_path}/sales.csv --out {tmp_path}/fit")
    written = invoke(f"forecast --from {tmp_path}/fit {asked}")
    assert_frame_equal(written, invoke(f"forecast {tmp_path}/sales.csv {asked}"))
    assert_frame_equal(written, gt.forecast(SALES, **ASKED, accumulate=True))


def test_a_part_of_the_id_is_a_label():
    options = {"horizon": 1, "id_column": "store,unique_id"}
    direct = gt.forecast(SALES, totals="store", **options)
    assert direct["unique_id"][-3:].to_list() == ["s2/a", "store=s2", "store=s10"]
    saved = gt.fit(SALES, id_column="store,unique_id").forecast(1, totals="Store")
    assert saved["mean"].to_list() == direct["mean"].to_list()


def test_a_new_series_needs_its_label_only_for_totals():
    day = pl.DataFrame({"unique_id": ["a", "f"], "ds": ["2023-05-01"] * 2, "y": [70, 4]})
    fit = gt.fit(SALES).update(day)
    assert len(fit.forecast(1, totals="all")) == 7
    with pytest.raises(gt.InputError, match="'f' came in an update with no 'store'"):
        fit.forecast(1, totals="store")
    later = day.with_columns(ds=pl.lit("2023-05-02"), store=pl.Series(["s2", "s3"]))
    assert "store=s3" in fit.update(later).forecast(1, totals="store")["unique_id"]


def shocked_stores(seed, steps):
    """Store 0 has lasting shocks of 30%, store 1 daily ones of 30%, and store 2 none."""
    random = np.random.default_rng(seed)
    lasting = random.normal(0, 0.3, steps // 10 + 1).repeat(10)[:steps]
    shocks = np.stack([lasting, random.normal(0, 0.3, steps), np.zeros(steps)]).repeat(12, 0)
    stores = np.arange(3).repeat(12)[:, None]
    return long_table(random.poisson(15 * np.exp(shocks)), store=stores)


def test_each_total_is_as_wide_as_its_own_groups_shocks():
    table = gt.forecast(shocked_stores(0, 600), gt.Auto(network=False), horizon=20, totals="store")
    widths = np.log(column(table, "q0.95") / column(table, "q0.05"))[-3:, -1] / 3.29
    np.testing.assert_allclose(widths, np.sqrt(np.array([0.09, 0.09, 0]) + 1 / 180), atol=0.06)


@pytest.mark.parametrize(("length", "deviation"), [(1, 0.3 / 14**0.5), (28, 0.3 * 0.9)])
def test_a_total_over_time_is_as_wide_as_its_shocks_last(length, deviation):
    random = np.random.default_rng(0)
    shocks = random.normal(0, 0.3, 1500).repeat(length)[:1500]
    frame = long_table(random.poisson(10 * np.exp(shocks), (20, 1500)))
    paths = gt.fit(frame, gt.Auto(network=False)).paths(28, totals="all").samples[:, -1]
    assert paths[:, 14:].sum(1).log().std() == pytest.approx(deviation, rel=0.35)


def test_a_backtest_scores_totals_over_the_counts_that_are_there():
    gappy = SALES.filter((pl.col("unique_id") != "a") | (pl.col("ds") != SALES["ds"][118]))
    options = {"horizon": 4, "windows": 1, "totals": ["store", "all"], "accumulate": True}
    scores = gt.backtest(gappy, gt.Empirical(window=1), by="horizon", **options)
    assert scores["level"].unique(maintain_order=True).to_list() == ["series", "store", "all"]
    errors = (Y[:, -4:] - Y[:, -5, None]).astype(float)
    errors[4, 2] = 0
    np.testing.assert_allclose(scores.filter(level="all")["mad"], abs(errors.sum(0).cumsum()))
    by_series = gt.backtest(gappy, gt.Auto(), by="series", **options | {"accumulate": False})
    assert by_series["unique_id"].to_list() == [*"edcba", "store=s2", "store=s10", "all"]
    assert by_series["log_score"].is_null().to_list() == [False] * 5 + [True] * 3


def test_reports_take_totals(tmp_path):
    page = tmp_path / "report.html"
    gt.backtest(SALES, gt.Empirical(), horizon=3, totals="store", accumulate=True, report=page)
    assert "running totals" in page.read_text()
    table = gt.forecast(SALES, gt.Empirical(), **ASKED, accumulate=True, report=page)
    assert_frame_equal(table, gt.forecast(SALES, gt.Empirical(), **ASKED, accumulate=True))


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (SALES, {"totals": "aisle"}, "no column 'aisle'"),
        (SALES, {"totals": True}, "totals must be names of columns"),
        (SALES, {"accumulate": "yes"}, "accumulate must be"),
        (SALES, {"ended": "skip"}, "ended must be 'keep' or 'drop'"),
        (SALES.with_columns(store=pl.col("ds").dt.month()), {"totals": "store"}, "'e' is in '2'"),
        (SALES.with_columns(pl.col("unique_id").replace("a", "all")), {"totals": "all"}, "rename"),
        (SALES[:120].drop("unique_id"), {"totals": "store"}, "is wide"),
    ],
)
def test_bad_options_are_named(frame, options, message):
    with pytest.raises(gt.InputError, match=message):
        gt.forecast(frame, horizon=2, **options)


def test_a_saved_fit_lists_the_labels_that_it_has():
    with pytest.raises(gt.InputError, match=r"'aisle'.*\['store', 'all'\]"):
        gt.fit(SALES, gt.Empirical()).forecast(1, totals="aisle")
