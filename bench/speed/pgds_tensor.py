"""PGDS on the taxi trips as 30 × 30 × hours: its sweep beside prgds, and its imputations."""

import argparse
import logging
from pathlib import Path
from statistics import median

import numpy as np
import torch

import gputensor as gt
from bench.common import ask_peer, spread, sweep_seconds

RANK, CHAINS, SWEEPS = 100, 4, 3
SHORT_RUN = {"chains": 1, "warmup": 150, "draws": 50, "thin": 1, "seed": 0}


def speed(counts: np.ndarray, given: argparse.Namespace) -> None:
    threads, ours, theirs = torch.get_num_threads(), [], []
    request = {
        "source": str(given.prgds),
        "data": str(given.data / "nyc_taxi.npz"),
        "words": None,
        "rank": RANK,
        "threads": threads,
        "warmup": 2,
        "sweeps": SWEEPS,
        "cells": None,
    }
    for _ in range(given.rounds):
        ours.append(sweep_seconds(gt.PGDS.paper(rank=RANK), counts, CHAINS, 2, SWEEPS) / CHAINS)
        if given.prgds:
            answer = ask_peer(given.prgds_python, "pgds", "sample", request, threads)
            theirs.append(answer["seconds"] / SWEEPS)
    default = sweep_seconds(gt.PGDS(rank=RANK), counts, CHAINS, 2, SWEEPS) / CHAINS
    print(f"seconds a chain-sweep: PGDS.paper {spread(ours)}; PGDS {default:.3g}")
    if not theirs:
        print("prgds: skipped")
        return
    print(f"prgds {spread(theirs)}; ratio {spread(np.divide(theirs, ours).tolist())}")
    print(f"ratio to the default model {median(theirs) / default:.3g}")


def imputation(counts: np.ndarray, rank: int) -> None:
    """A tenth of the cells are hidden at random, and a tenth of the pairs' days."""
    random = np.random.default_rng(0)
    cells = random.random(counts.shape) < 0.1
    days = (random.random((30, 30, counts.shape[2] // 24)) < 0.1).repeat(24, 2)
    y = np.where(cells | days, np.nan, counts)
    forms = {
        "matrix": (gt.PGDS(rank=rank), y.reshape(900, -1)),
        "tensor": (gt.PGDS(rank=rank), y),
        "tensor, seasons=(24, 7)": (gt.PGDS(rank=rank, seasons=(24, 7)), y),
    }
    for name, (model, given) in forms.items():
        squares = (model.fit(given, **SHORT_RUN).impute().numpy().reshape(y.shape) - counts) ** 2
        errors = (f"{np.sqrt(squares[some].mean()):.3f}" for some in (cells & ~days, days))
        print(f"| {name} |", " | ".join(errors), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["speed", "imputation"])
    parser.add_argument("--data", type=Path, required=True, help="the folder of nyc_taxi.npz")
    parser.add_argument("--prgds", type=Path)
    parser.add_argument("--prgds-python", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--rank", type=int, default=30, help="of the imputations")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    counts = np.load(given.data / "nyc_taxi.npz")["counts"].astype(float)
    if given.case == "speed":
        speed(counts, given)
    else:
        imputation(counts, given.rank)
