"""The model, its ratios and both their sums, a strip of cells at a time, without leaving the cache.

A job is a tile of one matrix, and has its own part of each sum. The tiles depend on the shape
alone, so no result depends on the threads. The arithmetic is float64 whatever the tables' type.
"""

from typing import Any, NamedTuple

import torch
from numba import uint64
from numpy import ndarray
from torch import Tensor

from gputensor.kernels.blrhs.ratios.definition import Ratios
from gputensor.kernels.blrhs.ratios.scalar import log_score, to_ratios
from gputensor.kernels.runtime.cpu_launcher import LANES, aligned, allocating, run
from gputensor.kernels.runtime.jit import Share, inlined, routine
from gputensor.kernels.runtime.lanes.access import CACHE_LINE, store
from gputensor.kernels.runtime.lanes.arithmetic import fma
from gputensor.kernels.runtime.lanes.hints import widest_vectors
from gputensor.kernels.runtime.lanes.neighbours import IN_REGISTER, load_register

_MOST_ROWS, _MOST_COLUMNS, _STRIP = 512, 256, 48
# A row's sums take two registers, so six rows and their factors fill the sixteen of AVX2.
_ROWS_AT_ONCE = 6


class _Matrix(NamedTuple):
    numbers: ndarray  # flat
    by_row: int  # strides
    by_column: int


class _Scratch(NamedTuple):
    """Each row has room for whole vectors."""

    left: _Matrix  # [row of the strip, k]
    right: _Matrix  # [column, k]
    right_turned: _Matrix  # [k, column]
    model: _Matrix  # [row of the strip, column], and then the ratios
    by_left: _Matrix  # like left
    by_right_turned: _Matrix


