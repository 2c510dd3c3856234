"""The rows of one chain and series, grouped by their cells."""

from typing import NamedTuple

from numba import uint32, uint64
from numpy import ndarray

from gputensor.kernels.btf.rows.definition import Rows
from gputensor.kernels.runtime.gpu.thread_group import add_to, barrier, is_leader, own, whole_total
from gputensor.kernels.runtime.jit import routine


class Scratch(NamedTuple):
    groups: ndarray  # [row], int32: the rows' cells, numbered without the empty ones
    numbers: ndarray  # [max_core], int32: each cell's group
    table: ndarray  # [group, level, 2]: rows and total
    tallies: ndarray  # [group, 2]
    terms: ndarray  # [group, or thread]
    # [3, level], int32: the levels of a move, and who is second before and after it. Each thread
    # has its own.
    pair: ndarray


@routine
def group_rows(
    rows: Rows, series: int, members: ndarray, classes: ndarray, without: int, scratch: Scratch
) -> int:
    """Group the rows by all predictors but one. Returns the number of groups."""
    groups, numbers, count = scratch.groups, scratch.numbers, uint64(rows.row_counts[series])
    times, core = rows.times[series], 1
    for row in own(count):
        groups[row] = 0
    for predictor in range(len(classes)):
        if classes[predictor] > 1 and predictor != without:
            levels, lag = rows.levels[rows.sources[series, predictor]], rows.lags[predictor]
            for row in own(count):
                groups[row] += core * members[predictor, levels[uint64(times[row] - lag)]]
            core *= classes[predictor]
    for cell in own(core):
        numbers[cell] = 0
    barrier()
    for row in own(count):
        add_to(numbers, uint32(groups[row]), 1)
    barrier()
    found = 0
    for cell in range(core if is_leader() else 0):
        numbers[cell], found = found, found + (numbers[cell] > 0)
    found = int(whole_total(found, scratch.terms))
    for row in own(count):
        groups[row] = numbers[uint32(groups[row])]
    barrier()
    return found
