"""One Gibbs sweep of the factorisation of one chain and series."""

import math
from typing import NamedTuple

from numba import int64, uint64
from numpy import ndarray

from gputensor.kernels.btf.gibbs.definition import LABEL_MOVES, Concentrations, Factorisation
from gputensor.kernels.btf.gibbs.scalar_classes import (
    RowScratch,
    Slot,
    list_entries,
    look_up_likelihoods,
    sample_digits,
    tabulate,
)
from gputensor.kernels.btf.rows.definition import RatePrior, Rows
from gputensor.kernels.btf.rows.scalar import clear, prior_at, sample_size, tally_cells
from gputensor.kernels.random.choice import categorical, from_logs, index_below
from gputensor.kernels.random.count_family.scalar import Prior, beta_prior, log_constant
from gputensor.kernels.random.gamma.scalar import Scratch as GammaScratch
from gputensor.kernels.random.gamma.scalar import log_gamma_run
from gputensor.kernels.random.limits import LOG_NEGLIGIBLE
from gputensor.kernels.random.philox import Stream, key_of_part, open_stream, uniform
from gputensor.kernels.random.rng import Key
from gputensor.kernels.random.special.elementary import exp, log, log1p
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.arithmetic import fma
from gputensor.kernels.runtime.lanes.hints import own_registers, plain_loops, widest_vectors

# An atom whose weight is below exp of this is seldom drawn.
_LOG_LIGHT = -9.0


class Scratch(NamedTuple):
    cell_tallies: ndarray  # those of the `RowScratch`
    atom_tallies: ndarray  # [atom, 3]: rows, total, cells
    weights: ndarray  # [atom]
    heavy_first: ndarray  # [4, atom]: log weight, slope, offset and number, in that order of atoms
    shapes: ndarray  # for gamma draws: [2 × atom, or level × class]
    gamma: GammaScratch


class _Gammas(NamedTuple):
    """Where the gamma draws of one part of the sweep come from."""

    key: Key
    chain: int


@routine
def _draw_log_gammas(count: int, source: _Gammas, part: int, scratch: Scratch) -> None:
    """Replace the first shapes by their draws."""
    key, length = key_of_part(source.key, part), scratch.gamma.numbers.shape[1]
    for start in range(0, count, length):
        run = scratch.shapes[start : min(start + length, count)]
        log_gamma_run(run, scratch.gamma, key, source.chain, start)


@inlined
def _softplus(x: float) -> float:
    return (x if x > 0 else 0.0) + log1p(exp(-abs(x)))


@routine
def _set_natural(log_rates: ndarray, size: float, slopes: ndarray, offsets: ndarray) -> None:
    widest_vectors()
    log_size = math.log(size)
    for atom in range(uint64(len(log_rates))):
        log_rate = log_rates[atom]
        if size == math.inf:
            slopes[atom], offsets[atom] = log_rate, exp(log_rate)
        else:
            slopes[atom] = -_softplus(log_size - log_rate)
            offsets[atom] = size * _softplus(log_rate - log_size)


@routine
def _sample_shares(
    slot: Slot, concentration: float, source: _Gammas, part: int, scratch: Scratch
) -> None:
    (levels, width), classes, drawn = slot.shares.shape, slot.classes, scratch.shapes
    for level in range(levels):
        for digit in range(classes):
            drawn[uint64(level * classes + digit)] = (
                concentration + slot.tallies[uint64(level * width + digit)]
            )
    _draw_log_gammas(levels * classes, source, part, scratch)
    _to_shares(drawn, slot.shares, uint64(classes))


@routine
def _exponentiate_all(logs: ndarray) -> None:
    widest_vectors()
    own_registers()
    for index in range(uint64(len(logs))):
        logs[index] = exp(logs[index])


