"""Time each model on each device, for `gputensor doctor --speed`."""

import logging
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

import gputensor as gt
from gputensor.models.running.progress import wait_for

_STEPS, _HORIZON = 364, 14
_CHAINS = {"chains": 64, "warmup": 50, "draws": 10, "thin": 5}
# The first run, which loads or compiles the kernels, has this share of the series.
_WARMING_SHARE = 10


class _Trial(NamedTuple):
    name: str
    model: Callable[[], Any]
    series: int
    options: dict[str, Any]


_TRIALS = (
    _Trial("Auto", lambda: gt.Auto(seasons=(7,)), 5000, {}),
    _Trial("DCMM", lambda: gt.DCMM(seasons=(7,)), 10_000, {}),
    _Trial("DCMM", lambda: gt.DCMM(seasons=(7,)), 10_000, {"dtype": torch.float32}),
    _Trial("MultiScale", lambda: gt.MultiScale(seasons=(7,)), 200, {}),
    _Trial("BLRHS", lambda: gt.BLRHS(rank=30, seasons=(7,)), 2000, {"epochs": 100}),
    _Trial("PGDS", lambda: gt.PGDS(rank=20, seasons=()), 20, _CHAINS),
    _Trial("BTF", lambda: gt.BTF(joint=False), 2, _CHAINS | {"selection_sweeps": (50, 50)}),
    _Trial("PAR", lambda: gt.PAR(order=3), 20, _CHAINS),
    _Trial("INAR", lambda: gt.INAR(), 20, _CHAINS),
    _Trial("PYINAR", lambda: gt.PYINAR(max_rate=50), 20, _CHAINS),
)


def _counts(series: int) -> np.ndarray:
    random = np.random.default_rng(0)
    week = np.resize([0.8, 0.7, 0.8, 0.9, 1.2, 1.5, 1.1], _STEPS)
    return random.poisson(random.gamma(2, 2, (series, 1)) * week).astype(float)


def _seconds(trial: _Trial, y: np.ndarray, device: torch.device) -> float:
    began = time.perf_counter()
    fit = trial.model().fit(y, device=device, seed=0, **trial.options)
    fit.forecast(_HORIZON, samples=100, seed=0).mean.cpu()
    wait_for(device)
    return time.perf_counter() - began


def _cell(trial: _Trial, device: torch.device) -> str:
    y = _counts(trial.series)
    try:
        _seconds(trial, y[: -(-len(y) // _WARMING_SHARE)], device)
        return f"{_seconds(trial, y, device):.2f}"
    except (RuntimeError, gt.InputError) as error:  # the other rows are still worth having
        return f"FAILED: {' '.join(str(error).split())[:200]}"


def print_speeds(devices: list[torch.device]) -> bool:
    """A Markdown table, a row at a time. Returns whether every run ended."""
    print(f"\nSeconds to fit {_STEPS} steps and draw 100 paths of {_HORIZON}, after a small run:\n")
    print("| Model | Series | Options |", " | ".join(map(str, devices)), "|")
    print("|---" * (3 + len(devices)) + "|", flush=True)
    log, sound = logging.getLogger("gputensor"), True
    level = log.level
    log.setLevel(logging.ERROR)  # these runs are too short to converge, and would say so
    try:
        for trial in _TRIALS:
            cells = [_cell(trial, device) for device in devices]
            options = ", ".join(f"{name}={value}" for name, value in trial.options.items())
            print(
                f"| {trial.name} | {trial.series:,} | {options} |",
                " | ".join(cells),
                "|",
                flush=True,
            )
            sound &= not any(cell.startswith("FAILED") for cell in cells)
    finally:
        log.setLevel(level)
    return sound
