"""What the benchmarks share: timing, data, and the call into a peer's environment."""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import polars as pl
import torch

from gputensor.data import GROCERY_SALES

# The options of every timed `fit`.
ON_DEVICE = {"device": "cpu"}


def parse(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """The arguments, with --device among them."""
    parser.add_argument("--device", default="cpu", help="such as cuda")
    arguments = parser.parse_args()
    ON_DEVICE["device"] = arguments.device
    return arguments


def machine() -> str:
    if ON_DEVICE["device"] != "cpu":
        return torch.cuda.get_device_name(ON_DEVICE["device"])
    return f"{torch.get_num_threads()} threads"


def now() -> float:
    """The clock, once the device has done all that was queued."""
    if ON_DEVICE["device"] != "cpu":
        torch.cuda.synchronize(ON_DEVICE["device"])
    return time.perf_counter()


def seconds(work: Callable[[], object]) -> float:
    start = now()
    work()
    return now() - start


def grocery_counts() -> torch.Tensor:
    """[200, 365]"""
    sales = pl.read_csv(GROCERY_SALES).sort("unique_id", "ds")
    return torch.tensor(sales["y"].to_numpy()).double().view(sales["unique_id"].n_unique(), -1)


def ask_peer(
    python: Path, script: str, task: str, request: dict[str, Any], threads: int = 1
) -> dict[str, Any]:
    """Run a task of a script in this folder, with an interpreter that has the peer."""
    answer = subprocess.run(
        [python, Path(__file__).with_name(script), task],
        input=json.dumps(request),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        env=os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads)),
    )
    return json.loads(answer.stdout)


def word_counts(folder: Path) -> torch.Tensor:
    """[7518, 220]: the State of the Union addresses, the most frequent word first."""
    return torch.tensor(np.load(folder / "sotu_words.npz")["counts"]).double()


def peak_gigabytes() -> float:
    """Of the process; or on a GPU, of torch's tensors there."""
    if ON_DEVICE["device"] != "cpu":
        return torch.cuda.max_memory_allocated(ON_DEVICE["device"]) / 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def spread(values: Sequence[float], digits: int = 1) -> str:
    """The median and the range."""
    return f"{median(values):.{digits}f} ({min(values):.{digits}f}–{max(values):.{digits}f})"


def sweep_clock() -> tuple[list[float], Callable[[int, int], None]]:
    """A list, and a `progress` function that adds the time to it after each sweep."""
    times: list[float] = []
    return times, lambda done, total: times.append(now())
