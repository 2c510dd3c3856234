"""Allocate a run of one chain's cells to components.

Component k lies in lane k mod LANES. A cell's slot in `sums` holds each lane's running total,
sums[k + LANES] = sums[k] + weight k, which unlike a plain running total compiles to vector
instructions. The slot begins with LANES zeros, so the LANES entries from `rank` on are the lanes'
totals. After them come the totals of all the lanes before each.

A token finds its lane, and then its component, by bisection. Each stage runs over all the tokens
of several cells before the next begins: a processor overlaps their work only if no branch that it
cannot guess lies between them. Indices are unsigned to spare the test for a negative one.
"""

from typing import NamedTuple

from numba import int64, uint64
from numpy import ndarray

from gputensor.kernels.scalar import inlined, reordered
from gputensor.kernels.scalar.draws import binomial
from gputensor.kernels.scalar.philox import Stream, open_stream, uniform_pair

LANES = 16
# This many of a cell's tokens are listed without asking whether it has them.
_LISTED_BLINDLY = 4


class Scratch(NamedTuple):
    """Room for as many cells as `totals` is long. `sums` must start as zeros."""

    sums: ndarray  # [cell × slot_size]
    totals: ndarray  # [cell]
    slots: ndarray  # [cell × most_tokens], like the two below: the cell of each token
    places: ndarray  # its number within the cell, and then its place in `sums`
    targets: ndarray  # where in the cell's total weight it falls


@inlined
def slot_size(rank: int) -> int:
    return (rank + 3 * LANES - 1) // LANES * LANES


@inlined
def most_tokens(rank: int) -> int:
    """Above this count, conditional binomials are quicker than single tokens."""
    return 4 * rank + _LISTED_BLINDLY


@reordered
def dot(first: ndarray, second: ndarray) -> float:
    total = 0.0
    for k in range(uint64(len(first))):
        total += first[k] * second[k]
    return total


@inlined
def lane_sum(first: ndarray, second: ndarray, stop: int) -> float:
    """What `sums[stop]` holds, for a launch that has no room for them."""
    total = 0.0
    for k in range(stop % LANES, stop, LANES):
        total += first[k] * second[k]
    return total


@inlined
def find_component(first: ndarray, second: ndarray, before: ndarray, u: float) -> int:
    """`_find_components` for one token. before: the totals before each lane, and then of all."""
    rank, target, place = len(first), u * before[LANES], 0
    while place < LANES - 1 and before[place + 1] <= target:
        place += 1
    target = min(target - before[place], lane_sum(first, second, rank + place) * (1 - 2.0**-52))
    k, total = (rank + place) % LANES, 0.0
    while k < rank:
        total += first[k] * second[k]
        if total > target or k + LANES >= (rank + LANES - 1) // LANES * LANES:
            break
        k += LANES
    return min(k, rank - 1)


@inlined
def _run_lanes(first: ndarray, second: ndarray, sums: ndarray) -> None:
    for k in range(uint64(len(first))):
        sums[k + uint64(LANES)] = sums[k] + first[k] * second[k]


@inlined
def _join_lanes(sums: ndarray, lane_totals: int) -> float:
    total = 0.0
    for place in range(lane_totals, lane_totals + uint64(LANES)):
        sums[place + uint64(LANES)] = total
        total += sums[place]
    return total


@inlined
def _split_by_binomials(
    count: float, sums: ndarray, one: ndarray, other: ndarray, stream: Stream
) -> None:
    """Take off the last lane's share, and the last component's within it, until none is left."""
    rank = len(one)
    for end in range(rank + LANES - 1, rank - 1, -1):
        if count == 0 or not sums[end] > 0:
            continue
        in_lane, stream = binomial(count, sums[end] / (sums[end + LANES] + sums[end]), stream)
        count -= in_lane
        k = end - LANES
        while in_lane > 0:
            earlier, stream = binomial(in_lane, sums[k] / sums[k + LANES], stream)
            one[k] += in_lane - earlier
            other[k] += in_lane - earlier
            in_lane, k = earlier, k - LANES
    # Something is left only if all the weights have underflowed.
    one[0] += count
    other[0] += count


@inlined
def _bisect(scratch: Scratch, tokens: int, entries: int, stride: int) -> None:
    """Move each token to the last of `entries` sums, `stride` apart, that its target reaches."""
    sums, _, _, places, targets = scratch
    while entries > 1:
        jump = uint64(entries // 2 * stride)
        for token in range(tokens):
            places[token] += jump * uint64(sums[places[token] + jump] <= targets[token])
        entries -= entries // 2


@inlined
def _find_components(scratch: Scratch, tokens: int, rank: int) -> None:
    """Turn each token's uniform, in `targets`, into the place of its component in `sums`."""
    sums, totals, slots, places, targets = scratch
    size, lanes = uint64(slot_size(rank)), uint64(LANES)
    for token in range(tokens):
        targets[token] *= totals[slots[token]]
        places[token] = slots[token] * size + uint64(rank) + lanes
    _bisect(scratch, tokens, LANES, 1)
    for token in range(tokens):
        place = places[token]
        # Rounding must not carry a token to its lane's total, where a weight of zero may lie.
        targets[token] = min(targets[token] - sums[place], sums[place - lanes] * (1 - 2.0**-52))
        places[token] = slots[token] * size + place % lanes
    _bisect(scratch, tokens, (rank + LANES - 1) // LANES, LANES)


@inlined
def allocate_run(
    features: ndarray,
    steps: ndarray,
    counts: ndarray,
    loadings: ndarray,
    factors: ndarray,
    by_feature: ndarray,
    by_step: ndarray,
    scratch: Scratch,
    key: tuple[int, int, int],
    chain: int,
    first_element: int,
) -> None:
    """features, steps, counts: [cell]. Cell i draws from the stream first_element + i."""
    sums, totals, slots, places, targets = scratch
    rank = loadings.shape[1]
    size, last = uint64(slot_size(rank)), uint64(rank - 1)
    for index in range(0, len(counts), len(totals)):
        start, cells = uint64(index), uint64(min(len(totals), len(counts) - index))
        for slot in range(cells):
            cell = start + slot
            if counts[cell] > 0:
                feature, step = uint64(features[cell]), uint64(steps[cell])
                _run_lanes(loadings[feature], factors[step], sums[slot * size :])
        for slot in range(cells):
            totals[slot] = _join_lanes(sums, slot * size + uint64(rank))

        tokens = uint64(0)
        for slot in range(cells):
            cell = start + slot
            if counts[cell] > most_tokens(rank):
                _split_by_binomials(
                    counts[cell], sums[slot * size :], by_feature[features[cell]],
                    by_step[steps[cell]], open_stream(key, chain, first_element + int64(cell)),
                )  # fmt: skip
                continue
            count = uint64(counts[cell] if counts[cell] > 0 else 0.0)  # NaN must not size a loop
            for token in range(uint64(_LISTED_BLINDLY)):
                slots[tokens + token], places[tokens + token] = slot, token
            for token in range(uint64(_LISTED_BLINDLY), count):
                slots[tokens + token], places[tokens + token] = slot, token
            tokens += count

        for token in range(tokens):
            stream = open_stream(key, chain, first_element + index + int64(slots[token]))
            targets[token] = uniform_pair(stream, int64(places[token]))[0]
        _find_components(scratch, tokens, rank)
        for token in range(tokens):
            cell = start + slots[token]
            # The bound matters only if all the weights have underflowed.
            k = min(places[token] - slots[token] * size, last)
            by_feature[uint64(features[cell]), k] += 1
            by_step[uint64(steps[cell]), k] += 1
