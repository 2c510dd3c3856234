"""The classes of the rows of one chain and series.

Most rows keep their class. A row stays if u × (the sum of the weights) is at most its own class's
weight, and an upper bound on that sum settles most rows without a look at the other classes.
"""

import math
from typing import NamedTuple

from numba import int64, uint32, uint64
from numpy import ndarray

from gputensor.kernels.btf_rows import Rows
from gputensor.kernels.scalar import inlined, routine
from gputensor.kernels.scalar.btf_rows import clear
from gputensor.kernels.scalar.choice import exponentiate
from gputensor.kernels.scalar.elementary import exp
from gputensor.kernels.scalar.philox import Stream, uniform_pair

# Weights that sum to less have lost digits to underflow.
_LEAST_TOTAL = 1e-200
# Above the sum of a level's shares, however they were rounded.
_ALL_SHARES = 1 + 1e-13


class RowScratch(NamedTuple):
    uniforms: ndarray  # [row + 1]
    doubtful: ndarray  # [row], uint32
    by_run: ndarray  # [5, run], uint32
    sums: ndarray  # [class + 2, run]
    table: ndarray  # the likelihoods of [atom in use, value], if they fit; at least [value] long
    peaks: ndarray  # [value]
    by_cell: ndarray  # [2, cell], uint32: its atom's place in the table, and its digit
    by_atom: ndarray  # [3, atom]: slope, offset, place in the table
    weights: ndarray  # [class]
    class_tallies: ndarray  # [level, class], int32


@routine
def tabulate(values: ndarray, labels: ndarray, scratch: RowScratch) -> None:
    """Each value's likelihoods, over their largest. If they do not fit, all cells get zeros."""
    table, peaks, width = scratch.table, scratch.peaks, len(values)
    slopes, offsets, places = scratch.by_atom[0], scratch.by_atom[1], scratch.by_atom[2]
    for atom in range(len(places)):
        places[atom] = -1
    used = 0
    for cell in range(len(labels)):
        if places[labels[cell]] < 0:
            places[labels[cell]] = used
            used += width
    fits = used <= len(table)
    for cell in range(len(labels)):
        scratch.by_cell[0, cell] = places[labels[cell]] * fits
    for index in range(uint64(width)):
        peaks[index], table[index] = -math.inf, 0.0
    if not fits:
        return
    for atom in range(len(places)):
        if places[atom] >= 0:
            slope, offset = slopes[atom], offsets[atom]
            for index in range(uint64(width)):
                peaks[index] = max(peaks[index], values[index] * slope - offset)
    for atom in range(len(places)):
        if places[atom] >= 0:
            slope, offset, own = slopes[atom], offsets[atom], table[int64(places[atom]) :]
            for index in range(uint64(width)):
                own[index] = exp(values[index] * slope - offset - peaks[index])


class Slot(NamedTuple):
    levels: ndarray  # [time], of its source
    lag: int
    classes: int
    stride: int
    shares: ndarray  # [level, class]


@inlined
def _find_doubtful(
    rows: Rows, series: int, slot: Slot, cells: ndarray, scratch: RowScratch, stream: Stream
) -> int:
    """Tally the classes as they are, and list the rows that may leave theirs."""
    uniforms, doubtful, table = scratch.uniforms, scratch.doubtful, scratch.table
    places, digits, tallies = scratch.by_cell[0], scratch.by_cell[1], scratch.class_tallies
    times, outcomes, count = rows.times[series], rows.outcomes[series], rows.row_counts[series]
    half = uint64(count + 1) >> uint64(1)
    upper = uniforms[half:]
    for block in range(half):
        uniforms[block], upper[block] = uniform_pair(stream, int64(block))
    clear(tallies)
    waiting = uint64(0)
    for row in range(uint64(count)):
        cell, level = uint32(cells[row]), slot.levels[uint64(times[row] - slot.lag)]
        digit = digits[cell]
        share = slot.shares[level, digit]
        own = share * table[places[cell] + uint32(outcomes[row])]
        doubt = uint64(uniforms[row] * (own + (_ALL_SHARES - share)) >= own)
        tallies[level, digit] += 1
        doubtful[waiting] = row
        waiting += doubt
    return waiting


