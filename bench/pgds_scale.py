"""Peak memory of large PGDS runs, and how a sweep's time grows. Run one case in a process."""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse
from common import ON_DEVICE, parse, peak_gigabytes, seconds, spread, sweep_clock, word_counts

import gputensor as gt

MODEL = gt.PGDS(rank=100)


def simulated_events(series: int, events: float) -> scipy.sparse.csr_array:
    """A year of days from the prior, with so many events expected."""
    given = {"weights": 2.0, "persistence": 200.0, "scale": 1.0}
    drawn = MODEL.simulate(series, 365, given=given, seed=0).parameters
    given = drawn | {"scale": events / drawn["factors"].sum()}
    return scipy.sparse.csr_array(MODEL.simulate(series, 365, given=given, seed=0).y[0].numpy())


def whole_run(y: object, chains: int) -> None:
    """100 draws of the default variables, with a checkpoint, and all that a user then asks for."""
    with tempfile.TemporaryDirectory() as folder:

        def work() -> None:
            run = {"chains": chains, "warmup": 0, "draws": 100, "thin": 1, "seed": 0}
            fit = MODEL.fit(
                y, missing_steps=[30], checkpoint=Path(folder, "run"), **run, **ON_DEVICE
            )
            fit.impute(), fit.match_components(), fit.forecast(7).quantile([0.05, 0.95])

        print(f"{chains} chains: {seconds(work):.0f} s, peak {peak_gigabytes():.2f} GB")


def growth() -> None:
    small, large = simulated_events(900, 5e5), simulated_events(9000, 5e6)
    for y, chains in ((small, 4), (large, 4), (small, 40)):
        times, clock = sweep_clock()
        MODEL.fit(y, chains=chains, warmup=40, draws=1, thin=1, seed=0, progress=clock, **ON_DEVICE)
        each = (np.diff(times[20:-1]) * 1e3).tolist()
        print(f"{y.nnz:,} non-zeros, {y.sum():,.0f} events, {chains} chains: {spread(each, 0)} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["chains", "events", "growth"])
    parser.add_argument("--data", type=Path, help="for chains: the folder of sotu_words.npz")
    arguments = parse(parser)
    logging.disable(logging.WARNING)
    if arguments.case == "chains":
        whole_run(word_counts(arguments.data)[:1000], 256)
    elif arguments.case == "events":
        whole_run(simulated_events(9000, 5e6), 4)
    else:
        growth()


if __name__ == "__main__":
    main()
