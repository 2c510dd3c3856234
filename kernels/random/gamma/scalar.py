"""Gamma draws in log space, one at a time or for a run of elements, and Dirichlet draws from them.

An attempt has no branch, and gives NaN if it is rejected. A run can so make the first attempt of
all its elements with vector instructions, then the second of those that are left, and so on.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64, uint64
from numpy import ndarray

from gputensor.kernels.random.philox import Stream, open_stream, uniform, uniform_pair
from gputensor.kernels.random.special.elementary import exp, log, log1p
from gputensor.kernels.runtime.jit import inlined, routine, scalar
from gputensor.kernels.runtime.lanes.arithmetic import to_bits
from gputensor.kernels.runtime.lanes.hints import widest_vectors

_ONE_BITS, _INFINITY_BITS = np.array([1, math.inf]).view(np.uint64)
_VECTOR = np.uint64(8)


class Scratch(NamedTuple):
    elements: ndarray  # [2, longest run], unsigned
    numbers: ndarray  # [7, longest run]


class _Waiting(NamedTuple):
    """The elements of a run that have no value yet."""

    elements: ndarray
    shapes: ndarray
    values: ndarray


@inlined
def _attempt_below_one(shape: float, u: float, v: float) -> float:
    """Ahrens and Dieter (1974): a power law up to 1, and an exponential tail."""
    inverse, total = 1 / shape, 1 + shape * (1 / math.e)
    in_body = u * total <= 1
    log_u, log_v = log(u * total if in_body else (1 - u) * total * inverse), log(v)
    log_log = log(-log_v if in_body else -log_u)
    log_value = log_u * inverse if in_body else log_log
    slack = log_log - log_value if in_body else (shape - 1) * log_value - log_v
    return log_value if slack >= 0 else math.nan


@inlined
def _attempt_from_one(shape: float, x: float, y: float, u: float) -> float:
    """Marsaglia and Tsang (2000), on a normal draw by the polar method."""
    centre, x, y = shape - 1 / 3, 2 * x - 1, 2 * y - 1
    radius = x * x + y * y
    stretch = -2 * log(radius) / radius
    w = x * math.sqrt(stretch / (9 * centre))
    log_cube = 3 * log1p(w)
    excess = w * (3 + w * (3 + w))  # (1 + w)³ − 1, without cancellation at a large shape
    accepted = log(u) < 0.5 * x * x * stretch + centre * (log_cube - excess)
    return log(centre) + log_cube if accepted & (radius < 1) & (w > -1) else math.nan


@scalar
def log_gamma(shape: float, stream: Stream) -> tuple[float, Stream]:
    if not 0 < shape < math.inf:
        return (-math.inf if shape == 0 else math.nan), stream
    value = math.nan
    while math.isnan(value):
        x, stream = uniform(stream)
        y, stream = uniform(stream)
        if shape < 1:
            value = _attempt_below_one(shape, x, y)
        else:
            u, stream = uniform(stream)
            _, stream = uniform(stream)  # an attempt takes whole blocks, as in a run
            value = _attempt_from_one(shape, x, y, u)
    return value, stream


@inlined
def _sort_out(values: ndarray, small: _Waiting, large: _Waiting) -> tuple[int, int]:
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
def _whole_vectors(waiting: _Waiting, count: int) -> int:
    """Where there is room, a few idle elements cost less than a scalar loop over the last ones."""
    return min((count + _VECTOR - uint64(1)) // _VECTOR * _VECTOR, uint64(len(waiting.shapes)))


@inlined
def _draw_block(
    waiting: _Waiting,
    count: int,
    key: tuple[int, int, int],
    row: int,
    first_element: int,
    block: int,
    first: ndarray,
    second: ndarray,
) -> None:
    """In a loop of its own, because a processor overlaps the turns of a short loop only."""
    widest_vectors()
    for index in range(_whole_vectors(waiting, count)):
        stream = open_stream(key, row, first_element + int64(waiting.elements[index]))
        first[index], second[index] = uniform_pair(stream, block)


@inlined
def _settle(waiting: _Waiting, count: int, out: ndarray) -> int:
    """Write the attempts out, and move the rejected elements to the front. Returns their number."""
    elements, shapes, values = waiting
    left = uint64(0)
    for index in range(count):
        out[elements[index]] = values[index]
        elements[left], shapes[left] = elements[index], shapes[index]
        left += uint64(math.isnan(values[index]))
    return left


@routine
def log_gamma_run(
    values: ndarray, scratch: Scratch, key: tuple[int, int, int], row: int, first_element: int
) -> None:
    """Replace each shape in `values` by what `log_gamma` draws from that element's stream."""
    widest_vectors()
    elements, numbers = scratch
    small = _Waiting(elements[0], numbers[0], numbers[1])
    large = _Waiting(elements[1], numbers[2], numbers[3])
    x, y, u = numbers[4], numbers[5], numbers[6]
    (smalls, larges), attempt = _sort_out(values, small, large), 0
    while smalls + larges:
        _draw_block(small, smalls, key, row, first_element, attempt, x, y)
        for index in range(_whole_vectors(small, smalls)):
            small.values[index] = _attempt_below_one(small.shapes[index], x[index], y[index])
        _draw_block(large, larges, key, row, first_element, 2 * attempt + 1, u, y)
        _draw_block(large, larges, key, row, first_element, 2 * attempt, x, y)
        for index in range(_whole_vectors(large, larges)):
            large.values[index] = _attempt_from_one(
                large.shapes[index], x[index], y[index], u[index]
            )
        smalls, larges = _settle(small, smalls, values), _settle(large, larges, values)
        attempt += 1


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