@routine
def _to_shares(logs: ndarray, shares: ndarray, classes: int) -> None:
    """logs: [level × class]. A level has too few classes to fill a vector by itself."""
    plain_loops()
    own_registers()
    for level in range(uint64(len(shares))):
        own, peak = logs[level * classes :], -math.inf
        for digit in range(classes):
            peak = own[digit] if own[digit] > peak else peak
        for digit in range(classes):
            own[digit] -= peak
    _exponentiate_all(logs[: uint64(len(shares)) * classes])
    for level in range(uint64(len(shares))):
        own, total = logs[level * classes :], 0.0
        for digit in range(classes):
            total += own[digit]
        for digit in range(classes):
            shares[level, digit] = own[digit] * (1 / total)


@inlined
def _count_cell(cell: int, atom: int, sign: int, scratch: Scratch) -> None:
    scratch.atom_tallies[atom, 0] += sign * scratch.cell_tallies[cell, 0]
    scratch.atom_tallies[atom, 1] += sign * scratch.cell_tallies[cell, 1]
    scratch.atom_tallies[atom, 2] += sign


@inlined
def _heavy_first(log_weights: ndarray, by_atom: ndarray, ordered: ndarray) -> int:
    """Returns the number of heavy atoms."""
    heavy, light = 0, len(log_weights)
    for atom in range(len(log_weights)):
        is_heavy = log_weights[atom] > _LOG_LIGHT
        heavy, light = heavy + is_heavy, light - (not is_heavy)
        own = ordered[:, heavy - 1 if is_heavy else light]
        own[0], own[1], own[2], own[3] = log_weights[atom], by_atom[0, atom], by_atom[1, atom], atom
    return heavy


