"""What the benchmarks share: timing, data, and the call into a peer's environment."""

import argparse
import json
import math
import os
import platform
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import numpy as np
import polars as pl
import torch

from bench import ROOT
from gputensor.data import GROCERY_SALES
from gputensor.models.execution import progress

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
    described = Path("/proc/cpuinfo")
    names = re.findall("model name.*: (.*)", described.read_text() if described.exists() else "")
    return f"{torch.get_num_threads()} threads of {names[0] if names else platform.processor()}"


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
    python: Path, adapter: str, task: str, request: dict[str, Any], threads: int = 1
) -> dict[str, Any]:
    """Run a task of a script in peers/, with an interpreter that has the peer."""
    answer = subprocess.run(
        [python, ROOT / "bench" / "peers" / f"{adapter}.py", task],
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


def significant(value: float) -> str:
    """To three digits, or whole."""
    return f"{value:,.{max(2 - math.floor(math.log10(abs(value) or 1)), 0)}f}"


def spread(values: Sequence[float], unit: str = "") -> str:
    """The median and the range."""
    middle, low, high = (significant(one(values)) for one in (median, min, max))
    return f"{middle}{unit} ({low}–{high})"


def sweep_clock() -> tuple[list[float], Callable[[int, int], None]]:
    """A list, and a `progress` function that adds the time to it after each sweep."""
    times: list[float] = []
    return times, lambda done, total: times.append(now())


def sweep_seconds(
    model: Any, y: Any, chains: int, warmup: int, sweeps: int, **options: Any
) -> float:
    """Of a sweep of all the chains, after the warm-up and before the first draw.

    It takes the place of the progress bar: a `progress` function would get a launch for each sweep.
    """
    times: dict[int, float] = {}

    def open_bar(label: str) -> Any:
        times.clear()  # of an earlier stage
        return nullcontext(lambda done, total: times.setdefault(done, now()))

    run = {"chains": chains, "warmup": warmup + sweeps, "draws": 1, "thin": 1, "seed": 0}
    with mock.patch.object(progress, "open_bar", open_bar):
        model.fit(y, **run, progress=True, **options, **ON_DEVICE)
    last = max(done for done in times if done <= warmup + sweeps)
    first = max(done for done in times if done <= warmup and done < last)
    return (times[last] - times[first]) / (last - first)
