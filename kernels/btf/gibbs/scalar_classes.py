"""The classes of the rows of one chain and series.

Most rows keep their class. A row stays if u × (the sum of the weights) is at most its own class's
weight, and an upper bound on that sum settles most rows without a look at the other classes.
"""

import math
from typing import NamedTuple

from numba import int64, uint32, uint64
from numpy import ndarray

from gputensor.kernels.random.choice import exponentiate
from gputensor.kernels.random.coarse import LEVELS, fill_lower_ends, refined
from gputensor.kernels.random.philox import Stream
from gputensor.kernels.random.special.elementary import exp
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.gpu import thread_group as threads
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.arithmetic import fma, trailing_zeros
from gputensor.kernels.runtime.lanes.hints import widest_vectors

# Weights that sum to less have lost digits to underflow.
_LEAST_TOTAL = 1e-200
# Above the sum of a level's shares, however they were rounded.
_ALL_SHARES = 1 + 1e-13
# A uniform is less than this above its leading bits, with room for rounding.
_SPAN = 1.001 / LEVELS
_LOW, _HIGH, _TARGET, _NEW = range(4)
# Rows are marked in a word, and then listed. On some processors a load waits for the position of
# every earlier store, so a loop that both tests and lists takes one row at a time.
MARKS = 64


class RowScratch(NamedTuple):
    """The first three last from one sweep of a launch to the next. Each thread has
    its own of the last four.
    """

    entries: Array  # [slot, row], uint32: the position of its level and class in the slot's shares
    class_tallies: Array  # [slot, entry], int32
    cell_tallies: Array  # [cell, 2]
    table: Array  # the likelihoods of [atom in use, value], if they fit; at least [value] long
    peaks: Array  # [value]
    positions: Array  # [cell], uint32: that of its atom in the table
    by_atom: Array  # [3, atom]: slope, offset, position in the table
    likelihoods: Array  # [row]: from the table, under its own cell
    uniforms: Array  # [row + 7]: their leading bits alone
    odds: Array  # [entry]: a bound on the other classes' shares, over its own
    digits: Array  # [entry], uint32: its class
    undecided: Array  # [its own row], uint32
    sums: Array  # [class + 1, run]: the running sums of the weights
    chosen: Array  # [4, run]: see `_choose`
    weights: Array  # [class]


@inlined
def _place_atoms(labels: ndarray, width: int, positions: ndarray) -> None:
    for atom in range(len(positions)):
        positions[atom] = -1
    used = 0
    for cell in range(len(labels)):
        if positions[labels[cell]] < 0:
            positions[labels[cell]] = used
            used += width


@routine
def tabulate(values: ndarray, labels: ndarray, scratch: RowScratch) -> None:
    """Each value's likelihoods, over their largest. If they do not fit, all cells get zeros."""
    widest_vectors()
    table, peaks, width = scratch.table, scratch.peaks, len(values)
    slopes, offsets, positions = scratch.by_atom[0], scratch.by_atom[1], scratch.by_atom[2]
    if threads.is_leader():
        _place_atoms(labels, width, positions)
    threads.barrier()
    fits = True
    for atom in range(len(positions)):
        fits &= positions[atom] + width <= len(table)
    for cell in threads.own(len(labels)):
        scratch.positions[cell] = positions[labels[cell]] * fits
    for index in threads.own(width):
        peaks[index], table[index] = -math.inf, 0.0
    if not fits:
        return
    for atom in range(len(positions)):
        if positions[atom] >= 0:
            slope, offset = slopes[atom], offsets[atom]
            for index in threads.own(width):
                peaks[index] = max(peaks[index], values[index] * slope - offset)
    for atom in range(len(positions)):
        if positions[atom] >= 0:
            slope, offset, part = slopes[atom], offsets[atom], table[int64(positions[atom]) :]
            for index in threads.own(width):
                part[index] = exp(values[index] * slope - offset - peaks[index])


@routine
def look_up_likelihoods(outcomes: ndarray, cells: ndarray, scratch: RowScratch) -> None:
    likelihoods, table, positions = scratch.likelihoods, scratch.table, scratch.positions
    for row in threads.own(len(outcomes)):
        likelihoods[row] = table[positions[uint32(cells[row])] + uint32(outcomes[row])]


