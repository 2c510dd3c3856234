"""One Gibbs sweep of the factorisation of one chain and series."""

import math
from typing import NamedTuple

from numba import uint64
from numpy import ndarray

from gputensor.kernels.btf.gibbs import scalar_classes, scalar_labels
from gputensor.kernels.btf.gibbs.definition import Concentrations, Factorisation
from gputensor.kernels.btf.gibbs.scalar_classes import RowScratch, Slot
from gputensor.kernels.btf.gibbs.scalar_labels import LabelScratch
from gputensor.kernels.btf.rows.definition import RatePrior, Rows
from gputensor.kernels.btf.rows.scalar import prior_at, sample_size, tally_cells
from gputensor.kernels.random.count_family.scalar import Prior, beta_prior
from gputensor.kernels.random.gamma.scalar import Scratch as GammaScratch
from gputensor.kernels.random.gamma.scalar import log_gamma_run
from gputensor.kernels.random.limits import LOG_NEGLIGIBLE
from gputensor.kernels.random.philox import key_of_part, open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.random.special.elementary import exp, log, log1p
from gputensor.kernels.runtime.gpu import thread_group as threads
from gputensor.kernels.runtime.jit import inlined, routine
from gputensor.kernels.runtime.lanes.hints import widest_vectors

# Besides one for each slot, the parts of a sweep that have keys of their own.
_STICKS, _RATES, _LABELS, _FIRST_SLOT = range(4)
# Besides one for each slot, the streams of a sweep's own key.
_MOVES, _SIZE, _FIRST_DIGITS = range(3)


class Scratch(NamedTuple):
    for_labels: LabelScratch
    shapes: ndarray  # for gamma draws: [2 × atom, or level × class]
    gamma: GammaScratch  # each thread has its own


class _Gammas(NamedTuple):
    """Where the gamma draws of one part of the sweep come from."""

    key: Key
    chain: int


@routine
def _draw_log_gammas(count: int, source: _Gammas, part: int, scratch: Scratch) -> None:
    """Replace the first shapes by their draws."""
    key, length = key_of_part(source.key, part), scratch.gamma.numbers.shape[1]
    threads.barrier()
    for start in range(threads.thread_rank() * length, count, threads.group_size() * length):
        run = scratch.shapes[start : min(start + length, count)]
        log_gamma_run(run, scratch.gamma, key, source.chain, start)
    threads.barrier()


@inlined
def _softplus(x: float) -> float:
    return (x if x > 0 else 0.0) + log1p(exp(-abs(x)))


@routine
def _set_natural(log_rates: ndarray, size: float, slopes: ndarray, offsets: ndarray) -> None:
    widest_vectors()
    log_size = math.log(size)
    for atom in threads.own(len(log_rates)):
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
    for level in range(threads.thread_rank(), levels, threads.group_size()):
        for digit in range(classes):
            tally = slot.tallies[uint64(level * width + digit)]
            drawn[uint64(level * classes + digit)] = concentration + tally
    _draw_log_gammas(levels * classes, source, part, scratch)
    _to_shares(drawn, slot.shares, uint64(classes))


@routine
def _exponentiate_all(logs: ndarray) -> None:
    widest_vectors()
    threads.barrier()
    for index in threads.own(len(logs)):
        logs[index] = exp(logs[index])
    threads.barrier()


@routine
def _to_shares(logs: ndarray, shares: ndarray, classes: int) -> None:
    """logs: [level × class]. A level has too few classes to fill a vector by itself."""
    for level in threads.own(len(shares)):
        row, peak = logs[level * classes :], -math.inf
        for digit in range(classes):
            peak = row[digit] if row[digit] > peak else peak
        for digit in range(classes):
            row[digit] -= peak
    _exponentiate_all(logs[: uint64(len(shares)) * classes])
    for level in threads.own(len(shares)):
        row, total = logs[level * classes :], 0.0
        for digit in range(classes):
            total += row[digit]
        for digit in range(classes):
            shares[level, digit] = row[digit] * (1 / total)


