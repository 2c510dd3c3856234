"""Whole jobs in one process and in two, with one thread each."""

import argparse
import json
import logging
import os
import subprocess
import sys
from pathlib import Path
from statistics import median

import numpy as np

import gputensor as gt
from bench.common import ON_DEVICE, grocery_counts, parse, seconds, spread, word_counts
from gputensor.models.execution.process_group import current_process_group


def work(folder: Path, wanted: list[str]) -> None:
    """Print each job's seconds, as this process has seen them."""
    logging.disable(logging.WARNING)
    sales, words = grocery_counts().repeat(5, 1), word_counts(folder)[:1000]
    taxi, run = np.load(folder / "nyc_taxi.npz")["counts"], {"seed": 0} | ON_DEVICE
    with gt.distributed() as processes:

        def auto(size: int) -> None:
            fit = gt.Auto(seasons=(7,)).fit(sales[processes.share(10 * size)], **run)
            fit.forecast(14, samples=200).quantile([0.05, 0.95])

        def pgds(size: int) -> None:
            gt.PGDS.paper(rank=100).fit(words, chains=8, warmup=size // 2, draws=1, thin=1, **run)

        def blrhs(size: int) -> None:
            model = gt.BLRHS(rank=64, likelihood="poisson", seasons=(24, 7))
            model.fit(
                np.tile(taxi, (4, 2, 1)), restarts=2, epochs=1 + size // 2, tolerance=0, **run
            )

        times = {}
        for job in (one for one in (auto, pgds, blrhs) if one.__name__ in wanted):
            job(1)  # loads the kernels
            times[job.__name__] = max(
                current_process_group().collect(seconds(lambda job=job: job(100)))
            )
        if processes.rank == 0:
            print(json.dumps(times))


def launch(processes: int) -> dict[str, float]:
    torchrun = ["-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1"]
    worker = ["--module", "bench", "speed", "scale_out", *sys.argv[1:], "--worker"]
    done = subprocess.run(
        [sys.executable, *torchrun, f"--nproc-per-node={processes}", *worker],
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
    )
    return json.loads(done.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the .npz files")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--jobs", nargs="+", default=["auto", "pgds", "blrhs"])
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    arguments = parse(parser)
    if arguments.worker:
        work(arguments.data, arguments.jobs)
        return
    rounds = [(launch(1), launch(2)) for _ in range(arguments.repeats)]
    for job in rounds[0][0]:
        one, two = ([pair[side][job] for pair in rounds] for side in (0, 1))
        print(f"| {job} | {spread(one)} | {spread(two)} | {median(one) / median(two):.2f}× |")
