"""The atoms of the cells of one chain and series.

Few atoms are heavy. A cell weighs those alone, and for the light ones together takes a bound: their
weight times the best likelihood that any rate could give it. Few draws fall under that bound.
"""

import math
from typing import NamedTuple

from numba import int64
from numpy import ndarray

from gputensor.kernels.btf.gibbs.definition import LABEL_MOVES
from gputensor.kernels.btf.rows.scalar import clear
from gputensor.kernels.random import choice
from gputensor.kernels.random.count_family.scalar import Prior, log_constant
from gputensor.kernels.random.philox import Stream, open_stream, uniform
from gputensor.kernels.random.rng import Key
from gputensor.kernels.random.special.elementary import exp, log, log1p
from gputensor.kernels.runtime.gpu.thread_group import add_to, barrier, is_leader, own
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.arithmetic import fma, where
from gputensor.kernels.runtime.lanes.hints import widest_vectors

# An atom is light if its weight is below exp of this.
_LOG_LIGHT = -9.0
# The bound is at least this, so it takes any cell whose heavy weights have underflowed.
_LEAST_BOUND = 1e-100
ROWS_BY_CELL = 6
_COUNT, _TOTAL, _BEST, _UNIFORM, _LEFT, _PASSED = range(ROWS_BY_CELL)


class LabelScratch(NamedTuple):
    cell_tallies: ndarray  # those of the `RowScratch`
    atom_tallies: ndarray  # [atom, 3]: rows, total, cells
    weights: ndarray  # [atom]
    heavy_first: ndarray  # [4, atom]: log weight, slope, offset and number, in that order of atoms
    by_cell: ndarray  # [ROWS_BY_CELL, cell + 1]
    logits: ndarray  # [atom]: each thread has its own


@inlined
def _count_cell(cell: int, atom: int, sign: int, scratch: LabelScratch) -> None:
    add_to(scratch.atom_tallies, (atom, 0), sign * scratch.cell_tallies[cell, 0])
    add_to(scratch.atom_tallies, (atom, 1), sign * scratch.cell_tallies[cell, 1])
    add_to(scratch.atom_tallies, (atom, 2), sign)


@routine
def _set_weights(log_weights: ndarray, weights: ndarray) -> None:
    widest_vectors()
    for atom in own(len(weights)):
        weights[atom] = exp(log_weights[atom])
    barrier()


@inlined
def _put_heavy_first(
    log_weights: ndarray, by_atom: ndarray, scratch: LabelScratch
) -> tuple[int, float]:
    """Returns the number of heavy atoms, and the weight of the light ones."""
    heavy, light, bound = 0, len(log_weights), _LEAST_BOUND
    for atom in range(len(log_weights)):
        is_heavy = log_weights[atom] > _LOG_LIGHT
        heavy, light = heavy + is_heavy, light - (not is_heavy)
        bound += 0.0 if is_heavy else scratch.weights[atom]
        if is_leader():
            position = scratch.heavy_first[:, heavy - 1 if is_heavy else light]
            position[0] = log_weights[atom]
            position[1], position[2] = by_atom[0, atom], by_atom[1, atom]
            position[3] = atom
    return heavy, bound


@routine
def _begin_cells(cells: int, size: float, scratch: LabelScratch) -> None:
    """The best log likelihood is that at the cell's own mean."""
    widest_vectors()
    counts, totals, best = scratch.by_cell[_COUNT], scratch.by_cell[_TOTAL], scratch.by_cell[_BEST]
    left, passed = scratch.by_cell[_LEFT], scratch.by_cell[_PASSED]
    for cell in own(cells):
        counts[cell], totals[cell] = scratch.cell_tallies[cell, 0], scratch.cell_tallies[cell, 1]
        left[cell] = passed[cell] = 0.0
    for cell in own(cells):
        count, total = counts[cell], totals[cell]
        mean = where(total > 0, total / count, 1.0)
        if size == math.inf:
            best[cell] = total * (log(mean) - 1)
        else:
            most = -total * log1p(size / mean) - count * size * log1p(mean / size)
            best[cell] = where(total > 0, most, 0.0)


