"""The rows of one chain and series, grouped by their cells."""

from typing import NamedTuple

from numba import uint32, uint64
from numpy import ndarray

from gputensor.kernels.btf.rows.definition import Rows
from gputensor.kernels.runtime.jit import routine


class Scratch(NamedTuple):
    groups: ndarray  # [row], int32: the rows' cells, numbered as they occur
    numbers: ndarray  # [max_core], int32: each cell's group
    table: ndarray  # [group, level, 2]: rows and total
    tallies: ndarray  # [group, 2]
    pair: ndarray  # [3, level], int32: the levels of a move, and who is second before and after it


@routine
def group_rows(
    rows: Rows, series: int, members: ndarray, classes: ndarray, without: int, scratch: Scratch
) -> int:
    """Group the rows by all predictors but one. Returns the number of groups."""
    groups, numbers, count = scratch.groups, scratch.numbers, uint64(rows.row_counts[series])
    times, core = rows.times[series], 1
    for row in range(count):
        groups[row] = 0
    for predictor in range(len(classes)):
        if classes[predictor] > 1 and predictor != without:
            levels, lag = rows.levels[rows.sources[series, predictor]], rows.lags[predictor]
            for row in range(count):
                groups[row] += core * members[predictor, levels[uint64(times[row] - lag)]]
            core *= classes[predictor]
    for cell in range(core):
        numbers[cell] = -1
    found = 0
    for row in range(count):
        cell = uint32(groups[row])
        if numbers[cell] < 0:
            numbers[cell] = found
            found += 1
        groups[row] = numbers[cell]
    return found
