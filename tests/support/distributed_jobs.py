"""Jobs for one process or for several. Run with a folder, each process saves its results."""

import logging
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl
import torch
from table_makers import long_table
from zoo import COUNTS, FILTERS, SAMPLERS, bursts, counts_for, fitted

import gputensor as gt
from gputensor.models.storage.stored_fit import rejoined
from gputensor.models.tensors.dense import DenseTensor
from gputensor.tables.cells.table import Table

PLANNED = {"horizon": 9, "samples": 30, "totals": ["store", "all"], "ended": "drop"}


def planned_table():
    """Never open on Sundays. The last process has a word of its own, and a series that ended."""
    y = np.random.default_rng(0).poisson(9, (4, 150)).astype(float)
    y[3, 60:] = y[:, -9:] = np.nan
    kind = np.where(np.arange(150) % 11 == 0, np.array(list("aaab"))[:, None], "none")
    table = long_table(y, store=np.array(list("xyxy"))[:, None], kind=kind)
    return table.filter(pl.col("ds").dt.weekday() < 7)


def write_inputs(folder):
    random = np.random.default_rng(0)
    counts = random.poisson(np.outer(random.gamma(2, 2, 8), random.gamma(2, 1, 42))).astype(float)
    counts[random.random(counts.shape) < 0.1] = np.nan
    np.save(folder / "counts.npy", counts)
    long = pl.DataFrame(
        {
            "unique_id": np.repeat(list("dbeac"), 30),
            "ds": np.tile(range(30), 5),
            "y": COUNTS[:, :30].ravel(),
        }
    )
    long = long.with_columns(aisle=pl.col("unique_id") < "e", price=pl.int_range(150) % 4 / 3)
    # The last process's series all end early, and two rows are only the future's.
    ended = (pl.col("ds") >= 28) | ((pl.col("unique_id") > "b") & (pl.col("ds") == 27))
    long.with_columns(y=pl.when(~ended).then("y")).write_parquet(folder / "long.parquet")
    long.pivot("unique_id", index="ds", values="y").write_parquet(folder / "wide.parquet")


