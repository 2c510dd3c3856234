"""Train on the first 267, 281, 295 and 309 days of the grocery sales, and forecast 14."""

import argparse
from datetime import date, timedelta

import polars as pl

import gputensor as gt
from gputensor.data import GROCERY_SALES
from gputensor.terminal import print_table

COLUMNS = ("model", "crps", "rmse", "log_score", "pit90")


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    sales = pl.read_csv(GROCERY_SALES, try_parse_dates=True)
    sales = sales.filter(pl.col("ds") < date(2017, 1, 1) + timedelta(days=309 + 14))
    scores = gt.backtest(sales, [gt.DCMM(), gt.PoissonDGLM()], horizon=14, windows=4)
    print_table(COLUMNS, scores.select(COLUMNS).rows())
