"""Effective draws a second of PGDS beside aschein/prgds, on the 1,000 most frequent words."""

import argparse
import logging
from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats

from bench.common import ON_DEVICE, parse, sweep_clock, word_counts
from bench.speed.families.pgds import CHAINS, MODEL, ask_prgds


def effective_draws(rates: np.ndarray) -> float:
    """rates: [chain, draw, cell]. Each chain is taken alone: the median over cells of their sum."""
    return float(np.median(array_stats.ess(rates.transpose(2, 0, 1)[:, :, None]).sum(1)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of sotu_words.npz")
    parser.add_argument("--prgds", type=Path, help="the src folder of a built aschein/prgds")
    parser.add_argument("--prgds-python", type=Path, default="python", help="its interpreter")
    parser.add_argument("--sweeps", type=int, default=200, help="of warm-up, and as many after it")
    arguments = parse(parser)
    logging.disable(logging.WARNING)
    y, (times, clock), sweeps = word_counts(arguments.data)[:1000], sweep_clock(), arguments.sweeps
    run = {"chains": CHAINS, "warmup": sweeps, "draws": sweeps // 2, "thin": 2, "keep": ()}
    fit = MODEL.fit(y, **run, seed=0, progress=clock, **ON_DEVICE)
    elapsed, rates = times[-1] - times[sweeps - 1], fit.draws["fitted"].cpu().numpy()
    pooled = np.median(fit.summary().ess_bulk[-rates.shape[2] :]) / elapsed
    print(f"gputensor {effective_draws(rates) / elapsed:.2f}; chains pooled, {pooled:.2f}")
    if not arguments.prgds:
        print("prgds: skipped; pass --prgds")
        return
    cells = [index.tolist() for index in fit._sampler.probes.cells]  # noqa: SLF001
    answer = ask_prgds(arguments, len(y), warmup=sweeps, sweeps=sweeps, cells=cells)
    found = effective_draws(np.array(answer["rates"])[None, 1::2])
    print(f"prgds {found / answer['seconds']:.3f}, from {found:.0f} effective draws")