@routine
def _sample_sticks(
    log_weights: ndarray, concentration: float, source: _Gammas, scratch: Scratch
) -> None:
    widest_vectors()
    atoms, later, left, tallies = len(log_weights), 0.0, 0.0, scratch.for_labels.atom_tallies
    taken, rest = scratch.shapes[:atoms], scratch.shapes[atoms:]
    for atom in range(atoms - 1 if threads.is_leader() else -1, -1, -1):
        taken[atom], rest[atom] = 1 + tallies[atom, 2], concentration + later
        later += tallies[atom, 2]
    _draw_log_gammas(2 * atoms, source, _STICKS, scratch)
    for atom in threads.own(atoms):
        logit = taken[atom] - rest[atom]
        taken[atom], rest[atom] = -_softplus(-logit), -_softplus(logit)
    threads.barrier()
    if threads.is_leader():
        taken[atoms - 1] = 0.0
        for atom in range(uint64(atoms)):
            log_weights[atom] = left + taken[atom]
            left += rest[atom]
    threads.barrier()


@routine
def _sample_rates(log_rates: ndarray, prior: Prior, source: _Gammas, scratch: Scratch) -> None:
    (shape, rate, size), atoms, tallies = prior, len(log_rates), scratch.for_labels.atom_tallies
    above, below, poisson = scratch.shapes[:atoms], scratch.shapes[atoms:], prior[2] == math.inf
    a, b = (shape, rate) if poisson else beta_prior(prior)
    for atom in threads.own(atoms):
        above[atom] = a + tallies[atom, 1]
        below[atom] = b + tallies[atom, 0] * (1.0 if poisson else size)
    _draw_log_gammas(atoms if poisson else 2 * atoms, source, _RATES, scratch)
    log_size = math.log(size)
    for atom in threads.own(atoms):
        log_rate = above[atom] - (log(below[atom]) if poisson else below[atom] - log_size)
        log_rates[atom] = log_rate if log_rate > LOG_NEGLIGIBLE else LOG_NEGLIGIBLE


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
    scalar_classes.tabulate(rows.values[series], labels, for_rows)
    count = rows.row_counts[series]
    values, outcomes = rows.values[series], rows.outcomes[series, :count]
    if first:
        tally_cells(rows, series, cells, for_rows.cell_tallies[:core])
    threads.barrier()
    scalar_classes.look_up_likelihoods(outcomes, cells, for_rows)
    gammas, stride = _Gammas(key, chain), 1
    for slot in range(len(classes)):
        if classes[slot] > 1:
            predictor = state.predictors[chain, series, slot]
            source, lag = rows.sources[series, predictor], rows.lags[predictor]
            shares = state.shares[chain, series, slot, : rows.level_counts[source]]
            entries, tallies = for_rows.entries[slot], for_rows.class_tallies[slot]
            this = Slot(classes[slot], stride, shares, entries, tallies)
            if first:
                times = rows.times[series, :count]
                scalar_classes.list_entries(rows.levels[source], times, lag, cells, this)
            stream = open_stream(key, chain, _FIRST_DIGITS + slot)
            scalar_classes.sample_digits(values, outcomes, this, cells, labels, for_rows, stream)
            _sample_shares(this, concentrations.classes, gammas, _FIRST_SLOT + slot, scratch)
            stride *= classes[slot]
    for_labels = scratch.for_labels
    own_key, terms = key_of_part(key, _LABELS), for_rows.by_atom
    scalar_labels.sample_labels(labels, log_weights, terms, prior[2], for_labels, own_key, chain)
    if threads.is_leader():
        scalar_labels.move_labels(labels, prior, for_labels, open_stream(key, chain, _MOVES))
    _sample_sticks(log_weights, concentrations.atoms, gammas, scratch)
    by_atom, stream = for_labels.atom_tallies, open_stream(key, chain, _SIZE)
    size_index, _ = sample_size(by_atom, rate_prior, series, size_index, scratch.shapes, stream)
    if threads.is_leader():
        state.size_index[chain, series] = size_index
    _sample_rates(log_rates, prior_at(rate_prior, series, size_index), gammas, scratch)
    scalar_labels.label_empty_cells(labels, log_weights, for_labels)