@routine
def _sample_labels(
    labels: ndarray, log_weights: ndarray, by_atom: ndarray, scratch: Scratch, stream: Stream
) -> Stream:
    """Of the occupied cells, which it tallies by atom."""
    widest_vectors()
    ordered, logits, atoms = scratch.heavy_first, scratch.weights, len(log_weights)
    priors, slopes, offsets = ordered[0], ordered[1], ordered[2]
    likely = min(_heavy_first(log_weights, by_atom, ordered) // 8 * 8 + 8, atoms)  # whole vectors
    clear(scratch.atom_tallies)
    for cell in range(len(labels)):
        count, total = scratch.cell_tallies[cell, 0], scratch.cell_tallies[cell, 1]
        if count > 0:
            for place in range(uint64(atoms)):
                logits[place] = fma(
                    -count, offsets[place], fma(total, slopes[place], priors[place])
                )
            chosen, stream = from_logs(logits, likely, stream)
            labels[cell] = label = int64(ordered[3, chosen])
            _count_cell(cell, label, 1, scratch)
    return stream


@inlined
def _set_weights(log_weights: ndarray, weights: ndarray) -> None:
    widest_vectors()
    for atom in range(uint64(len(weights))):
        weights[atom] = exp(log_weights[atom])


@routine
def _move_labels(
    labels: ndarray, log_weights: ndarray, prior: Prior, scratch: Scratch, stream: Stream
) -> Stream:
    tallies = scratch.atom_tallies
    _set_weights(log_weights, scratch.weights)
    for _ in range(LABEL_MOVES):
        cell, stream = index_below(len(labels), stream)
        u, stream = uniform(stream)
        old, new = int64(labels[cell]), categorical(scratch.weights, len(log_weights), u)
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
    return stream


@routine
def _sample_sticks(
    log_weights: ndarray, concentration: float, source: _Gammas, scratch: Scratch
) -> None:
    widest_vectors()
    atoms, later, left = len(log_weights), 0.0, 0.0
    own, rest = scratch.shapes[:atoms], scratch.shapes[atoms:]
    for atom in range(atoms - 1, -1, -1):
        own[atom], rest[atom] = 1 + scratch.atom_tallies[atom, 2], concentration + later
        later += scratch.atom_tallies[atom, 2]
    _draw_log_gammas(2 * atoms, source, 0, scratch)
    for atom in range(uint64(atoms)):
        logit = own[atom] - rest[atom]
        own[atom], rest[atom] = -_softplus(-logit), -_softplus(logit)
    own[atoms - 1] = 0.0
    for atom in range(uint64(atoms)):
        log_weights[atom] = left + own[atom]
        left += rest[atom]


@routine
def _sample_rates(log_rates: ndarray, prior: Prior, source: _Gammas, scratch: Scratch) -> None:
    (shape, rate, size), atoms, tallies = prior, len(log_rates), scratch.atom_tallies
    above, below, poisson = scratch.shapes[:atoms], scratch.shapes[atoms:], prior[2] == math.inf
    a, b = (shape, rate) if poisson else beta_prior(prior)
    for atom in range(uint64(atoms)):
        above[atom], below[atom] = (
            a + tallies[atom, 1],
            b + tallies[atom, 0] * (1.0 if poisson else size),
        )
    _draw_log_gammas(atoms if poisson else 2 * atoms, source, 1, scratch)
    log_size = math.log(size)
    for atom in range(uint64(atoms)):
        log_rate = above[atom] - (log(below[atom]) if poisson else below[atom] - log_size)
        log_rates[atom] = log_rate if log_rate > LOG_NEGLIGIBLE else LOG_NEGLIGIBLE


@routine
def _label_empty_cells(
    labels: ndarray, log_weights: ndarray, scratch: Scratch, stream: Stream
) -> None:
    _set_weights(log_weights, scratch.weights)
    for cell in range(len(labels)):
        if scratch.cell_tallies[cell, 0] == 0:
            u, stream = uniform(stream)
            labels[cell] = categorical(scratch.weights, len(log_weights), u)


@inlined
def sweep_factorisation(
    rows: Rows,
    rate_prior: RatePrior,
    concentrations: Concentrations,
    state: Factorisation,
    chain: int,
    series: int,
    for_rows: RowScratch,
    scratch: Scratch,
    launch_key: Key,
    first: bool,
) -> None:
    """first: whether the scratch space holds nothing of this chain and series yet."""
    classes, cells = state.classes[chain, series], state.cells[chain, series]
    log_weights, log_rates = state.log_weights[chain, series], state.log_rates[chain, series]
    size_index, key, core = state.size_index[chain, series], key_of_part(launch_key, series), 1
    for slot in range(len(classes)):
        core *= classes[slot]
    labels, prior = state.labels[chain, series, :core], prior_at(rate_prior, series, size_index)
    _set_natural(log_rates, prior[2], for_rows.by_atom[0], for_rows.by_atom[1])
    tabulate(rows.values[series], labels, for_rows)
    count = rows.row_counts[series]
    values, outcomes = rows.values[series], rows.outcomes[series, :count]
    if first:
        tally_cells(rows, series, cells, scratch.cell_tallies[:core])
    look_up_likelihoods(outcomes, cells, for_rows)
    gammas, stride = _Gammas(key, chain), 1
    for slot in range(len(classes)):
        if classes[slot] > 1:
            predictor = state.predictors[chain, series, slot]
            source, lag = rows.sources[series, predictor], rows.lags[predictor]
            shares = state.shares[chain, series, slot, : rows.level_counts[source]]
            own = Slot(
                classes[slot], stride, shares, for_rows.entries[slot], for_rows.class_tallies[slot]
            )
            if first:
                list_entries(rows.levels[source], rows.times[series, :count], lag, cells, own)
            stream = open_stream(key, chain, 1 + slot)
            sample_digits(values, outcomes, own, cells, labels, for_rows, stream)
            _sample_shares(own, concentrations.classes, gammas, 2 + slot, scratch)
            stride *= classes[slot]
    stream = _sample_labels(
        labels, log_weights, for_rows.by_atom, scratch, open_stream(key, chain, 0)
    )
    stream = _move_labels(labels, log_weights, prior, scratch, stream)
    _sample_sticks(log_weights, concentrations.atoms, gammas, scratch)
    size_index, stream = sample_size(scratch.atom_tallies, rate_prior, series, size_index, stream)
    state.size_index[chain, series] = size_index
    _sample_rates(log_rates, prior_at(rate_prior, series, size_index), gammas, scratch)
    _label_empty_cells(labels, log_weights, scratch, stream)
