"""The PY-INAR sweep beside BayesINAR's; its growth; or the peak memory of 1,024 chains."""

import argparse
import logging
import os
import subprocess
from pathlib import Path
from statistics import median

import torch
from common import ON_DEVICE, machine, parse, peak_gigabytes, seconds, spread, sweep_clock
from inar_burglary import burglaries
from inar_study import simulate

import gputensor as gt

CHAINS = 8
# Seconds a sweep: the difference of two runs, which leaves out the choice of the prior.
PEER = """
y <- scan("stdin", quiet = TRUE); sweeps <- {sweeps}
library(BayesINAR)
run <- function(n) system.time(dpinar(y, burn_in = 20, chain_length = n, verbose = FALSE))
invisible(run(10)); cat((run(10 + sweeps)[["elapsed"]] - run(10)[["elapsed"]]) / sweeps)
"""


def microseconds(
    model: gt.PYINAR, y: torch.Tensor, sweeps: int, backend: str = "fused"
) -> tuple[float, float]:
    """For each chain-sweep, and the mean number of clusters. The last sweep is left out."""
    times, clock = sweep_clock()
    run = {"chains": CHAINS, "warmup": 2 * sweeps, "draws": 1, "thin": 1, "dissimilarity": False}
    fit = model.fit(y, **run, seed=0, backend=backend, progress=clock, **ON_DEVICE)
    return (times[-2] - times[sweeps - 1]) / (sweeps * CHAINS) * 1e6, fit.means[
        "clusters"
    ].mean().item()


def peer_microseconds(library: Path, y: torch.Tensor) -> float:
    answer = subprocess.run(
        ["Rscript", "-e", "; ".join(PEER.format(sweeps=300_000 // len(y)).strip().splitlines())],
        input=" ".join(map(str, y.long().tolist())),
        capture_output=True,
        text=True,
        check=True,
        env=os.environ | {"R_LIBS": str(library)},
    )
    return float(answer.stdout.split()[-1]) * 1e6


def compare(y: torch.Tensor, library: Path | None, repeats: int) -> None:
    """With BayesINAR's default base measure, whose λ_max is the largest count."""
    model, ours, theirs = gt.PYINAR(discount=0, max_rate=y.max().item()), [], []
    for _ in range(repeats):
        ours.append(microseconds(model, y, 1000))
        theirs += [peer_microseconds(library, y)] if library else []
    times, clusters = zip(*ours, strict=True)
    print(f"T = {len(y):,}, K = {clusters[0]:.1f}, µs a chain-sweep: fused {spread(times, 0)}")
    print(f"  torch backend {microseconds(model, y, 3, 'torch')[0]:.0f}")
    if theirs:
        print(f"  BayesINAR {spread(theirs, 0)}: {median(theirs) / median(times):.0f}×", flush=True)


def growth() -> None:
    for steps, clusters in ((1000, 4), (10_000, 4), (1000, 60), (10_000, 60)):
        model = gt.PYINAR(discount=0, expected_clusters=clusters, max_rate=20)
        time, found = microseconds(model, simulate(steps, 1)[0], 300)
        print(f"T = {steps:,}, K = {found:.1f}: {time:.0f} µs a chain-sweep", flush=True)


def memory() -> None:
    y = simulate(series=1)[0]

    def work() -> None:
        fit = gt.PYINAR().fit(y, chains=1024, warmup=200, draws=100, thin=1, seed=0, **ON_DEVICE)
        fit.labels(), fit.forecast(14).quantile([0.05, 0.95]), fit.log_prob(y[:, :20])

    print(f"1,024 chains: {seconds(work):.0f} s, peak {peak_gigabytes():.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["sweep", "growth", "memory"])
    parser.add_argument("--data", type=Path, help="for sweep: the folder of the burglaries")
    parser.add_argument("--bayesinar", type=Path, help="an R library that has BayesINAR")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parse(parser)
    logging.disable(logging.WARNING)
    first = seconds(lambda: gt.INAR().fit(range(9), warmup=1, draws=1, **ON_DEVICE))
    print(f"float64, {machine()}; first call {first:.1f} s")
    if arguments.case != "sweep":
        {"growth": growth, "memory": memory}[arguments.case]()
        return
    if not arguments.bayesinar:
        print("BayesINAR: skipped; pass --bayesinar")
    area = torch.tensor(burglaries(arguments.data)["Area_51"].to_numpy()).double()
    for y in (area, simulate(series=1)[0][0]):
        compare(y, arguments.bayesinar, arguments.repeats)


if __name__ == "__main__":
    main()
