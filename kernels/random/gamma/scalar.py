"""Gamma draws in log space, one at a time or for a run of elements, and Dirichlet draws from them.

An attempt takes one block, has no branch, and gives NaN if it is rejected. A run can so make the
first attempt of all its elements in lanes, then the second of those that are left, and so on.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64
from numpy import ndarray

from gputensor.kernels.random.philox import (
    Stream,
    after_blocks,
    later_element,
    open_stream,
    uniform_pair,
    uniform_triple,
)
from gputensor.kernels.random.special.elementary import exp, log, log1p, sin
from gputensor.kernels.runtime.jit import inlined, routine, scalar
from gputensor.kernels.runtime.lanes.access import as_row, load_like, store, width
from gputensor.kernels.runtime.lanes.arithmetic import to_bits, where
from gputensor.kernels.runtime.lanes.hints import widest_vectors
from gputensor.kernels.runtime.lanes.kinds import Value

_ONE_BITS, _INFINITY_BITS = np.array([1, math.inf]).view(np.uint64)


class Scratch(NamedTuple):
    """Its length is that of the longest run, in whole vectors."""

    elements: ndarray  # [2, length], int64
    numbers: ndarray  # [3, length]
    lanes: ndarray  # a row of `lane_scratch`, of which only the type is used


class Waiting(NamedTuple):
    """The elements of a run that have no value yet."""

    elements: ndarray
    shapes: ndarray


@inlined
def waiting_in(scratch: Scratch) -> tuple[Waiting, Waiting, ndarray]:
    """The shapes below one, the others, and room for the attempts of either."""
    elements, numbers, _ = scratch
    return Waiting(elements[0], numbers[0]), Waiting(elements[1], numbers[1]), numbers[2]


@inlined
def envelope_mass(shape: Value) -> Value:
    """As a multiple of its part below 1."""
    return 1 + shape * (1 / math.e)


@inlined
def judge_below_one(shape: Value, u: Value, v: Value) -> Value:
    """Ahrens and Dieter (1974): u proposes from a power law up to 1, or an exponential tail."""
    inverse, total = 1 / shape, envelope_mass(shape)
    in_body = u * total <= 1
    log_u, log_v = log(where(in_body, u * total, (1 - u) * total * inverse)), log(v)
    log_log = log(-where(in_body, log_v, log_u))
    log_value = where(in_body, log_u * inverse, log_log)
    slack = where(in_body, log_log - log_value, (shape - 1) * log_value - log_v)
    return where(slack >= 0, log_value, math.nan)


@inlined
def _attempt_below_one(shape: Value, stream: Stream) -> Value:
    return judge_below_one(shape, *uniform_pair(stream, stream.block))


@inlined
def _attempt_from_one(shape: Value, stream: Stream) -> Value:
    """Marsaglia and Tsang (2000), on a normal draw by Box and Muller's method."""
    reach, turn, u = uniform_triple(stream, stream.block)
    centre, square, sine = shape - 1 / 3, -2 * log(reach), sin(math.pi * (turn - 0.5))
    w = sine * math.sqrt(square / (9 * centre))
    log_cube = 3 * log1p(w)
    excess = w * (3 + w * (3 + w))  # (1 + w)³ − 1, without cancellation at a large shape
    accepted = log(u) < 0.5 * sine * sine * square + centre * (log_cube - excess)
    return where(accepted & (w > -1), log(centre) + log_cube, math.nan)


@scalar
def log_gamma(shape: float, stream: Stream) -> tuple[float, Stream]:
    if not 0 < shape < math.inf:
        return (-math.inf if shape == 0 else math.nan), stream
    value = math.nan
    while math.isnan(value):
        value = _attempt_below_one(shape, stream) if shape < 1 else _attempt_from_one(shape, stream)
        stream = after_blocks(stream, 1)
    return value, stream


@inlined
def _sort_out(values: ndarray, small: Waiting, large: Waiting) -> tuple[int, int]:
    """List the shapes below one, and the others. Their bits are quicker to compare."""
    smalls = larges = uint64(0)
    for element in range(uint64(len(values))):
        shape = values[element]
        if to_bits(shape) - uint64(1) >= _INFINITY_BITS - uint64(1):
            values[element] = -math.inf if shape == 0 else math.nan
            continue
        small.elements[smalls], small.shapes[smalls] = element, shape
        large.elements[larges], large.shapes[larges] = element, shape
        is_small = uint64(to_bits(shape) < _ONE_BITS)
        smalls, larges = smalls + is_small, larges + uint64(1) - is_small
    return smalls, larges


@inlined
def settle(waiting: Waiting, attempts: ndarray, count: int, out: ndarray) -> int:
    """Write the attempts out, and move the rejected elements to the front. Returns their number."""
    elements, shapes = waiting
    left = uint64(0)
    for index in range(count):
        element, shape, attempt = elements[index], shapes[index], attempts[index]
        out[uint64(element)], elements[left], shapes[left] = attempt, element, shape
        left += uint64(math.isnan(attempt))
    return left


@inlined
def draw_waiting(
    smalls: int, larges: int, first: Stream, scratch: Scratch, out: ndarray, as_logs: bool
) -> None:
    """For so many elements of each list. first: the stream of element 0."""
    (small, large, attempts), like = waiting_in(scratch), as_row(scratch.lanes)
    step = uint64(width(like[0]))
    while smalls + larges:
        for at in range(uint64(0), smalls, step):
            streams = later_element(first, load_like(small.elements, at, like))
            drawn = _attempt_below_one(load_like(small.shapes, at, like), streams)
            store(attempts, at, drawn if as_logs else exp(drawn))
        smalls = settle(small, attempts, smalls, out)
        for at in range(uint64(0), larges, step):
            streams = later_element(first, load_like(large.elements, at, like))
            drawn = _attempt_from_one(load_like(large.shapes, at, like), streams)
            store(attempts, at, drawn if as_logs else exp(drawn))
        larges, first = settle(large, attempts, larges, out), after_blocks(first, 1)


@routine
def log_gamma_run(
    values: ndarray, scratch: Scratch, key: tuple[int, int, int], row: int, first_element: int
) -> None:
    """Replace each shape in `values` by what `log_gamma` draws from that element's stream."""
    widest_vectors()
    small, large, _ = waiting_in(scratch)
    smalls, larges = _sort_out(values, small, large)
    draw_waiting(smalls, larges, open_stream(key, row, first_element), scratch, values, True)


@inlined
def softmax_columns(logs: ndarray, peaks: ndarray, totals: ndarray) -> None:
    """Turn each column of `logs` into shares that sum to one. The others are room for one row."""
    widest_vectors()
    rows, columns = uint64(logs.shape[0]), uint64(logs.shape[1])
    for column in range(columns):
        peaks[column], totals[column] = -math.inf, 0.0
    for row in range(rows):
        for column in range(columns):
            value, peak = logs[row, column], peaks[column]
            peaks[column] = value if value > peak else peak
    for row in range(rows):
        for column in range(columns):
            logs[row, column] = share = exp(logs[row, column] - peaks[column])
            totals[column] += share
    for column in range(columns):
        totals[column] = 1 / totals[column]
    for row in range(rows):
        for column in range(columns):
            logs[row, column] *= totals[column]