@routine
def _sum_in_logs(
    value: float,
    shares: ndarray,
    labels: ndarray,
    by_atom: ndarray,
    weights: ndarray,
    sums: ndarray,
) -> None:
    """The running sums of one row's weights, where the table will not do."""
    for digit in range(len(labels)):
        log_likelihood = value * by_atom[0, labels[digit]] - by_atom[1, labels[digit]]
        weights[digit] = math.log(shares[digit]) + log_likelihood
    exponentiate(weights, len(labels))
    for digit in range(len(labels)):
        sums[digit + 1] = sums[digit] + weights[digit]


@inlined
def _redraw(
    rows: Rows,
    series: int,
    slot: Slot,
    cells: ndarray,
    labels: ndarray,
    run: ndarray,
    scratch: RowScratch,
) -> None:
    """Draw the classes of a run of rows, a stage at a time, so that no loop waits for itself."""
    places, digits, tallies = scratch.by_cell[0], scratch.by_cell[1], scratch.class_tallies
    levels, firsts, outcomes = scratch.by_run[0], scratch.by_run[1], scratch.by_run[2]
    olds, news = scratch.by_run[3], scratch.by_run[4]
    sums, targets, count = scratch.sums[1:], scratch.sums[0], uint64(len(run))
    classes, stride, table = uint64(slot.classes), uint32(slot.stride), scratch.table
    for index in range(count):
        row = run[index]
        levels[index] = slot.levels[uint64(rows.times[series, row] - slot.lag)]
        olds[index] = old = digits[uint32(cells[row])]
        firsts[index] = uint32(cells[row]) - old * stride
        outcomes[index] = rows.outcomes[series, row]
        sums[0, index], news[index] = 0.0, 0
    for digit in range(classes):
        before, after, shifted = sums[digit], sums[digit + uint64(1)], places[digit * stride :]
        for index in range(count):
            likelihood = table[shifted[firsts[index]] + outcomes[index]]
            after[index] = before[index] + slot.shares[levels[index], digit] * likelihood
    for index in range(count):
        if sums[classes, index] < _LEAST_TOTAL:
            _sum_in_logs(
                rows.values[series, outcomes[index]], slot.shares[levels[index]],
                labels[firsts[index] :: stride][:classes], scratch.by_atom, scratch.weights,
                sums[:, index],
            )  # fmt: skip
    for index in range(count):
        # The row's own class takes the lowest uniforms, as the bound assumed.
        low, high = sums[olds[index], index], sums[olds[index] + uint64(1), index]
        target = scratch.uniforms[run[index]] * sums[classes, index]
        beyond = target - (high - low) * (target < high)
        targets[index] = beyond + high * (beyond < 0)
    for digit in range(uint64(1), classes):
        ends = sums[digit]
        for index in range(count):
            news[index] += uint32(ends[index] <= targets[index])
    for index in range(count):
        cells[run[index]] = firsts[index] + news[index] * stride
        tallies[levels[index], olds[index]] -= 1
        tallies[levels[index], news[index]] += 1


@routine
def sample_digits(
    rows: Rows,
    series: int,
    slot: Slot,
    cells: ndarray,
    labels: ndarray,
    scratch: RowScratch,
    stream: Stream,
) -> None:
    """Draw every row's class in one slot, and tally them."""
    for cell in range(len(labels)):
        scratch.by_cell[1, cell] = uint32(cell) // uint32(slot.stride) % uint32(slot.classes)
    waiting = int64(_find_doubtful(rows, series, slot, cells, scratch, stream))
    length = scratch.by_run.shape[1]
    for start in range(0, waiting, length):
        run = scratch.doubtful[start : min(start + length, waiting)]
        _redraw(rows, series, slot, cells, labels, run, scratch)
