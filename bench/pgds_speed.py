"""PGDS beside aschein/prgds on the State of the Union addresses: sweeps, and effective draws."""

import argparse
import logging
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from arviz_stats.base import array_stats
from common import ON_DEVICE, ask_peer, machine, parse, seconds, spread, sweep_clock, word_counts

import gputensor as gt

MODEL, CHAINS = gt.PGDS(rank=100), 8


def milliseconds(y: torch.Tensor, backend: str, chains: int, warmup: int, sweeps: int) -> float:
    """For each chain-sweep. The last sweep, which also makes a draw, is left out."""
    times, clock = sweep_clock()
    run = {"chains": chains, "warmup": warmup + sweeps, "draws": 1, "thin": 1}
    MODEL.fit(y, **run, seed=0, backend=backend, progress=clock, **ON_DEVICE)
    return (times[-2] - times[warmup - 1]) / (sweeps * chains) * 1e3


def ask_prgds(arguments: argparse.Namespace, words: int, **run: Any) -> dict[str, Any]:
    threads = torch.get_num_threads()
    request = {
        "source": str(arguments.prgds),
        "data": str(arguments.data / "sotu_words.npz"),
        "words": words,
        "rank": MODEL.rank,
        "threads": threads,
    }
    return ask_peer(arguments.prgds_python, "prgds_peer.py", "sample", request | run, threads)


def compare_sweeps(arguments: argparse.Namespace, y: torch.Tensor) -> None:
    ours, theirs = [], []
    for _ in range(arguments.repeats):
        ours.append(milliseconds(y, "fused", CHAINS, 40, 20))
        if arguments.prgds:
            answer = ask_prgds(arguments, len(y), warmup=20, sweeps=15, cells=None)
            theirs.append(answer["seconds"] / 15 * 1e3)
    print(f"{len(y):,} words, ms a chain-sweep: fused {spread(ours)}")
    print(f"  torch backend {milliseconds(y, 'torch', 2, 1, 2):.0f}")
    if theirs:
        print(f"  prgds {spread(theirs, 0)}: {median(theirs) / median(ours):.1f}×", flush=True)


def effective_draws(rates: np.ndarray) -> float:
    """rates: [chain, draw, cell]. Each chain is taken alone: the median over cells of their sum."""
    return float(np.median(array_stats.ess(rates.transpose(2, 0, 1)[:, :, None]).sum(1)))


def compare_draws(arguments: argparse.Namespace, y: torch.Tensor, with_peer: bool) -> None:
    (times, clock), sweeps = sweep_clock(), arguments.sweeps
    fit = MODEL.fit(
        y,
        chains=CHAINS,
        warmup=sweeps,
        draws=sweeps // 2,
        thin=2,
        keep=(),
        seed=0,
        progress=clock,
        **ON_DEVICE,
    )
    elapsed, summary = times[-1] - times[sweeps - 1], fit.summary()
    rate = effective_draws(fit.draws["fitted"].cpu().numpy()) / elapsed
    pooled = np.median(summary.ess_bulk[-fit.draws["fitted"].shape[2] :]) / elapsed
    print(f"{len(y):,} words, effective draws a second: {rate:.2f}; chains pooled, {pooled:.2f}")
    if with_peer:
        cells = [index.tolist() for index in fit._sampler.probes]
        answer = ask_prgds(arguments, len(y), warmup=sweeps, sweeps=sweeps, cells=cells)
        rates = np.array(answer["rates"])[None, 1::2]
        print(f"  prgds {effective_draws(rates) / answer['seconds']:.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of sotu_words.npz")
    parser.add_argument("--prgds", type=Path, help="the src folder of a built aschein/prgds")
    parser.add_argument("--prgds-python", type=Path, default="python", help="its interpreter")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--sweeps", type=int, default=400, help="for effective draws; 0 skips them")
    arguments = parse(parser)
    logging.disable(logging.WARNING)
    counts = word_counts(arguments.data)
    first = seconds(lambda: MODEL.fit(counts[:9], chains=1, warmup=0, draws=1, thin=1, **ON_DEVICE))
    print(f"float64, {machine()}; first call {first:.1f} s")
    if not arguments.prgds:
        print("prgds: skipped; pass --prgds")
    for y in (counts[:1000], counts):
        compare_sweeps(arguments, y)
    if arguments.sweeps:
        compare_draws(arguments, counts[:1000], bool(arguments.prgds))
        compare_draws(arguments, counts, False)


if __name__ == "__main__":
    main()
