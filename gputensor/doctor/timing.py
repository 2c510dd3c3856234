"""Time the main models on each device, with its peak memory. Only one run goes on at a time."""

import ctypes
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import psutil
import torch

import gputensor as gt
from gputensor.doctor import rows
from gputensor.doctor.rows import Cell, unless_lacking, weekly_counts
from gputensor.kernels.runtime.compilation import compilations
from gputensor.kernels.runtime.processes import Worker
from gputensor.kernels.runtime.verdicts import open_device
from gputensor.models.execution.memory import describe_bytes
from gputensor.models.execution.progress import wait_for
from gputensor.models.inputs.observations import sparse_tensor

_STEPS, _HORIZON, _PATHS = 182, 14, 50
_SECONDS = 180
_CHAINS, _SERIES = (4, 64, 1024), (1000, 100_000)
_SECONDS_BETWEEN_LOOKS = 0.01


class Workload(NamedTuple):
    name: str
    size: str
    model: Any
    data: Callable[[], Any]
    options: Mapping[str, Any]
    forecasts: bool = True


def _sampler_workloads(model: Any, series: int, sweeps: int, **options: Any) -> Iterator[Workload]:
    name, data = f"{type(model).__name__}, {series} series", partial(weekly_counts, series, _STEPS)
    lengths = {"warmup": sweeps // 2, "draws": 5, "thin": sweeps // 10}
    for chains in _CHAINS:
        size = f"{chains:,} chains of {sweeps:,} sweeps"
        yield Workload(name, size, model, data, {"chains": chains} | lengths | options)


def _filter_workloads(name: str, model: Any, **options: Any) -> Iterator[Workload]:
    for series in _SERIES:
        data = partial(weekly_counts, series, _STEPS)
        yield Workload(name, f"{series:,} series", model, data, options)


def _sparse_counts(shape: tuple[int, ...], events: int) -> torch.Tensor:
    """Events that favour the first indices of each mode."""
    random = np.random.default_rng(0)
    indices = np.stack([size * random.random(events) ** 2 for size in shape]).astype(np.int64)
    ones = torch.ones(events, dtype=torch.float64)
    counts = sparse_tensor(torch.from_numpy(indices), ones, shape)
    return counts.coalesce()


def _tensor_workloads() -> Iterator[Workload]:
    options = {"epochs": 40, "tolerance": 0}
    for series in (1000, 10_000):
        model, data = gt.BLRHS(rank=30, seasons=(7,)), partial(weekly_counts, series, _STEPS)
        yield Workload("BLRHS, dense", f"{series:,} series, 40 epochs", model, data, options)
    for events in (10_000, 500_000):
        counts = partial(_sparse_counts, (1000, 1000, _STEPS), events)
        size = f"{events:,} events, 40 epochs, no paths"
        yield Workload("BLRHS, sparse", size, gt.BLRHS(rank=30), counts, options, forecasts=False)


# At 1,024 chains each takes two cores about half a minute, so that the sweeps outweigh the start.
WORKLOADS = (
    *_sampler_workloads(gt.PGDS(rank=10, seasons=()), 20, 100),
    *_sampler_workloads(gt.BTF(joint=False), 4, 200, selection_sweeps=(50, 50)),
    *_sampler_workloads(gt.PAR(order=3), 20, 100),
    *_sampler_workloads(gt.INAR(), 10, 300),
    *_sampler_workloads(gt.PYINAR(max_rate=50), 10, 500),
    *_filter_workloads("Auto", gt.Auto(seasons=(7,))),
    *_filter_workloads("DCMM", gt.DCMM(seasons=(7,))),
    *_filter_workloads("DCMM, float32", gt.DCMM(seasons=(7,)), dtype=torch.float32),
    *_filter_workloads("MultiScale, moments", gt.MultiScale(seasons=(7,), update="moments")),
    *_tensor_workloads(),
)
_has_run: set[str] = set()  # in a worker


@contextmanager
def _watching_memory(device: torch.device) -> Iterator[Callable[[], int]]:
    """Yields a function for the peak so far: of a GPU's tensors, or of this process's growth."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        yield partial(torch.cuda.max_memory_allocated, device)
        return
    with suppress(OSError, AttributeError):  # what glibc has kept would be used again unseen
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    process, ended = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not ended.wait(_SECONDS_BETWEEN_LOOKS):
            sizes.append(process.memory_info().rss)

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield lambda: max(*sizes, process.memory_info().rss) - sizes[0]
    finally:
        ended.set()
        watcher.join()


def fit_and_forecast(work: Workload, y: Any, device: torch.device) -> None:
    fit = work.model.fit(y, device=device, seed=0, **work.options)
    if work.forecasts:
        fit.forecast(_HORIZON, samples=_PATHS, seed=0).mean.cpu()
    wait_for(device)


def _run(work: Workload, y: Any, device: torch.device) -> Cell:
    with _watching_memory(device) as peak:
        began = time.perf_counter()
        fit_and_forecast(work, y, device)
        seconds = time.perf_counter() - began
        return Cell(f"{seconds:,.2f} s, {describe_bytes(peak())}", figure=seconds)


def measure(work: Workload, device: torch.device) -> Cell:
    """A model's first run loads its kernels, and a later one may compile. Neither counts."""
    y, before = work.data(), compilations()
    cell = _run(work, y, device)
    if work.name not in _has_run or compilations() > before:
        cell = _run(work, y, device)
    _has_run.add(work.name)
    return cell


class _Column:
    """One device's cells, which a process of its own measures."""

    def __init__(self, device: torch.device, failed_kernels: Set[str]) -> None:
        self._device, self._failed_kernels, self._too_slow = device, failed_kernels, set[str]()
        self._worker = Worker(torch.get_num_threads(), partial(open_device, device))

    def cell(self, work: Workload) -> Cell:
        if skipped := rows.skipped_for_kernels(work.model, self._failed_kernels):
            return skipped
        if work.name in self._too_slow:
            return Cell("skipped: a smaller size ran out of time")
        result = self._worker.call(partial(unless_lacking, measure, work, self._device), _SECONDS)
        if result.late:
            self._too_slow.add(work.name)
            if self._device.type == "cpu":  # a small one is merely slow; a GPU may have hung
                return Cell(f"over {_SECONDS} s")
        return rows.cell_of(result)

    def close(self) -> None:
        self._worker.close()


def _speed_up(cpu: Cell, gpu: Cell) -> str:
    return f"{cpu.figure / gpu.figure:,.1f}" if cpu.figure and gpu.figure else ""


def time_fits(failed_kernels: Mapping[torch.device, Set[str]]) -> int:
    """Print a table, and return how many of its cells failed. The first device is the CPU."""
    threads, (_, *gpus), failures = torch.get_num_threads(), failed_kernels, 0
    caption = f"Time and peak memory to fit {_STEPS} steps and draw {_PATHS} paths of {_HORIZON}:"
    head = ["Model", "Size", f"cpu, {threads} thread(s)", *map(str, gpus)]
    rows.say_head(caption, head + [f"Speed-up of {gpu}" for gpu in gpus])
    with ExitStack() as stack:
        columns = [stack.enter_context(closing(_Column(*one))) for one in failed_kernels.items()]
        for work in WORKLOADS:
            cells = [column.cell(work) for column in columns]
            speed_ups = (_speed_up(cells[0], cell) for cell in cells[1:])
            rows.say_row(work.name, work.size, *(cell.text for cell in cells), *speed_ups)
            failures += sum(cell.failed for cell in cells)
    return failures
