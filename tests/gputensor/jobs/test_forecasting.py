import uuid
from datetime import date, timedelta, timezone
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from pandas.testing import assert_frame_equal

import gputensor as gt

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2024-01-01", periods=45)
IDS = ["b", "007"]
PRICE = RNG.choice([1.0, 2.0], (2, 45))
Y = RNG.poisson(12 / PRICE)[:, :40]
LONG = pd.DataFrame({"unique_id": np.repeat(IDS, 40), "ds": np.tile(DAYS[:40], 2), "y": Y.ravel()})
WIDE = pd.DataFrame(Y.T, index=DAYS[:40], columns=IDS)
FUTURE = pd.DataFrame(
    {"unique_id": np.repeat(IDS, 5), "ds": np.tile(DAYS[40:], 2), "price": PRICE[:, 40:].ravel()}
)
PRICED = LONG.assign(price=PRICE[:, :40].ravel())


def as_polars(frame):
    columns = {name: list(values) for name, values in frame.items()}
    return pl.DataFrame(columns | {"ds": frame["ds"].dt.date.tolist()})


def run(frame, model=None, **options):
    return gt.forecast(frame, model, horizon=5, samples=200, **options)


class Expected(NamedTuple):
    mean: torch.Tensor
    upper: torch.Tensor


def forecast_of(y=Y, seasons=(7,), past=None, future=None, model=gt.Auto):
    """A model gets the series in the order of their IDs, which here is the reverse."""

    def turned(columns):
        return columns and {name: np.atleast_2d(one)[::-1] for name, one in columns.items()}

    fit = model(seasons=seasons).fit(y[::-1], regressors=turned(past))
    if model is gt.Auto:  # whose table comes from its distributions
        distributions = fit.marginals(5, regressors=turned(future))
        return Expected(
            distributions.mean.round(decimals=4).flip(0), distributions.quantile(0.95).flip(0)
        )
    paths = fit.forecast(5, samples=200, seed=0, regressors=turned(future))
    return Expected(paths.mean.flip(0), paths.quantile(0.95).flip(0))


def assert_means(result, expected):
    np.testing.assert_array_equal(result["mean"], expected.mean.flatten())


@pytest.mark.parametrize(
    "frame",
    [
        LONG,
        LONG.sort_values("ds", ascending=False, kind="stable"),
        LONG.set_index(["unique_id", "ds"]),
        LONG.astype({"unique_id": "category", "y": "Int64"}),
        LONG.assign(ds=LONG["ds"].dt.strftime("%Y-%m-%d")),
        WIDE,
        WIDE.to_period("D"),
        WIDE.rename_axis("day").reset_index(),
        as_polars(LONG),
        as_polars(LONG).lazy(),
        as_polars(WIDE.rename_axis("ds").reset_index()),
    ],
)
def test_every_form_of_table_gives_the_tensor_forecast(frame):
    result, expected = run(frame), forecast_of()
    assert isinstance(result, pd.DataFrame if isinstance(frame, pd.DataFrame) else pl.DataFrame)
    assert list(result.columns) == ["unique_id", "ds", "mean", "q0.05", "q0.5", "q0.95"]
    assert list(result["unique_id"]) == ["b"] * 5 + ["007"] * 5
    assert [pd.Timestamp(day) for day in result["ds"]] == list(DAYS[40:]) * 2
    assert_means(result, expected)
    np.testing.assert_array_equal(result["q0.95"], expected.upper.flatten())
    assert np.asarray(result["q0.5"]).dtype == np.int64


def test_other_column_names_and_whole_number_ids():
    frame = pd.DataFrame({"item": np.repeat([20, 7], 40), "day": LONG["ds"], "sold": LONG["y"]})
    before = frame.copy()
    result = run(frame, id_column="item", time_column="day", value_column="sold")
    assert result["unique_id"].unique().tolist() == [20, 7]
    assert_means(result, forecast_of())
    assert_frame_equal(frame, before)


def test_settings_for_each_series_follow_the_tables_order():
    model = gt.DCMM(discount=(0.7, 0.99), seasons=())
    assert_means(run(LONG, model), model.fit(Y).forecast(5, samples=200, seed=0))


def test_seasons_that_the_model_sets_are_kept():
    assert_means(run(LONG, gt.DCMM(seasons=())), forecast_of(seasons=(), model=gt.DCMM))
    assert_means(
        run(LONG, gt.DCMM(components=[gt.Season(4)])), forecast_of(seasons=(4,), model=gt.DCMM)
    )


def test_absent_rows_are_missing_and_noted(caplog):
    y = Y.astype(float)
    y[0, :10] = y[0, 20] = y[1, -3:] = np.nan
    assert_means(run(LONG[~np.isnan(y.ravel())]), forecast_of(y))
    assert "14 absent rows count as missing" in caplog.text


