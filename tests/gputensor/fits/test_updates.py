"""One day's file says little about itself, so it is read as the fit's first table was."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

import gputensor as gt

NAN = np.nan


@pytest.fixture
def file(tmp_path):
    def written(content):
        (tmp_path / "file").write_text(content.replace(" / ", "\n"))
        return tmp_path / "file"

    return written


@pytest.fixture
def fit(file):
    """It goes through its saved form."""
    return lambda content, model=None, **options: gt.load(
        gt.fit(file(content), model or gt.Empirical(), **options).state_dict()
    )


@pytest.mark.parametrize(
    ("first", "options", "later", "expected"),
    [
        (
            "item,t,sales,price / 11,1,3,2 / 11,2,4,2 / 12,1,1,2 / 12,2,0,2",
            {},
            "item,t,sales,price / 12,3,5,2",
            {"11": [3, 4, NAN], "12": [1, 0, 5]},
        ),
        (
            "id,time / a,2017-03-01 09:00 / a,2017-03-01 10:00 / b,2017-03-01 11:00",
            {"freq": "1d"},
            "id,time / a,2017-03-02 09:00 / b,2017-03-02 11:00",
            {"a": [2, 1], "b": [1, 1]},
        ),
        ("item,d_1,d_2,d_3 / a,1,2,3", {}, "item,d_4 / a,7", {"a": [1, 2, 3, 7]}),
        (
            "ds,a,b / 1,1,2 / 2,3,4",
            {},
            "ds,unique_id,y / 3,b,5",
            {"a": [1, 3, NAN], "b": [2, 4, 5]},
        ),
        (
            "ds,a,item / 1,1,2 / 2,3,4",
            {"layout": "wide"},
            "ds,item,a / 3,5,6",
            {"a": [1, 3, 6], "item": [2, 4, 5]},
        ),
        ("ds,a / 1,1 / 2,3", {}, "ds,a,squid / 3,5,6", {"a": [1, 3, 5], "squid": [NAN, NAN, 6]}),
        ("1 / 2 / NA", {}, "5", {"y": [1, 2, NAN, 5]}),
        ("ds;a / 1;1,5 / 2;2", {"model": gt.NormalDLM()}, "ds;a / 3;1,489", {"a": [1.5, 2, 1.489]}),
    ],
    ids=range(8),
)
def test_later_rows_are_read_as_the_first(fit, file, first, options, later, expected):
    updated = fit(first, **options).update(file(later))
    np.testing.assert_equal(
        dict(zip(updated.ids, updated._job.panel.y, strict=True)),
        {name: np.array(y, float) for name, y in expected.items()},
    )


DAILY = "item,date,qty / 1,2017-04-07,3 / 1,2017-04-08,4"


def test_a_day_swapped_with_its_month_is_refused_unless_the_gap_is_vouched_for(fit, file):
    later = "item,date,qty / 1,2017-09-04,5"
    with pytest.raises(gt.InputError, match=r"row 2.*149 steps of 1d after.*set freq='1d'"):
        fit(DAILY).update(file(later))
    assert str(fit(DAILY).update(file(later), freq="1d").last_time) == "2017-09-04"


def test_an_updates_options_end_with_it(fit, file):
    once = fit(DAILY).update(file("item,date,qty" + " / 1,2017-04-09,5" * 2), duplicates="sum")
    with pytest.raises(gt.InputError, match="same series and time"):
        once.update(file("item,date,qty" + " / 1,2017-04-10,5" * 2))


def test_only_new_series_are_noted(fit, caplog):
    updated = fit(DAILY).update(pl.DataFrame({"item": [1.0, 2.0], "date": "2017-04-09", "qty": 5}))
    assert updated.ids == ["1", "2"]
    assert "1 series are new, the first being '2'" in caplog.text


def test_a_time_needs_its_offset_if_the_first_had_one(fit, file):
    hourly = fit("ds,a / 2017-01-01 01:00+01:00,1 / 2017-01-01 02:00+01:00,2")
    with pytest.raises(gt.InputError, match="has no offset"):
        hourly.update(file("ds,a / 2017-01-01 03:00,3"))
    assert hourly.update(file("ds,a / 2017-01-01 03:00+01:00,3"))._job.panel.y.tolist() == [
        [1, 2, 3]
    ]


def test_known_future_regressors_outlast_an_update(fit, file):
    known = fit("ds,y,p / 1,1,2 / 2,3,1 / 3,,5 / 4,,6 / 5,,7", gt.DCMM(), regressors="p")
    updated = known.update(file("ds,y,p / 3,2,5 / 5,,9"))
    assert updated._job.panel.batch.regressors["p"].tolist() == [[2, 1, 5, 6, 9]]


def test_joined_columns_serve_the_future_and_an_imputation(fit, file):
    table = "store,item,ds,y,p / 1,a,1,3,1 / 1,a,2,3,2 / 1,a,3,1,2 / 2,a,1,4,1 / 2,a,3,5,2"
    options = {"id_column": ["store", "item"]}
    fitted = fit(table, gt.DCMM(), regressors="p", **options)
    ahead = fitted.forecast(1, future=file("store,item,ds,p / 1,a,4,1 / 2,a,4,1"))
    assert ahead["unique_id"].to_list() == ["1/a", "2/a"]
    filled = gt.impute(file(table), gt.LeastSquares(rank=1), **options)
    assert filled["store"].to_list() == list("111222")


def test_options_may_be_arrays_and_a_tables_fit_moves(fit):
    closed = pd.to_datetime(["2017-04-09", "2017-04-11"])
    fitted = fit(DAILY, closed=closed).to(torch.float32)
    assert (fitted.forecast(3)["mean"] == 0).to_list() == [True, False, True]
    assert fitted.fit.forecast(1).samples.dtype == torch.float32
    assert fit("ds,a / 1,2", freq=np.int64(1)).last_time == 1
