import signal
from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

import gputensor as gt
from gputensor.cli import app
from gputensor.models.pgds.sampler import PGDSSampler

DAYS = [date(2024, 1, 1) + timedelta(day) for day in range(12)]
Y = np.random.default_rng(0).poisson(9, (3, 12)).astype(float)
Y[0, 3] = Y[:, 6] = Y[:, -1] = np.nan
IDS = ["007", "a", "b"]
LONG = pl.DataFrame(
    {"item": np.repeat(IDS, 12), "day": DAYS * 3, "units": Y.ravel(), "note": np.arange(36)}
).fill_nan(None)
WIDE = pl.DataFrame({"ds": DAYS, **dict(zip(IDS, Y, strict=True))}).fill_nan(None)
NAMES = {"id_column": "item", "time_column": "day", "value_column": "units"}
MODEL, RUN = gt.PGDS(rank=2), {"chains": 2, "warmup": 10, "draws": 5, "thin": 1}
FLAGS = "--rank 2 --chains 2 --warmup 10 --draws 5 --thin 1"


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(Y, seed=0, **RUN)


def test_a_long_table_gets_its_absent_rows_and_keeps_its_other_columns(fit):
    absent = pl.col("day") == DAYS[6]
    given = LONG.filter(~absent).sort("day", descending=True, maintain_order=True)
    expected = LONG.with_columns(
        units=fit.impute().flatten().numpy(),
        note=pl.when(~absent).then("note"),
        imputed=np.isnan(Y).ravel(),
    )
    assert_frame_equal(gt.impute(given, MODEL, fit_options=RUN, **NAMES), expected)


def test_every_layout_is_filled_in_its_own_order(fit):
    filled = fit.impute().numpy()
    long = gt.impute(LONG[::-1], MODEL, fit_options=RUN, **NAMES)
    np.testing.assert_array_equal(long["units"], filled[::-1].ravel())
    wide = gt.impute(WIDE.select("b", "ds", "007", "a"), MODEL, fit_options=RUN)
    assert wide.columns == ["b", "ds", "007", "a"]
    np.testing.assert_array_equal(wide[IDS].to_numpy().T, filled)
    by_day = pl.DataFrame({"item": IDS, **dict(zip(map(str, DAYS), Y.T, strict=True))})[::-1]
    np.testing.assert_array_equal(gt.impute(by_day, MODEL, fit_options=RUN)[:, 1:], filled[::-1])
    column = gt.impute(WIDE.select("a"), MODEL, fit_options=RUN)
    np.testing.assert_array_equal(column["a"], MODEL.fit(Y[1], seed=0, **RUN).impute()[0])


def test_a_wide_pandas_table_stays_wide_and_keeps_its_labels(fit):
    given = pd.DataFrame(Y.T, index=pd.to_datetime(DAYS), columns=[7, 8, 9]).drop(
        pd.Timestamp(DAYS[6])
    )
    result = gt.impute(given, MODEL, fit_options=RUN)
    assert list(result.columns) == [7, 8, 9]
    assert (result.index.name, result.index.date.tolist()) == (None, DAYS)
    np.testing.assert_array_equal(result.T, fit.impute())


def test_other_columns_of_a_pandas_table_keep_their_values_and_types():
    others = {"code": 2**60 + 1, "kind": pd.Categorical(["x"] * 36), "any": [1, "a", {}] * 12}
    given = LONG.to_pandas().assign(**others).drop(5)
    result = gt.impute(given, MODEL, fit_options=RUN, **NAMES)
    pd.testing.assert_frame_equal(
        result[list(others)].drop(5), given[list(others)].astype({"code": "Int64"})
    )
    assert result.loc[5, list(others)].isna().all()


def test_a_table_without_gaps_is_not_fitted():
    assert_frame_equal(gt.impute(WIDE[:3], fit_options={"warmup": 10**9}), WIDE[:3])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (WIDE, {"model": gt.Empirical()}, "Empirical cannot impute"),
        (WIDE, {"fit_options": {"chain": 2}}, "PGDS.fit has no option 'chain'"),
        (WIDE, {"fit_options": {"seed": 2}}, "its own argument"),
        (WIDE.with_columns(a=0.5), {}, "series 'a' at 2024-01-01: the count 0.5"),
        (LONG.with_columns(imputed=1), NAMES, "has a column 'imputed'"),
    ],
)
def test_bad_input(table, options, message):
    with pytest.raises(gt.InputError, match=message):
        gt.impute(table, **options)


def test_a_backtest_gives_each_option_to_the_models_that_have_it():
    models, options = [MODEL, gt.Empirical()], {"horizon": 2, "windows": 2, "samples": 50}
    assert gt.backtest(WIDE, models, fit_options=RUN, **options)["crps"].is_finite().all()
    with pytest.raises(gt.InputError, match="no option 'chain'"):
        gt.backtest(WIDE, models, fit_options={"chain": 2}, **options)
    with pytest.raises(gt.InputError, match="a checkpoint holds one run"):
        gt.backtest(WIDE, models, fit_options={"checkpoint": "run"}, **options)


@pytest.fixture
def invoke(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    WIDE.write_csv("sales.csv")
    return lambda arguments: CliRunner().invoke(app, arguments.split(), catch_exceptions=False)


def test_the_impute_command_fills_and_resumes(invoke, fit):
    first, second = (invoke(f"impute sales.csv {FLAGS} --checkpoint run") for _ in range(2))
    np.testing.assert_array_equal(pl.read_csv(first.stdout_bytes)[IDS].to_numpy().T, fit.impute())
    assert "filled 7 of 36 cells" in first.stderr
    assert "resuming after sweep 15 of 15" in second.stderr
    assert first.stdout == second.stdout


def test_after_ctrl_c_the_command_writes_what_it_has_and_says_so(invoke, monkeypatch):
    report = PGDSSampler.report
    monkeypatch.setattr(
        PGDSSampler, "report", lambda *given: signal.raise_signal(signal.SIGINT) or report(*given)
    )
    result = invoke(f"impute sales.csv {FLAGS}")
    assert result.exit_code == 130
    assert "with 1 of 5 draws" in result.stderr
    assert pl.read_csv(result.stdout_bytes).null_count().sum_horizontal().item() == 0


def test_the_forecast_command_runs_pgds(invoke):
    result = invoke(f"forecast sales.csv --horizon 2 --model pgds {FLAGS}")
    expected = MODEL.fit(Y[:, :-1], seed=0, **RUN).forecast(2).mean.flatten()
    np.testing.assert_allclose(pl.read_csv(result.stdout_bytes)["mean"], expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("forecast sales.csv --horizon 1 --rank 2", "--rank does not apply to --model auto"),
        (
            "backtest sales.csv --horizon 1 --chains 2",
            "--chains does not apply to --model auto,empirical",
        ),
        ("impute sales.csv --link binary", "neither 0 nor 1"),
        ("impute sales.csv --chains 100000000000", "TB of memory"),
        ("impute sales.csv --checkpoint sales.csv", "not a saved"),
        ("impute sales.csv --checkpoint out.csv --out out.csv", "--checkpoint"),
    ],
)
def test_bad_options_exit_with_one_message(invoke, arguments, message):
    result = invoke(arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr.splitlines()[-1]
