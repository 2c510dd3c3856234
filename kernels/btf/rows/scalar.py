"""The tallies and the size step of one chain and series. The whole thread group calls each."""

import math

from numba import uint32, uint64
from numpy import ndarray

from gputensor.kernels.btf.rows.definition import SIZE_JUMP, RatePrior, Rows
from gputensor.kernels.random.choice import index_below
from gputensor.kernels.random.count_family.scalar import Prior, log_constant
from gputensor.kernels.random.philox import Stream, uniform
from gputensor.kernels.runtime.gpu.thread_group import add_to, barrier, own, total_of
from gputensor.kernels.runtime.jit import inlined, routine


@inlined
def prior_at(prior: RatePrior, series: int, index: int) -> Prior:
    return prior.shape[series], prior.rate[series], prior.sizes[series, index]


@inlined
def clear(table: ndarray) -> None:
    for row in own(table.shape[0]):
        for column in range(uint64(table.shape[1])):
            table[row, column] = 0
    barrier()


@routine
def tally_cells(rows: Rows, series: int, cells: ndarray, tallies: ndarray) -> None:
    """tallies: [cell, 2], for the number of rows and the sum of their counts."""
    values, outcomes = rows.values[series], rows.outcomes[series]
    clear(tallies)
    for row in own(rows.row_counts[series]):
        cell, value = uint32(cells[row]), values[uint32(outcomes[row])]
        add_to(tallies, (cell, 0), 1)
        add_to(tallies, (cell, 1), value)
    barrier()


@routine
def total_evidence(tallies: ndarray, prior: Prior, terms: ndarray) -> float:
    empty = log_constant(0.0, 0.0, prior)
    for group in own(len(tallies)):
        count, total = tallies[group, 0], tallies[group, 1]
        terms[group] = log_constant(count, total, prior) - empty if count > 0 else 0.0
    return total_of(terms, 0, len(tallies))


@routine
def sample_size(
    tallies: ndarray, prior: RatePrior, series: int, index: int, terms: ndarray, stream: Stream
) -> tuple[int, Stream]:
    jump, stream = index_below(2 * SIZE_JUMP + 1, stream)
    proposal = index + jump - SIZE_JUMP
    if proposal == index or not 0 <= proposal < prior.sizes.shape[1]:
        return index, stream
    gain = prior.log_bases[series, proposal] - prior.log_bases[series, index]
    gain += total_evidence(tallies, prior_at(prior, series, proposal), terms)
    gain -= total_evidence(tallies, prior_at(prior, series, index), terms)
    u, stream = uniform(stream)
    return (proposal if math.log(u) <= gain else index), stream
