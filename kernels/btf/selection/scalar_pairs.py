"""The move on two predictors at once, for one chain and series."""

import math

from numpy import ndarray

from gputensor.kernels.btf.rows.definition import Rows
from gputensor.kernels.btf.rows.scalar import tally_cells, total_evidence
from gputensor.kernels.btf.selection.definition import Rules
from gputensor.kernels.btf.selection.scalar_groups import Scratch, group_rows
from gputensor.kernels.random.choice import index_below
from gputensor.kernels.random.count_family.scalar import Prior
from gputensor.kernels.random.philox import Stream, uniform
from gputensor.kernels.runtime.jit import routine


@routine
def _evidence(
    rows: Rows, series: int, members: ndarray, classes: ndarray, prior: Prior, scratch: Scratch
) -> float:
    tallies = scratch.tallies[: group_rows(rows, series, members, classes, len(classes), scratch)]
    tally_cells(rows, series, scratch.groups, tallies)
    return total_evidence(tallies, prior, scratch.terms)


@routine
def _toggle(members: ndarray, classes: int, ordered: bool, stream: Stream) -> tuple[float, Stream]:
    """One class becomes two, or two become one. Returns ln q(back)/q(forth), or −∞."""
    levels = len(members)
    if levels < 2 or classes > 2:
        return -math.inf, stream
    ways = math.log(levels - 1) if ordered else (levels - 1) * math.log(2)
    cut, stream = index_below(levels - 1, stream)
    moved = 0
    for level in range(levels):
        second = int(classes == 1 and level > cut)
        if classes == 1 and not ordered:
            second, stream = index_below(2, stream)
        members[level], moved = second, moved + second
    if classes == 2:
        return -ways, stream
    return (ways if 0 < moved < levels else -math.inf), stream


@routine
def move_pairs(
    rows: Rows,
    rules: Rules,
    series: int,
    members: ndarray,
    classes: ndarray,
    prior: Prior,
    scratch: Scratch,
    stream: Stream,
) -> Stream:
    count, before = len(classes), scratch.pair
    current = _evidence(rows, series, members, classes, prior, scratch)
    for _ in range(rules.pair_moves):
        first, stream = index_below(count, stream)
        apart, stream = index_below(count - 1, stream)
        pair = first, (first + 1 + apart) % count
        if classes[pair[0]] > 2 or classes[pair[1]] > 2:
            continue
        gain, core = 0.0, 1
        for side in range(2):
            predictor = pair[side]
            source, k = rows.sources[series, predictor], classes[predictor]
            own = members[predictor, : rows.level_counts[source]]
            for level in range(len(own)):
                before[side, level] = own[level]
            ratio, stream = _toggle(own, k, rules.ordered, stream)
            if ratio > -math.inf:
                ratio += rules.costs[source, k] - rules.costs[source, 3 - k]
            gain += ratio - (3 - 2 * k) * rules.penalty * rows.lags[predictor]
            classes[predictor] = 3 - k
        for predictor in range(count):
            core *= classes[predictor]
        u, stream = uniform(stream)
        if gain > -math.inf and core <= rules.max_core:
            proposed = _evidence(rows, series, members, classes, prior, scratch)
            if math.log(u) <= gain + proposed - current:
                current = proposed
                continue
        for side in range(2):
            predictor = pair[side]
            classes[predictor] = 3 - classes[predictor]
            for level in range(rows.level_counts[rows.sources[series, predictor]]):
                members[predictor, level] = before[side, level]
    return stream