class Slot(NamedTuple):
    classes: int
    stride: int
    shares: ndarray  # [level, class], in C order, so that [0, entry] reaches any of them
    entries: ndarray  # its rows of the scratch space, which last from one sweep to the next
    tallies: ndarray


@routine
def list_entries(levels: ndarray, times: ndarray, lag: int, cells: ndarray, slot: Slot) -> None:
    """levels: [time], of the slot's source."""
    for entry in threads.own(len(slot.tallies)):
        slot.tallies[entry] = 0
    threads.barrier()
    for row in threads.own(len(times)):
        digit = uint32(uint32(cells[row]) // uint32(slot.stride)) % uint32(slot.classes)
        slot.entries[row] = levels[uint64(times[row] - lag)] * uint64(slot.shares.shape[1]) + digit
        threads.add_to(slot.tallies, slot.entries[row], 1)


@routine
def _find_undecided(entries: ndarray, scratch: RowScratch) -> int:
    """List those of this thread's rows that may leave their class."""
    uniforms, likelihoods, odds = scratch.uniforms, scratch.likelihoods, scratch.odds
    step, waiting, one = uint64(threads.group_size()), uint64(0), uint64(1)
    for first in range(uint64(threads.thread_rank()), uint64(len(entries)), step * uint64(MARKS)):
        marks, left = uint64(0), (uint64(len(entries)) - first + step - one) // step
        for position in range(min(left, uint64(MARKS))):
            row = first + position * step
            likelihood = likelihoods[row]
            may_leave = (uniforms[row] + _SPAN) * (likelihood + odds[entries[row]]) >= likelihood
            marks |= uint64(may_leave) << position
        while marks:
            scratch.undecided[waiting] = first + trailing_zeros(marks) * step
            waiting, marks = waiting + one, marks & (marks - one)
    return waiting


@routine
def _sum_weights(
    outcomes: ndarray, slot: Slot, cells: ndarray, run: ndarray, scratch: RowScratch
) -> bool:
    """Returns whether any row's sum is too small to trust."""
    positions, sums, table, chosen = scratch.positions, scratch.sums, scratch.table, scratch.chosen
    classes, stride, one = uint64(slot.classes), uint64(slot.stride), uint64(1)
    underflows = False
    for index in range(uint64(len(run))):
        row = run[index]
        old, outcome = scratch.digits[slot.entries[row]], uint32(outcomes[row])
        first, level = uint32(cells[row]) - old * stride, slot.entries[row] - old
        total = sums[0, index] = 0.0
        for digit in range(classes):
            likelihood = table[positions[first + digit * stride] + outcome]
            sums[digit + one, index] = total = fma(slot.shares[0, level + digit], likelihood, total)
        chosen[_LOW, index], chosen[_HIGH, index] = sums[old, index], sums[old + one, index]
        chosen[_TARGET, index] = scratch.uniforms[row]
        underflows |= total < _LEAST_TOTAL
    return underflows


@routine
def _sum_in_logs(
    value: float, slot: Slot, row: int, cell: int, labels: ndarray, index: int, scratch: RowScratch
) -> None:
    """`_sum_weights` for one row, where the table will not do."""
    level, old = divmod(int64(slot.entries[row]), slot.shares.shape[1])
    weights, sums = scratch.weights, scratch.sums[:, index]
    for digit in range(slot.classes):
        atom = labels[cell + (digit - old) * slot.stride]
        log_likelihood = value * scratch.by_atom[0, atom] - scratch.by_atom[1, atom]
        weights[digit] = math.log(slot.shares[level, digit]) + log_likelihood
    exponentiate(weights, slot.classes)
    for digit in range(slot.classes):
        sums[digit + 1] = sums[digit] + weights[digit]
    scratch.chosen[_LOW, index], scratch.chosen[_HIGH, index] = sums[old], sums[old + 1]


@routine
def _choose(sums: ndarray, chosen: ndarray, classes: int, count: int) -> bool:
    """From the sums before and after each row's own class, and its uniform, find its new class.

    Returns whether the later bits of some uniform could change that.
    """
    widest_vectors()
    lows, highs, targets, news = chosen[_LOW], chosen[_HIGH], chosen[_TARGET], chosen[_NEW]
    totals = sums[classes]
    for index in range(count):
        # The row's own class takes the lowest uniforms, as the bound assumed.
        low, high, target = lows[index], highs[index], targets[index] * totals[index]
        beyond = target - (high - low if target < high else 0.0)
        targets[index], news[index] = beyond + (high if beyond < 0 else 0.0), 0.0
    unsure = 0
    for digit in range(1, classes + 1):
        ends, counted = sums[digit], 1.0 if digit < classes else 0.0
        for index in range(count):
            passes = ends[index] <= targets[index]
            news[index] += counted if passes else 0.0
            unsure += (not passes) & (ends[index] <= fma(_SPAN, totals[index], targets[index]))
    return unsure > 0


@routine
def _refine(run: ndarray, uniforms: ndarray, targets: ndarray, stream: Stream) -> None:
    for index in range(len(run)):
        targets[index] = refined(uint64(uniforms[run[index]] * LEVELS), stream, int64(run[index]))


@routine
def _move_rows(
    values: ndarray,
    outcomes: ndarray,
    slot: Slot,
    cells: ndarray,
    run: ndarray,
    scratch: RowScratch,
) -> None:
    """run: at most MARKS rows."""
    news, entries, movers = scratch.chosen[_NEW], slot.entries, uint64(0)
    for index in range(uint64(len(run))):
        movers |= uint64(news[index] != scratch.digits[entries[run[index]]]) << index
    while movers:
        index, movers = trailing_zeros(movers), movers & (movers - uint64(1))
        row = run[index]
        entry, cell, outcome = entries[row], uint32(cells[row]), uint32(outcomes[row])
        step = int64(news[index]) - int64(scratch.digits[entry])
        new_entry, new_cell = uint32(entry + step), uint32(cell + step * slot.stride)
        entries[row], cells[row] = new_entry, new_cell
        scratch.likelihoods[row] = scratch.table[scratch.positions[new_cell] + outcome]
        threads.add_to(slot.tallies, entry, -1)
        threads.add_to(slot.tallies, new_entry, 1)
        value = values[outcome]
        threads.add_to(scratch.cell_tallies, (cell, 0), -1)
        threads.add_to(scratch.cell_tallies, (cell, 1), -value)
        threads.add_to(scratch.cell_tallies, (new_cell, 0), 1)
        threads.add_to(scratch.cell_tallies, (new_cell, 1), value)


@routine
def sample_digits(
    values: ndarray,
    outcomes: ndarray,
    slot: Slot,
    cells: ndarray,
    labels: ndarray,
    scratch: RowScratch,
    stream: Stream,
) -> None:
    """Draw every row's class in one slot. A stage runs over many rows, which then overlap."""
    for level in threads.own(len(slot.shares)):
        for digit in range(uint64(slot.classes)):
            entry, share = level * uint64(slot.shares.shape[1]) + digit, slot.shares[level, digit]
            scratch.odds[entry], scratch.digits[entry] = (_ALL_SHARES - share) / share, digit
    fill_lower_ends(scratch.uniforms, len(outcomes), stream)
    waiting = int64(_find_undecided(slot.entries[: len(outcomes)], scratch))
    length = scratch.sums.shape[1]
    for start in range(0, waiting, length):
        run = scratch.undecided[start : min(start + length, waiting)]
        underflows = _sum_weights(outcomes, slot, cells, run, scratch)
        totals = scratch.sums[slot.classes]
        for index in range(uint64(len(run) if underflows else 0)):
            if totals[index] < _LEAST_TOTAL:
                row = run[index]
                _sum_in_logs(values[outcomes[row]], slot, row, cells[row], labels, index, scratch)
        if _choose(scratch.sums, scratch.chosen, slot.classes, uint64(len(run))):
            _refine(run, scratch.uniforms, scratch.chosen[_TARGET], stream)
            _choose(scratch.sums, scratch.chosen, slot.classes, uint64(len(run)))
        _move_rows(values, outcomes, slot, cells, run, scratch)
    threads.barrier()
