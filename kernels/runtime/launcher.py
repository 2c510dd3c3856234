"""Launches that are the same on every device: independent jobs, which a launcher deals out."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch

# The name of a dtype, and a shape.
Need = tuple[Any, ...]


class Launcher(Protocol):
    """The module `cpu_launcher` or `cuda_launcher`."""

    LANES: int  # the items that one job can hold

    def workers(self, jobs: int, bytes_each: int = 0) -> int:
        """The number of threads for so many jobs, if each thread needs so much memory."""

    def scratch(self, jobs: int, needs: Sequence[Need], device: torch.device) -> list[Any]:
        """For each need an array of which [worker, 0] is that worker's."""

    def lane_scratch(self, workers: int, shape: Sequence[int], device: torch.device) -> Any:
        """[worker, *shape] float64 numbers for each lane. `as_row` takes a row of the last axis."""

    def by_row(self, value: Any, *, written: bool = False) -> Any:
        """Mark an argument in whose tensors neighbouring threads use neighbouring rows."""

    def run(
        self,
        work: Callable[..., None],
        jobs: int,
        *arguments: Any,
        threads: int = 0,
        uneven: bool = False,
    ) -> None:
        """Call `work(share, *arguments)` for shares that cover the jobs.

        threads: default: `workers(jobs)`. uneven: whether the jobs take very different branches.
        """
