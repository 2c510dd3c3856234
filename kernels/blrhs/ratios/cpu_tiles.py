"""The model, its ratios and both their sums, a strip of cells at a time, without leaving the cache.

A job is a tile of one matrix, and has its own part of each sum. The tiles depend on the shape
alone, so no result depends on the threads. The arithmetic is float64 whatever the tables' type.
"""

from typing import NamedTuple

import torch
from numba import uint64
from numpy import ndarray
from torch import Tensor

from gputensor.kernels.blrhs.ratios.definition import Ratios
from gputensor.kernels.blrhs.ratios.scalar import log_score, to_ratios
from gputensor.kernels.runtime.cpu_launcher import LANES, aligned, allocating, run
from gputensor.kernels.runtime.jit import Share, inlined, routine
from gputensor.kernels.runtime.lanes.access import CACHE_LINE
from gputensor.kernels.runtime.lanes.arithmetic import fma
from gputensor.kernels.runtime.lanes.hints import own_registers, widest_vectors
from gputensor.kernels.runtime.lanes.neighbours import HAS_AVX512, load, store

_MOST_ROWS, _MOST_COLUMNS, _STRIP = 512, 256, 48
# The rows of a product that are summed at once. Narrower registers cannot hold four rows of lanes.
_ROWS_AT_ONCE = 4 if HAS_AVX512 else 2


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
def _copy_in(source: ndarray, target: _Matrix) -> None:
    own_registers()
    for i in range(uint64(source.shape[0])):
        for k in range(uint64(source.shape[1])):
            target.numbers[i * target.by_row + k * target.by_column] = source[i, k]


@routine
def _copy_out(source: _Matrix, target: ndarray) -> None:
    own_registers()
    for i in range(uint64(target.shape[0])):
        for k in range(uint64(target.shape[1])):
            target[i, k] = source.numbers[i * source.by_row + k * source.by_column]


@routine
def _multiply(
    first: _Matrix, second: _Matrix, result: _Matrix, shape: tuple[int, int, int], adds: bool
) -> None:
    """shape: rows, terms and columns. Only the first matrix may be turned."""
    own_registers()
    widest_vectors()
    last, out = shape[0] - 1, result.numbers
    for column in range(uint64(0), uint64(shape[2]), uint64(LANES)):
        for row in range(0, shape[0], _ROWS_AT_ONCE):
            # Spare rows repeat the last one.
            i, j = uint64(row), uint64(min(row + 1, last))
            m, n = uint64(min(row + 2, last)), uint64(min(row + 3, last))
            a = b = c = d = 0.0
            if adds:
                a, b = load(out, i * result.by_row + column), load(out, j * result.by_row + column)
                c, d = load(out, m * result.by_row + column), load(out, n * result.by_row + column)
            for term in range(uint64(shape[1])):
                lanes, at = (
                    load(second.numbers, term * second.by_row + column),
                    term * first.by_column,
                )
                a = fma(first.numbers[at + i * first.by_row], lanes, a)
                b = fma(first.numbers[at + j * first.by_row], lanes, b)
                c = fma(first.numbers[at + m * first.by_row], lanes, c)
                d = fma(first.numbers[at + n * first.by_row], lanes, d)
            store(out, i * result.by_row + column, a)
            store(out, j * result.by_row + column, b)
            if _ROWS_AT_ONCE == 4:  # or else the compiler drops these two sums
                store(out, m * result.by_row + column, c)
                store(out, n * result.by_row + column, d)


@routine
def _sum_tile(
    values: ndarray, first_column: int, left: ndarray, right: ndarray, size: float, score: bool,
    by_left: ndarray, by_right: ndarray, own: _Scratch,
) -> float:  # fmt: skip
    """values: the tile's whole rows. Returns the log score."""
    widest_vectors()
    (columns, rank), total = right.shape, 0.0
    _copy_in(right, own.right)
    _copy_in(right, _turned(own.right_turned))
    for start in range(0, len(left), _STRIP):
        rows = min(_STRIP, len(left) - start)
        _copy_in(left[start : start + rows], own.left)
        _multiply(own.left, own.right_turned, own.model, (rows, rank, columns), False)
        for row in range(rows):
            model = own.model.numbers[uint64(row) * own.model.by_row :]
            given = values[start + row][first_column : first_column + columns]
            total += log_score(model, given, size) if score else 0.0
            to_ratios(model, given, size)
        _multiply(own.model, own.right, own.by_left, (rows, columns, rank), False)
        _copy_out(own.by_left, by_left[start : start + rows])
        _multiply(
            _turned(own.left), own.model, own.by_right_turned, (rank, rows, columns), start > 0
        )
    _copy_out(_turned(own.by_right_turned), by_right)
    return total


@allocating
def _sum_tiles(
    share: Share, values: ndarray, left: ndarray, right: ndarray, sizes: ndarray, score: bool,
    tile: tuple[int, int], parts: Ratios,
) -> None:  # fmt: skip
    (_, down, across), (height, width), rank = parts.log_score.shape, tile, left.shape[2]
    strip = min(_STRIP, height)
    own = _Scratch(
        _new_matrix(strip, rank), _new_matrix(width, rank), _new_matrix(rank, width),
        _new_matrix(strip, width), _new_matrix(strip, rank), _new_matrix(rank, width),
    )  # fmt: skip
    for job in range(share.start, share.stop):
        matrix, i, j = job // (down * across), job // across % down, job % across
        rows, columns = slice(i * height, (i + 1) * height), slice(j * width, (j + 1) * width)
        parts.log_score[matrix, i, j] = _sum_tile(
            values[matrix % len(values)][rows], columns.start, left[matrix][rows],
            right[matrix][columns], sizes[matrix // len(values)], score,
            parts.by_left[matrix, j][rows], parts.by_right[matrix, i][columns], own,
        )  # fmt: skip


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
    (count, rows, rank), columns = left.shape, right.shape[1]
    tile = _even_length(rows, _MOST_ROWS, 4), _even_length(columns, _MOST_COLUMNS, 2 * LANES)
    down, across = -(-rows // tile[0]), -(-columns // tile[1])
    parts = Ratios(
        left.new_empty(count, across, rows, rank) if across > 1 else sums.by_left[:, None],
        left.new_empty(count, down, columns, rank) if down > 1 else sums.by_right[:, None],
        sizes.new_empty(count, down, across),
    )
    run(_sum_tiles, count * down * across, values, left, right, sizes, score, tile, parts)
    if across > 1:
        torch.sum(parts.by_left, 1, out=sums.by_left)
    if down > 1:
        torch.sum(parts.by_right, 1, out=sums.by_right)
    torch.sum(parts.log_score.view(len(sizes), -1), 1, out=sums.log_score)