def test_future_regressors_from_a_table_or_from_empty_rows():
    expected = forecast_of(past={"price": PRICE[:, :40]}, future={"price": PRICE[:, 40:]})
    assert_means(run(PRICED, regressors=["price"], future=as_polars(FUTURE[::-1])), expected)
    assert_means(run(pd.concat([PRICED, FUTURE]), regressors="price"), expected)


def test_a_wide_table_shares_its_regressors():
    expected = forecast_of(past={"price": PRICE[0, :40]}, future={"price": PRICE[0, 40:]})
    future = pd.DataFrame({"price": PRICE[0, 40:]}, index=DAYS[40:])
    assert_means(
        run(WIDE.assign(price=PRICE[0, :40]), regressors=["price"], future=future), expected
    )


@pytest.mark.parametrize(
    ("times", "seasons"),
    [
        (pd.date_range("2024-01-03", periods=45, freq="B"), (5,)),
        (pd.date_range("2024-01-07", periods=45, freq="W"), (365.25 / 7,)),
        (pd.date_range("2020-01-01", periods=45, freq="MS"), (12,)),
        (pd.date_range("2020-02-29", periods=45, freq="ME"), (12,)),
        (
            pd.DatetimeIndex(
                [pd.Timestamp("2020-01-30") + pd.DateOffset(months=k) for k in range(45)]
            ),
            (12,),
        ),
        (pd.date_range("2010-03-31", periods=45, freq="QE"), (4,)),
        (pd.date_range("1980-01-01", periods=45, freq="YS"), ()),
        (pd.date_range("2024-01-01", periods=45, freq="h"), (24, 168)),
        (pd.date_range("2024-01-01", periods=45, freq="12h"), (2, 14)),
        (pd.date_range("2024-01-01", periods=45, freq="15min"), (96, 672)),
        (pd.date_range("2024-10-20", periods=45, freq="h", tz="Europe/Berlin"), (24, 168)),
        (pd.date_range("2024-02-19 09:00", periods=45, freq="D", tz="Europe/Berlin"), (7,)),
        (pd.Index(range(10, 235, 5)), ()),
    ],
)
def test_frequency_and_default_season_are_inferred(times, seasons):
    result = run(pd.DataFrame({"ds": times[:40], "a": Y[0]}))
    assert list(result["ds"]) == list(times[40:])
    assert_means(result, forecast_of(Y[:1], seasons))


@pytest.mark.parametrize(
    "zone", [timezone(timedelta(hours=9, minutes=30)), "dateutil/Europe/Paris"]
)
@pytest.mark.parametrize("as_text", [False, True])
def test_days_with_a_bare_offset_follow_the_local_clock(zone, as_text):
    times = pd.date_range("2024-03-04", periods=45, freq="B", tz=zone)
    result = run(pd.DataFrame({"ds": times[:40].astype(str) if as_text else times[:40], "a": Y[0]}))
    assert [day.date() for day in result["ds"]] == list(times[40:].date)


def test_arrow_columns_and_unusual_objects():
    arrow = LONG.astype({"ds": "date32[pyarrow]", "y": "int64[pyarrow]"})
    assert_means(run(arrow, regressors=None), forecast_of())
    ids = np.repeat([uuid.UUID(int=2), uuid.UUID(int=1)], 40)
    assert_means(run(LONG.assign(unique_id=ids, extra=[np.ones(2), None] * 40)), forecast_of())


def test_the_future_table_matches_names_in_any_case_and_erases_nothing():
    expected = forecast_of(past={"price": PRICE[:, :40]}, future={"price": PRICE[:, 40:]})
    future = changed(0, "price", None, FUTURE).rename(columns=str.upper)
    assert_means(run(pd.concat([PRICED, FUTURE[:1]]), regressors="price", future=future), expected)


def test_freq_settles_what_the_times_cannot():
    frame = pl.DataFrame({"ds": [date(2024, 1, 1)], "a": [3]})
    with pytest.raises(gt.InputError, match="only time"):
        run(frame)
    assert run(frame, freq="2w")["ds"][0] == date(2024, 1, 1) + timedelta(14)


def changed(row, column, value, frame=LONG):
    frame = frame.astype({column: object})
    frame.loc[row, column] = value
    return frame


