from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gputensor as gt
from gputensor.data import GROCERY_SALES

Y = np.random.default_rng(0).poisson([[2], [9], [5]], (3, 40)).astype(float)
Y[0, 38] = np.nan
Y[2, :33] = np.nan  # it starts inside the first window, and is scored in the second
DAYS = [date(2024, 1, 1) + timedelta(day) for day in range(40)]
WIDE = pl.DataFrame({"ds": DAYS, "a": Y[0], "b": Y[1], "c": Y[2]})
# [window, series, horizon] errors of the last value, which is Empirical(window=1).
ERRORS = np.stack([Y[:, origin : origin + 5] - Y[:, origin - 1, None] for origin in (30, 35)])


def run(models, frame=WIDE, **options):
    return gt.backtest(frame, models, horizon=5, windows=2, samples=100, **options)


@pytest.mark.parametrize(
    ("by", "axes", "column", "groups"),
    [
        (None, None, "model", ["Empirical"]),
        ("window", (1, 2), "cutoff", [DAYS[29], DAYS[34]]),
        ("series", (0, 2), "unique_id", ["a", "b", "c"]),
        ("horizon", (0, 1), "horizon", [1, 2, 3, 4, 5]),
    ],
)
def test_scores_of_the_last_value_by_hand(by, axes, column, groups):
    result = run(gt.Empirical(window=1), by=by)
    assert result[column].to_list() == groups
    np.testing.assert_array_equal(result["cells"], (~np.isnan(ERRORS)).sum(axes))
    for name in ("mad", "crps", "rps"):  # all three are the absolute error of a point mass
        np.testing.assert_allclose(result[name], np.nanmean(np.abs(ERRORS), axes))
    np.testing.assert_allclose(result["rmse"], np.sqrt(np.nanmean(ERRORS**2, axes)))
    np.testing.assert_allclose(
        result["central90"], (ERRORS == 0).sum(axes) / result["cells"].to_numpy()
    )
    assert result["log_score"].is_null().all()


def test_log_score_and_smse_use_only_the_past():
    result = run([gt.DCMM()], WIDE.select("ds", "b"), by="window")
    for row, origin in enumerate((30, 35)):
        fit, y = gt.DCMM(seasons=(7,)).fit(Y[1, :origin]), Y[1, origin : origin + 5]
        mean = fit.forecast(5, samples=100, seed=0).mean.numpy()
        assert result["log_score"][row] == pytest.approx(
            -fit.marginals(5).log_prob(y).mean().item()
        )
        assert result["smse"][row] == pytest.approx(
            np.mean((y - mean) ** 2) / Y[1, :origin].mean() ** 2
        )


def test_models_are_named_and_pandas_comes_back():
    frame = pd.DataFrame(WIDE.to_dict(as_series=False))
    result = run([gt.DCMM(), gt.DCMM(discount=0.9), gt.Empirical()], frame)
    assert isinstance(result, pd.DataFrame)
    assert list(result["model"]) == ["DCMM", "DCMM 2", "Empirical"]
    assert list(run({"mine": gt.DCMM()})["model"]) == ["mine"]


def test_a_regressor_helps_and_the_baseline_runs_without_it(caplog):
    promo = np.arange(40) % 3 == 0
    frame = pl.DataFrame(
        {"ds": DAYS, "a": np.random.default_rng(0).poisson(5 + 25 * promo), "promo": promo}
    )
    informed, naive = run([gt.PoissonDGLM(), gt.Empirical()], frame, regressors=["promo"])["crps"]
    assert informed < naive / 2
    assert "Empirical runs without the regressors" in caplog.text


def test_a_bad_count_in_the_last_window_is_named():
    frame = WIDE.with_columns(b=pl.Series(np.r_[Y[1, :-1], 0.5]))
    with pytest.raises(gt.InputError, match=r"series 'b' at 2024-02-09: the count 0\.5 is not"):
        run([gt.Empirical(amounts=False)], frame)


@pytest.mark.slow
def test_the_grocery_protocol():
    sales = pl.read_csv(GROCERY_SALES).filter(pl.col("ds") <= "2017-11-19")
    dcmm, naive = gt.backtest(sales, [gt.DCMM(), gt.Empirical()], horizon=14, windows=4)["crps"]
    y = sales["y"].to_numpy().reshape(200, 323)
    levels, losses = np.arange(1, 20) / 20, []
    for origin in (267, 281, 295, 309):
        quantiles = np.quantile(y[:, origin - 112 : origin], levels, axis=1, method="inverted_cdf")
        excess = quantiles[..., None] - y[:, origin : origin + 14]
        losses.append(((excess >= 0) - levels[:, None, None]) * excess)
    assert naive == pytest.approx(2 * np.mean(losses), abs=1e-3)
    assert dcmm <= 1.144  # PyBATS's DCMM