@allocating
def _new_matrix(rows: int, columns: int) -> _Matrix:
    # An odd number of cache lines, or the rows would evict each other.
    length = -(-columns // LANES) * LANES + CACHE_LINE
    return _Matrix(aligned(rows * length, 0.0), uint64(length), uint64(1))


@inlined
def _turned(matrix: _Matrix) -> _Matrix:
    return _Matrix(matrix.numbers, matrix.by_column, matrix.by_row)


@routine
def _copy_in(source: ndarray, first: int, columns: int, target: _Matrix) -> None:
    """So many columns from the first. A slice of them would not be known to be contiguous."""
    for i in range(uint64(len(source))):
        for k in range(uint64(columns)):
            target.numbers[i * target.by_row + k] = source[i, uint64(first) + k]


@routine
def _copy_out(source: _Matrix, first: int, columns: int, target: ndarray) -> None:
    for i in range(uint64(len(target))):
        for k in range(uint64(columns)):
            target[i, uint64(first) + k] = source.numbers[i * source.by_row + k]


@routine
def _copy_turned(source: _Matrix, rows: int, columns: int, target: _Matrix) -> None:
    for k in range(uint64(columns)):
        for i in range(uint64(rows)):
            target.numbers[k * target.by_row + i] = source.numbers[i * source.by_row + k]


@inlined
def _starts(matrix: _Matrix, row: int, last: int) -> tuple[int, ...]:
    """Of six rows from this one on. Spare rows repeat the last one."""
    start, step, end = uint64(row) * matrix.by_row, matrix.by_row, uint64(last) * matrix.by_row
    return (
        start,
        min(start + step, end),
        min(start + uint64(2) * step, end),
        min(start + uint64(3) * step, end),
        min(start + uint64(4) * step, end),
        min(start + uint64(5) * step, end),
    )


@inlined
def _six_loads(numbers: ndarray, starts: tuple[int, ...], column: int) -> tuple[Any, ...]:
    return (
        load_register(numbers, starts[0] + column),
        load_register(numbers, starts[1] + column),
        load_register(numbers, starts[2] + column),
        load_register(numbers, starts[3] + column),
        load_register(numbers, starts[4] + column),
        load_register(numbers, starts[5] + column),
    )


@routine
def _multiply(
    first: _Matrix, second: _Matrix, result: _Matrix, shape: tuple[int, int, int], adds: bool
) -> None:
    """shape: rows, terms and columns. Only the first matrix may be turned."""
    widest_vectors()
    last, out = shape[0] - 1, result.numbers
    for column in range(uint64(0), uint64(shape[2]), uint64(IN_REGISTER)):
        for row in range(0, shape[0], _ROWS_AT_ONCE):
            sources, targets = _starts(first, row, last), _starts(result, row, last)
            a = b = c = d = e = f = 0.0
            if adds:
                a, b, c, d, e, f = _six_loads(out, targets, column)
            for term in range(uint64(shape[1])):
                lanes = load_register(second.numbers, term * second.by_row + column)
                at = term * first.by_column
                a = fma(first.numbers[at + sources[0]], lanes, a)
                b = fma(first.numbers[at + sources[1]], lanes, b)
                c = fma(first.numbers[at + sources[2]], lanes, c)
                d = fma(first.numbers[at + sources[3]], lanes, d)
                e = fma(first.numbers[at + sources[4]], lanes, e)
                f = fma(first.numbers[at + sources[5]], lanes, f)
            store(out, targets[0] + column, a)
            store(out, targets[1] + column, b)
            store(out, targets[2] + column, c)
            store(out, targets[3] + column, d)
            store(out, targets[4] + column, e)
            store(out, targets[5] + column, f)


@routine
def _sum_tile(
    values: ndarray,
    first: int,
    columns: int,
    left: ndarray,
    right: ndarray,
    size: float,
    score: bool,
    by_left: ndarray,
    by_right: ndarray,
    own: _Scratch,
) -> float:
    """The tile has so many columns of the values, from the first. Returns its log score."""
    widest_vectors()
    rank, total = len(right), 0.0
    _copy_in(right, first, columns, own.right_turned)
    _copy_turned(own.right_turned, rank, columns, own.right)
    for start in range(0, len(left), _STRIP):
        rows = min(_STRIP, len(left) - start)
        _copy_in(left[start : start + rows], 0, rank, own.left)
        _multiply(own.left, own.right_turned, own.model, (rows, rank, columns), False)
        for row in range(rows):
            model = own.model.numbers[uint64(row) * own.model.by_row :]
            given = values[start + row][first : first + columns]
            total += log_score(model, given, size) if score else 0.0
            to_ratios(model, given, size)
        _multiply(own.model, own.right, own.by_left, (rows, columns, rank), False)
        _copy_out(own.by_left, 0, rank, by_left[start : start + rows])
        turned = _turned(own.left)
        _multiply(turned, own.model, own.by_right_turned, (rank, rows, columns), start > 0)
    _copy_out(own.by_right_turned, first, columns, by_right)
    return total


@allocating
def _sum_tiles(
    share: Share,
    values: ndarray,
    left: ndarray,
    right: ndarray,
    sizes: ndarray,
    score: bool,
    tile: tuple[int, int],
    parts: Ratios,
) -> None:
    (_, down, across), (height, width), rank = parts.log_score.shape, tile, left.shape[2]
    strip = min(_STRIP, height)
    own = _Scratch(
        left=_new_matrix(strip, rank),
        right=_new_matrix(width, rank),
        right_turned=_new_matrix(rank, width),
        model=_new_matrix(strip, width),
        by_left=_new_matrix(strip, rank),
        by_right_turned=_new_matrix(rank, width),
    )
    for job in range(share.start, share.stop):
        matrix, i, j = job // (down * across), job // across % down, job % across
        rows, columns = slice(i * height, (i + 1) * height), min(width, right.shape[2] - j * width)
        parts.log_score[matrix, i, j] = _sum_tile(
            values[matrix % len(values)][rows],
            j * width,
            columns,
            left[matrix][rows],
            right[matrix],
            sizes[matrix // len(values)],
            score,
            parts.by_left[matrix, j][rows],
            parts.by_right[matrix, i],
            own,
        )


def suits_tiles(rows: int, columns: int) -> bool:
    """Smaller matrices would leave most of each vector, or of each block of rows, idle."""
    return rows >= 4 and columns >= LANES


def _even_length(total: int, most: int, unit: int) -> int:
    """That of the fewest pieces of about one length, as a multiple of the unit."""
    pieces = -(-total // most)
    return -(-total // (pieces * unit)) * unit


def sum_over_tiles(
    values: Tensor, left: Tensor, right: Tensor, sizes: Tensor, score: bool, sums: Ratios
) -> None:
    (count, rows, rank), columns = left.shape, right.shape[2]
    height = _even_length(rows, _MOST_ROWS, _ROWS_AT_ONCE)
    width = _even_length(columns, _MOST_COLUMNS, 2 * LANES)
    tile, down, across = (height, width), -(-rows // height), -(-columns // width)
    parts = Ratios(
        left.new_empty(count, across, rows, rank) if across > 1 else sums.by_left[:, None],
        left.new_empty(count, down, rank, columns) if down > 1 else sums.by_right[:, None],
        sizes.new_empty(count, down, across),
    )
    run(_sum_tiles, count * down * across, values, left, right, sizes, score, tile, parts)
    if across > 1:
        torch.sum(parts.by_left, 1, out=sums.by_left)
    if down > 1:
        torch.sum(parts.by_right, 1, out=sums.by_right)
    torch.sum(parts.log_score.view(len(sizes), -1), 1, out=sums.log_score)