@routine
def _add_atom(atom: ndarray, sign: float, cells: int, by_cell: ndarray) -> None:
    """Add its weight to what each cell has left, or take it off and count who passes it."""
    widest_vectors()
    prior, slope, offset = atom[0], atom[1], atom[2]
    counts, totals, best = by_cell[_COUNT], by_cell[_TOTAL], by_cell[_BEST]
    left, passed = by_cell[_LEFT], by_cell[_PASSED]
    for cell in own(cells):
        logit = fma(-counts[cell], offset, fma(totals[cell], slope, prior)) - best[cell]
        left[cell] = rest = fma(sign, exp(min(logit, 700.0)), left[cell])
        passed[cell] += where((sign < 0) & (rest > 0), 1.0, 0.0)


@routine
def _draw_under_bound(
    cell: int, heavy: int, bound: float, scratch: LabelScratch, stream: Stream
) -> int:
    """A light atom, by the share of the bound that they really have; or else any, afresh."""
    ordered, logits, atoms = scratch.heavy_first, scratch.logits, len(scratch.logits)
    count, total = scratch.by_cell[_COUNT, cell], scratch.by_cell[_TOTAL, cell]
    for position in range(atoms):
        gain = fma(-count, ordered[2, position], total * ordered[1, position])
        logits[position] = ordered[0, position] + gain
    unit = exp(min(choice.largest(logits, atoms) - scratch.by_cell[_BEST, cell], 700.0))
    whole, light = choice.exponentiate(logits, atoms), 0.0
    for position in range(heavy, atoms):
        light += logits[position]
    u, stream = uniform(stream)
    v, stream = uniform(stream)
    if u * bound < light * unit:
        return heavy + choice.categorical(logits[heavy:], atoms - heavy, v * light)
    return choice.categorical(logits, atoms, v * whole)


@routine
def sample_labels(
    labels: ndarray,
    log_weights: ndarray,
    by_atom: ndarray,
    size: float,
    scratch: LabelScratch,
    key: Key,
    chain: int,
) -> None:
    """Of the occupied cells, which it tallies by atom. key: one for these draws alone."""
    by_cell, cells = scratch.by_cell, len(labels)
    _set_weights(log_weights, scratch.weights)
    heavy, bound = _put_heavy_first(log_weights, by_atom, scratch)
    choice.fill_uniforms(by_cell[_UNIFORM], cells, open_stream(key, chain, cells))
    clear(scratch.atom_tallies)
    _begin_cells(cells, size, scratch)
    for position in range(heavy):
        _add_atom(scratch.heavy_first[:, position], 1.0, cells, by_cell)
    for cell in own(cells):
        by_cell[_LEFT, cell] = by_cell[_UNIFORM, cell] * (by_cell[_LEFT, cell] + bound)
    for position in range(heavy):
        _add_atom(scratch.heavy_first[:, position], -1.0, cells, by_cell)
    for cell in own(cells):
        if by_cell[_COUNT, cell] > 0:
            chosen = int64(by_cell[_PASSED, cell])
            if chosen == heavy:
                stream = open_stream(key, chain, cell)
                chosen = _draw_under_bound(cell, heavy, bound, scratch, stream)
            labels[cell] = label = int64(scratch.heavy_first[3, chosen])
            _count_cell(cell, label, 1, scratch)
    barrier()


@routine
def move_labels(labels: ndarray, prior: Prior, scratch: LabelScratch, stream: Stream) -> None:
    """For one thread alone, after `sample_labels`."""
    tallies = scratch.atom_tallies
    for _ in range(LABEL_MOVES):
        cell, stream = choice.index_below(len(labels), stream)
        u, stream = uniform(stream)
        old, new = int64(labels[cell]), choice.categorical(scratch.weights, len(tallies), u)
        count, total, gain = scratch.cell_tallies[cell, 0], scratch.cell_tallies[cell, 1], 0.0
        if new == old or count == 0:
            continue
        for atom, sign in ((old, -1), (new, 1)):
            rows, summed = tallies[atom, 0], tallies[atom, 1]
            gain += log_constant(rows + sign * count, summed + sign * total, prior)
            gain -= log_constant(rows, summed, prior)
        u, stream = uniform(stream)
        if math.log(u) <= gain:
            labels[cell] = new
            _count_cell(cell, old, -1, scratch)
            _count_cell(cell, new, 1, scratch)


@routine
def label_empty_cells(labels: ndarray, log_weights: ndarray, scratch: LabelScratch) -> None:
    """By the uniforms that `sample_labels` left unused."""
    _set_weights(log_weights, scratch.weights)
    for cell in own(len(labels)):
        if scratch.by_cell[_COUNT, cell] == 0:
            u = scratch.by_cell[_UNIFORM, cell]
            labels[cell] = choice.categorical(scratch.weights, len(log_weights), u)
    barrier()