TEXT = LONG.assign(ds=LONG["ds"].dt.strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (changed(43, "y", -2), {}, "row 43, column 'y': the count -2 is negative"),
        (changed(43, "y", np.inf), {}, "series '007' at 2024-01-04.*inf is infinite"),
        (changed(43, "y", "many"), {}, "row 43, column 'y': 'many' is not a number"),
        (changed(3, "unique_id", None), {}, "row 3, column 'unique_id': the cell is empty"),
        (
            changed(3, "ds", "04/01/2024", TEXT),
            {},
            "row 3, column 'ds': '04/01/2024' may be",
        ),
        (changed(3, "ds", "17", TEXT), {}, "row 3.*'17' is not a date"),
        (changed(3, "ds", "9024-01-04", TEXT), {}, "row 3.*9024-01-04 is far from the other times"),
        (changed(3, "ds", "1024-01-04", TEXT), {}, "row 3.*1024-01-04 is far from the other times"),
        (changed(3, "ds", "2024-01-04 07:00", TEXT), {}, "row 3.*does not fit the frequency 1d"),
        (changed(3, "ds", "2024-01-03", TEXT), {}, "rows 2 and 3 have the same series and time"),
        (LONG, {"freq": "1w"}, "set layout='events'"),
        (changed(3, "ds", "2025-01-04", TEXT), {}, "row 3.*2025-01-04 is far from the other times"),
        (pd.DataFrame({"a": [12, 15, 11, 13, 14], "b": 1}), {}, "'a' is not rising times"),
        (pd.DataFrame({"ds": [202301, 202302, 202303], "a": 1}), {}, "a month or a week"),
        (pd.concat([LONG[:40:7], LONG[41::7]]), {}, "a row every 7 steps of 1d"),
        (
            PRICED,
            {"regressors": ["price"], "future": FUTURE.drop(columns="price")},
            "future table needs",
        ),
        (
            PRICED,
            {"regressors": ["price"], "future": FUTURE.assign(unique_id="z")},
            "has no row from",
        ),
        (
            PRICED,
            {"regressors": ["price"], "future": FUTURE.rename(columns={"unique_id": "sku"})},
            "no column 'unique_id'",
        ),
        (LONG, {"freq": "fortnight"}, "freq must be like"),
        (
            LONG.drop(columns="unique_id"),
            {},
            "read as wide",
        ),
        (LONG.drop(columns="y"), {}, r"value column \(y\)"),
        (LONG[:0], {}, "no rows"),
        (LONG.assign(y=np.nan), {}, "every value is missing"),
        (LONG, {"regressors": ["price"]}, "no column 'price'"),
        (LONG, {"regressors": ["y"]}, "can have no other role"),
        (LONG, {"future": FUTURE}, "no regressors are named"),
        (PRICED, {"regressors": ["price"]}, "'007' at 2024-02-10.*'price' has no value.*future"),
        (PRICED, {"regressors": ["price"], "future": FUTURE[:-1]}, "'007' at 2024-02-14"),
        (PRICED, {"regressors": ["price"], "future": pd.concat([FUTURE] * 2)}, "rows 0 and 10"),
        (
            changed(41, "price", None, PRICED),
            {"regressors": ["price"], "future": FUTURE},
            "'007' at 2024-01-02",
        ),
        (PRICED, {"regressors": ["price"], "model": gt.Empirical()}, "takes no regressors"),
        (LONG, {"model": gt.DCMM}, "a model is an object"),
        (LONG, {"device": "cuda:99"}, "not available"),
        (Y, {}, "must be a pandas or polars data frame"),
    ],
)
def test_errors(frame, options, message):
    with pytest.raises(gt.InputError, match=message):
        run(frame, **options)


def test_a_fan_chart_draws_the_history_and_the_bands():
    result = run(LONG.replace({"b": "$x^$"}), quantiles=[0.05, 0.25, 0.75, 0.95])
    reread = result.astype({"ds": str})
    figure = gt.plot.fan(LONG.replace({"b": "$x^$"}), reread, series=["$x^$"], history=10)
    figure.draw_without_rendering()
    (axes,) = figure.axes
    (observed,), (*bands, mean) = axes.lines, axes.patches
    np.testing.assert_array_equal(observed.get_ydata(), Y[0, -10:])
    np.testing.assert_array_equal(mean.get_data().values, result["mean"][:5])
    assert [band.get_label() for band in bands] == ["5% to 95%", "25% to 75%"]
    with pytest.raises(gt.InputError, match="'zz' is not in both"):
        gt.plot.fan(LONG, result, series=["zz"])


def test_a_table_from_the_distributions_is_that_of_many_paths_and_needs_none():
    totals = pd.DataFrame({"ds": DAYS[:40], "sales": Y[0], "total": Y[1].cumsum()})
    fit = gt.fit(totals)
    table, paths = fit.forecast(5, samples=1), fit.paths(5, samples=200_000)
    assert table.equals(fit.forecast(5, seed=7))
    np.testing.assert_allclose(table["mean"], paths.mean.flatten(), rtol=0.01)
    np.testing.assert_allclose(table["q0.5"], paths.quantile(0.5).flatten(), atol=1)