def run_jobs(folder, processes):
    results, own = {}, processes.share(5)
    groups, price = np.array(list("xyxyy")), np.random.default_rng(0).random((5, 33))
    for name in FILTERS:
        y, options = counts_for(name, 30), {}
        if name in ("auto", "mixture", "multiscale"):
            y[0] = np.nan  # its stand-in is the other process's
            options = {"groups": groups[own]}

        def known(steps, name=name):
            return {} if name == "empirical" else {"regressors": {"price": price[own, steps]}}

        fit = fitted(name, y[own, :28], **options, **known(slice(28)))
        fit = fit.update(y[own, 28:], **known(slice(28, 30)))
        results[name] = fit.forecast(3, samples=30, **known(slice(30, 33))).samples
        fit.save(folder / f"{name}-of-{processes.size}")
    # So small a sample that most series are not in it, and enough counts for a network.
    large = bursts(40, 120)
    with mock.patch("gputensor.models.auto.panel.history._MAX_SAMPLE", 25):
        fit = gt.Auto(seasons=[7]).fit(large[processes.share(40)], seed=0)
    results["network"] = "common.network.trust" in fit.state_dict()
    results["sampled"] = fit.marginals(3).mean
    for name in SAMPLERS:
        results[name] = fitted(name).state_dict()
    results["elbow"] = (
        gt.PYINAR()
        .elbow(COUNTS[0], max_rates=[9, 90], chains=1, warmup=5, draws=5, seed=0)
        .clusters
    )
    results["unseeded"] = fitted("inar", seed=None).draws["thinning"]

    read, touched = DenseTensor.read, set()
    DenseTensor.read = lambda data, slab: touched.update(range(8)[slab[0]]) or read(data, slab)
    model = gt.BLRHS(candidates=[1, 2], seasons=(7,))
    mapped = model.fit(folder / "counts.npy", epochs=30, seed=0)
    DenseTensor.read, results["rows of the array"] = read, sorted(touched)
    sparse = model.fit(
        torch.tensor(np.load(folder / "counts.npy"))[:, :40].to_sparse(), epochs=30, seed=0
    )
    results["blrhs"] = [
        one for fit in (mapped, sparse) for one in (fit.elbo, fit.impute().to_dense())
    ]

    parse, shapes = Table.columns_of_numbers, []
    Table.columns_of_numbers = lambda table, *given, **more: (
        shapes.append(table.frame.shape) or parse(table, *given, **more)
    )
    context = {"group": "aisle", "regressors": "price"}
    results["long"] = gt.forecast(
        folder / "long.parquet", gt.Auto(seasons=[7]), horizon=2, samples=30, **context
    ).rows()
    results["wide"] = gt.forecast(folder / "wide.parquet", gt.DCMM(), horizon=2, samples=30).rows()
    Table.columns_of_numbers, results["shapes read"] = parse, [shapes[0], shapes[-1]]
    results["array"] = gt.forecast(
        folder / "counts.npy", gt.Empirical(), horizon=2, samples=30
    ).rows()
    gt.fit(folder / "long.parquet", gt.Auto(seasons=[7]), **context).save(
        folder / f"table-of-{processes.size}"
    )
    results["loaded at once"] = gt.load(folder / f"table-of-{processes.size}").ids
    results["state"] = fitted("dcmm", counts_for("dcmm", 30)[own]).state_dict()

    events = pl.DataFrame({"name": "fair", "date": ["2023-02-02", "2023-05-25"], "series": "item0"})
    for name, scale in (("planned", 1), ("amounts", 0.3)):
        table = planned_table().with_columns(pl.col("y") * scale)
        fit = gt.fit(table, regressors=["kind"], holidays=["US", events])
        fit.save(folder / f"{name}-of-{processes.size}")
        ahead = fit.forecast(**PLANNED)
        results[name] = ahead["unique_id"].to_list(), ahead["mean"].to_list()

    whole = planned_table().drop_nulls("y").drop_nans("y")
    models = [gt.Auto(), gt.DCMM(), gt.Empirical(), gt.INAR()]
    results["backtest"] = (
        gt.backtest(
            whole,
            models,
            horizon=3,
            windows=2,
            samples=30,
            totals=["store", "all"],
            by="series",
            fit_options={"chains": 2, "warmup": 5, "draws": 5},
        )
        .select(pl.col(pl.Float64).fill_null(-1))
        .to_torch()
    )
    early = pl.col("ds") < whole["ds"].unique().sort()[-20]
    for name, model in zip(("auto", "dcmm", "empirical", "inar"), models, strict=True):
        options = {"chains": 2, "warmup": 5, "draws": 5} if name == "inar" else None
        path = folder / f"updated-{name}-of-{processes.size}"
        fit = gt.fit(
            whole.filter(early, pl.col("unique_id") != "item1"), model, fit_options=options
        )
        fit.save(path)
        later = whole.filter(~early)
        with mock.patch("gputensor.fits.table_fit.rejoined", side_effect=rejoined) as joining:
            gt.load(path).update(later).save(path)
        results["series updated", name] = [call.args[0].series for call in joining.call_args_list]
        both = gt.load(path), fit.update(later)
        results["updated", name] = [one.forecast(2, samples=30)["mean"].to_torch() for one in both]

    # Each process has one series; only the first's shows the decimal mark, or has a future row.
    two = pl.DataFrame(
        {"id": list("ab") * 9, "ds": np.repeat(range(9), 2), "y": [3, 9] * 8 + [None] * 2}
    )
    two = two.with_columns(price=pl.Series(["0,5", "1,220", "2", "1,440", "1", "3"] * 3))
    results["one each"] = gt.forecast(
        two, gt.MultiScale(seasons=[2]), horizon=1, regressors="price", future=two[-2:-1].drop("y")
    ).rows()
    try:
        gt.Auto(seasons=[7]).fit(COUNTS[own, : 20 + processes.rank])
    except gt.InputError as error:
        results["uneven steps"] = str(error)
    return results


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with gt.distributed() as joined:
        torch.save(run_jobs(Path(sys.argv[1]), joined), Path(sys.argv[1], f"results-{joined.rank}"))
