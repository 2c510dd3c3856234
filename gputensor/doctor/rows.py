"""What the doctor's two tables share: their data, and cells for work that gave no figure."""

from collections.abc import Callable, Sequence, Set
from typing import Any, NamedTuple

import numpy as np
import torch

from gputensor.kernels.runtime.processes import Result
from gputensor.models.execution.memory import NotEnoughMemory
from gputensor.models.inputs.traits import traits_of
from gputensor.terminal import missing_package

# The series take turns at these, so that a factorisation of rank 2 has one clear optimum.
_WEEKS = (0.6, 0.5, 0.6, 0.7, 1.2, 1.9, 1.5), (1.4, 1.3, 1.3, 1.3, 1.1, 0.3, 0.3)
# A larger panel repeats these. Drawing it all would take longer than a GPU's fit of it.
_DISTINCT_SERIES = 1000


class Cell(NamedTuple):
    text: str
    failed: bool = False
    figure: float | None = None


def say(line: str) -> None:
    """At once, so that a report that is cut short keeps its lines."""
    print(line, flush=True)


def say_row(*cells: str) -> None:
    say(f"| {' | '.join(cell.replace('|', '/') for cell in cells)} |")


def say_head(caption: str, columns: Sequence[str]) -> None:
    say(f"\n{caption}\n")
    say_row(*columns)
    say("|---" * len(columns) + "|")


def weekly_counts(series: int, steps: int) -> np.ndarray:
    """Poisson counts with a weekly season, whose means differ by series and average 4."""
    random, distinct = np.random.default_rng(0), min(series, _DISTINCT_SERIES)
    weeks = np.stack([np.resize(week, steps) for week in _WEEKS])
    means = random.gamma(2, 2, (distinct, 1)) * np.resize(weeks, (distinct, steps))
    return np.resize(random.poisson(means).astype(float), (series, steps))


def skipped_for_kernels(model: Any, failed: Set[str]) -> Cell | None:
    """The torch definitions that would stand in could take very long, and say nothing new."""
    names = [name for name in traits_of(model).kernels if name in failed]
    return Cell(f"skipped: the kernel {names[0]} failed") if names else None


def unless_lacking(work: Callable[..., Cell], *arguments: Any) -> Cell:
    """For a worker to call. It is no failure if the machine lacks a package, or the memory."""
    try:
        return work(*arguments)
    except ModuleNotFoundError as error:
        if (package := missing_package(error)) is None:
            raise
        return Cell(f"skipped: it needs the package {package}")
    except (MemoryError, torch.cuda.OutOfMemoryError, NotEnoughMemory):
        return Cell("skipped: it needs more memory than is free")


def cell_of(result: Result) -> Cell:
    return Cell(f"FAILED: {result.error}", failed=True) if result.error else result.value
