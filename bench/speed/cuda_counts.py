"""What can be counted of a GPU's work without one: launches, threads and instructions."""

import argparse
import logging
import sys
import timeit
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))

import numpy as np
import polars as pl
import torch
from devices import Pretence, pretend_gpu
from ptx.device import mock_gpu, on_cuda

import gputensor as gt
from bench.common import grocery_counts
from bench.speed.families.btf import scenario_model
from bench.speed.families.inar import simulated_series
from gputensor.kernels.runtime.operation import Operation, all_operations
from gputensor.kernels.runtime.tuples import map_tensors

CHAINS = 64


def launch_cost() -> None:
    """Of each operation's first small case, as far as the driver."""
    print("| Operation | µs |")
    with mock_gpu(execute=False):
        for name, operation in all_operations().items():
            launch = partial(on_cuda(operation), *operation.cases()[0])
            launch()
            print(f"| {name} | {min(timeit.repeat(launch, number=50, repeat=7)) / 50e-6:.0f} |")


def _last_call(name: str, model: Any, y: Any) -> list[Any]:
    """The arguments of a launch after a warm-up, for one sweep."""
    calls, call = [], Operation.__call__

    def recording(operation: Operation, *arguments: Any) -> None:
        call(operation, *arguments)
        if operation.name == name:
            calls.append(arguments)

    with mock.patch.object(Operation, "__call__", recording):
        model.fit(y, chains=CHAINS, warmup=200, draws=1, thin=1, seed=0)
    return [*calls[-1][:-1], 1]


def busiest_thread() -> None:
    y = simulated_series()
    works = {
        "BTF, scenario 2F": ("btf_sweep", *scenario_model("2F")),
        "PY-INAR, T = 1,000": ("inar_sweep", gt.PYINAR(max_rate=90), y),
        "INAR, T = 1,000": ("dispersed_sweep", gt.INAR(), y),
    }
    print("| Sweep | Instructions of the busiest thread | Of all threads, for each chain |")
    with mock_gpu() as gpu:
        for work, (name, model, counts) in works.items():
            on_cuda(all_operations()[name])(*_last_call(name, model, counts))
            report = gpu.reports[-1]
            print(
                f"| {work} | {report.busiest:,} | {report.instructions // CHAINS:,} |",
                report.faults,
            )


def auto_launches(series: int = 30_000) -> None:
    """The CPU does the work, while each operation's CUDA launch is planned on empty tensors."""
    from gputensor.kernels.runtime import cuda_launcher

    rates = grocery_counts().numpy()
    y = np.random.default_rng(0).poisson(np.resize(rates, (series, 365)) + 0.1).astype(float)
    launches, call = Counter[tuple[str, int]](), Operation.__call__

    def planning(operation: Operation, *arguments: Any) -> None:
        def count(work: Any, given: Any, every: Any, blocks: int, block: tuple[int, int]) -> None:
            launches[operation.name, blocks * block[0] * block[1]] += 1

        with mock.patch.object(cuda_launcher, "start", count), torch._C.DisableTorchFunction():  # noqa: SLF001
            on_cuda(operation)(
                *map_tensors(lambda one: torch.empty_like(one, device="meta"), arguments)
            )
        call(operation, *arguments)

    with pretend_gpu(), mock.patch.object(Operation, "__call__", planning):
        table = {"ds": np.arange("2023-01-01", "2024-01-01", dtype="datetime64[D]")}
        gt.forecast(
            pl.DataFrame(table | {f"s{row}": one for row, one in enumerate(y)}),
            horizon=28,
            device="cuda",
        )
    print("| Operation | Threads | Launches |")
    for (name, threads), count in launches.items():
        print(f"| {name} | {threads:,} | {count} |")


def host_waits() -> None:
    """The times that the host would wait for a GPU's queue, in the second fit of a process."""
    y, run = grocery_counts().numpy(), {"chains": 4, "warmup": 100, "draws": 20, "thin": 5}
    fits = {
        "Auto, 200 grocery items": partial(gt.Auto(seasons=(7,)).fit, y),
        "PGDS, 5 items, 200 sweeps": partial(gt.PGDS(rank=3, seasons=(7,)).fit, y[:5], **run),
        "PAR, 5 items, 200 sweeps": partial(gt.PAR().fit, y[:5], **run),
    }
    print("| Fit | Waits | Of those, between strides |")
    for name, fit in fits.items():
        for _ in range(2):
            with pretend_gpu(pretence := Pretence()):
                fit(device="cuda", seed=0)
        strides = sum(line.startswith("progress.py") for line in pretence.waits)
        print(f"| {name} | {len(pretence.waits):,} | {strides} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    counts = {
        "cost": launch_cost,
        "busiest": busiest_thread,
        "auto": auto_launches,
        "waits": host_waits,
    }
    parser.add_argument("count", choices=counts)
    count = counts[parser.parse_args().count]
    logging.disable(logging.WARNING)
    count()
