"""What the benchmarks share: timing, the grocery sales, and the call into a peer's environment."""

import json
import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import polars as pl
import torch

from gputensor.data import GROCERY_SALES


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def grocery_counts() -> torch.Tensor:
    """[200, 365]"""
    sales = pl.read_csv(GROCERY_SALES).sort("unique_id", "ds")
    return torch.tensor(sales["y"].to_numpy()).double().view(sales["unique_id"].n_unique(), -1)


def ask_pybats(python: Path, task: str, request: dict[str, Any]) -> dict[str, Any]:
    """Run a task of pybats_peer.py, on one thread, with an interpreter that has PyBATS."""
    answer = subprocess.run(
        [python, Path(__file__).with_name("pybats_peer.py"), task],
        input=json.dumps(request),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
    )
    return json.loads(answer.stdout)
