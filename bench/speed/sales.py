"""Tables of daily sales of any size. This does not import gputensor, for `whole_jobs.py`."""

from datetime import date, timedelta

import numpy as np
import polars as pl

FIRST_DAY = date(2011, 1, 29)


def wide_sales(y: np.ndarray, series: int, days: int) -> pl.DataFrame:
    """Poisson counts around the grocery items y [item, day], repeated."""
    random = np.random.default_rng(0)
    rates = (0.8 * y + 0.2 * y.mean(1, keepdims=True))[:, np.arange(days) % 364]
    dates = pl.date_range(FIRST_DAY, FIRST_DAY + timedelta(days - 1), eager=True)
    items = {f"item {one}": random.poisson(rates[one % len(y)]) for one in range(series)}
    return pl.DataFrame({"date": dates} | items).cast({pl.Int64: pl.Int32})
