"""Lag selection for one chain and series. It works on the occupied cells only.

Each thread has its own copy of the partitions, and makes the same moves on it. They
share the work on the rows.
"""

import math

from numba import int64, uint32, uint64
from numpy import ndarray

from gputensor.kernels.btf.rows.definition import RatePrior, Rows
from gputensor.kernels.btf.rows.scalar import prior_at, sample_size, tally_cells
from gputensor.kernels.btf.selection.definition import MERGE, SPLIT, Partitions, Rules
from gputensor.kernels.btf.selection.scalar_groups import Scratch, group_rows
from gputensor.kernels.btf.selection.scalar_pairs import move_pairs
from gputensor.kernels.random.choice import index_below
from gputensor.kernels.random.count_family.scalar import Prior, log_constant
from gputensor.kernels.random.philox import Stream, uniform
from gputensor.kernels.runtime.gpu.thread_group import add_to, barrier, own, total_of
from gputensor.kernels.runtime.jit import inlined, routine


@routine
def _tabulate(rows: Rows, series: int, predictor: int, groups: int, scratch: Scratch) -> None:
    table, lag = scratch.table, rows.lags[predictor]
    levels, times = rows.levels[rows.sources[series, predictor]], rows.times[series]
    values, outcomes = rows.values[series], rows.outcomes[series]
    for group in own(groups):
        for level in range(uint64(table.shape[1])):
            table[group, level, 0] = table[group, level, 1] = 0.0
    barrier()
    for row in own(rows.row_counts[series]):
        group, level = uint32(scratch.groups[row]), levels[uint64(times[row] - lag)]
        add_to(table, (group, level, 0), 1)
        add_to(table, (group, level, 1), values[uint32(outcomes[row])])
    barrier()


@routine
def _gain(groups: int, size: int, prior: Prior, scratch: Scratch) -> float:
    """The change in the log likelihood."""
    table, pair, empty = scratch.table, scratch.pair, log_constant(0.0, 0.0, prior)
    for group in own(groups):
        gain = rows = total = old_rows = old_total = new_rows = new_total = 0.0
        for position in range(uint64(size)):
            level = uint32(pair[0, position])
            n = table[group, level, 0]
            y = table[group, level, 1]
            old = pair[1, position]
            new = pair[2, position]
            rows, old_rows, new_rows = rows + n, old_rows + old * n, new_rows + new * n
            total, old_total, new_total = total + y, old_total + old * y, new_total + new * y
        was_cut, is_cut = 0 < old_rows < rows, 0 < new_rows < rows
        if was_cut != is_cut:
            whole = log_constant(rows, total, prior) + empty
            gain += whole if was_cut else -whole
        if was_cut:
            gain -= log_constant(old_rows, old_total, prior)
            gain -= log_constant(rows - old_rows, total - old_total, prior)
        if is_cut:
            gain += log_constant(new_rows, new_total, prior)
            gain += log_constant(rows - new_rows, total - new_total, prior)
        scratch.terms[group] = gain
    return total_of(scratch.terms, 0, groups)


@routine
def _propose(
    members: ndarray, classes: int, kind: int, ordered: bool, pair: ndarray, stream: Stream
) -> tuple[int, int, int, Stream]:
    """Fill `pair`. Returns the two classes and their number of levels: 0 if it is impossible."""
    first, stream = index_below(classes, stream)
    second = classes
    if kind != SPLIT and ordered:
        second = first
        for level in range(len(members) - 1):
            if members[level] == first:
                second = int64(members[level + 1])
    elif kind != SPLIT:
        second, stream = index_below(classes - 1, stream)
        second = (first + 1 + second) % classes
    size = 0
    for level in range(len(members)):
        if members[level] == first or members[level] == second:
            pair[0, size], pair[1, size], pair[2, size] = level, members[level] == second, 0
            size += 1
    if first == second or kind == MERGE:
        return first, second, size * (first != second), stream
    chosen, stream = index_below(size - 1 if ordered else size, stream)
    moved = 0
    for position in range(size):
        if ordered:
            pair[2, position] = position > chosen
        elif kind == SPLIT:
            pair[2, position], stream = index_below(2, stream)
        else:
            pair[2, position] = pair[1, position] ^ (position == chosen)
        moved += pair[2, position]
    return first, second, size * (0 < moved < size), stream


@inlined
def _log_split_ratio(classes: int, size: int, ordered: bool) -> float:
    ways = math.log(classes * (size - 1)) if ordered else size * math.log(2)
    return ways - math.log(classes + 1)


@inlined
def _apply(members: ndarray, pair: ndarray, size: int, first: int, second: int, last: int) -> None:
    """last: the class that takes the second one's number, after a merge."""
    for position in range(size):
        members[pair[0, position]] = second if pair[2, position] else first
    for level in range(len(members)):
        if members[level] == last:
            members[level] = second


@routine
def sweep_partitions(
    rows: Rows,
    rate_prior: RatePrior,
    rules: Rules,
    state: Partitions,
    series: int,
    scratch: Scratch,
    stream: Stream,
) -> int:
    """state: of this chain and series alone. Returns its new `size_index`."""
    members, classes, size_index = state
    prior = prior_at(rate_prior, series, size_index)
    core = 1
    for predictor in range(len(classes)):
        core *= classes[predictor]
    # The predictors that are left out share one grouping, as long as no move is accepted.
    groups, grouped_by_all = 0, False
    for predictor in range(len(classes)):
        source, tabulated = rows.sources[series, predictor], False
        of_levels = members[predictor, : rows.level_counts[source]]
        stride = core // classes[predictor]
        for _ in range(rules.moves):
            kind, stream = index_below(3, stream)
            k = classes[predictor]
            new_k = k + int64(kind == SPLIT) - int64(kind == MERGE)
            if (k == 1 and kind != SPLIT) or stride * new_k > rules.max_core:
                continue
            first, second, size, stream = _propose(
                of_levels, k, kind, rules.ordered, scratch.pair, stream
            )
            if size == 0:
                continue
            if not tabulated:
                if k > 1 or not grouped_by_all:
                    groups = group_rows(rows, series, members, classes, predictor, scratch)
                _tabulate(rows, series, predictor, groups, scratch)
                tabulated = True
            gain = _gain(groups, size, prior, scratch)
            gain += rules.costs[source, k] - rules.costs[source, new_k]
            ratio = _log_split_ratio(min(k, new_k), size, rules.ordered)
            gain += (new_k - k) * (ratio - rules.penalty * rows.lags[predictor])
            u, stream = uniform(stream)
            if math.log(u) <= gain:
                _apply(of_levels, scratch.pair, size, first, second, new_k if kind == MERGE else -1)
                classes[predictor] = new_k
        if tabulated:
            core, grouped_by_all = stride * classes[predictor], classes[predictor] == 1
    if rules.pair_moves:
        stream = move_pairs(rows, rules, series, members, classes, prior, scratch, stream)
    if rate_prior.sizes.shape[1] > 1:
        groups = group_rows(rows, series, members, classes, len(classes), scratch)
        tallies = scratch.tallies[:groups]
        tally_cells(rows, series, scratch.groups, tallies)
        size_index, _ = sample_size(tallies, rate_prior, series, size_index, scratch.terms, stream)
    return size_index
