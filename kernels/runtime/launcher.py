"""Launches that are the same on every device: independent jobs, which a launcher deals out."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch

# The name of a dtype, and a shape.
Need = tuple[Any, ...]


class Launcher(Protocol):
    """The module `cpu_launcher` or `cuda_launcher`."""

    LANES: int  # the items that one job can hold
    PREFERS_FLOAT32: bool  # whether float64 may be many times as slow

    def workers(self, jobs: int, bytes_each: int = 0, device: torch.device | None = None) -> int:
        """The number of threads for so many jobs, if each thread needs so much memory."""

    def choose_group_size(self, jobs: int, items: int, *, partly_serial: bool = False) -> int:
        """The threads that should share a job of so many items. See `gpu/thread_group.py`.

        partly_serial: whether much of a job is steps that its threads cannot share.
        """

    def scratch(self, jobs: int, needs: Sequence[Need], device: torch.device) -> list[Any]:
        """For each need an array of which [worker, 0] is that worker's."""

    def lane_scratch(
        self,
        workers: int,
        shape: Sequence[int],
        device: torch.device,
        dtype: torch.dtype = torch.float64,
    ) -> Any:
        """[worker, *shape] numbers for each lane. `as_row` takes a row of the last axis."""

    def by_row(self, value: Any, *, written: bool = False) -> Any:
        """Mark an argument in whose tensors neighbouring threads use neighbouring rows.

        On a GPU it costs a copy, so it is for what a job reads or writes at every step.
        """

    def run(
        self,
        work: Callable[..., None],
        jobs: int,
        *arguments: Any,
        threads: int = 0,
        uneven: bool = False,
        group_size: int = 1,
    ) -> None:
        """Call `work(share, *arguments)` for shares that cover the jobs.

        threads: default: `workers(jobs)`. uneven: whether the jobs take very different branches.
        group_size: the threads of each worker.
        """


def lane_jobs(
    launcher: Launcher,
    items: int,
    shape: Sequence[int],
    device: torch.device,
    dtype: torch.dtype = torch.float64,
) -> tuple[int, int, Any]:
    """The jobs that hold so many items in their lanes, their threads, and `lane_scratch`."""
    count = -(-items // launcher.LANES)
    threads = launcher.workers(count, dtype.itemsize * math.prod(shape), device)
    return count, threads, launcher.lane_scratch(threads, shape, device, dtype)


def run_chains(
    launcher: Launcher, work: Callable[..., None], jobs: int, group_size: int, *arguments: Any
) -> None:
    """Run a sampler's chains. The last argument is a tuple of arrays from `launcher.scratch`."""
    threads = len(arguments[-1][0])
    launcher.run(work, jobs, *arguments, threads=threads, uneven=True, group_size=group_size)
