"""One sweep of the INAR of one chain and series. `Chain` here holds that pair's arrays alone.

The whole thread group calls each function, unless it says otherwise.
"""

import math
from typing import NamedTuple

from numba import float64, int64, uint32, uint64
from numpy import ndarray

from gputensor.kernels.inar.gibbs import definition
from gputensor.kernels.inar.gibbs.definition import Chain, Prior, Steps
from gputensor.kernels.inar.gibbs.scalar_urn import Scratch, Span, draw_gamma, sample_clusters
from gputensor.kernels.inar.maturation.scalar import log_likelihood, sample_maturation
from gputensor.kernels.inar.truncated_beta.scalar import truncated_beta
from gputensor.kernels.random.choice import fill_uniforms
from gputensor.kernels.random.elementwise.scalar import binomial, normal, poisson
from gputensor.kernels.random.limits import MIN_POSITIVE
from gputensor.kernels.random.philox import (
    Stream,
    beginning_with,
    key_of_part,
    open_stream,
    uniform,
)
from gputensor.kernels.random.rng import Key
from gputensor.kernels.random.special.scalar import lgamma
from gputensor.kernels.runtime.gpu import thread_group as threads
from gputensor.kernels.runtime.jit import inlined, routine


class Draws(NamedTuple):
    """Each part of a sweep has a key of its own, under which each step has a stream."""

    key: Key  # of one sweep of one series
    chain: int


# The parts: these, and then so many for each lag.
SCALARS, GAPS, GAP_RATES, URN, RATES, FIRST_LAG = range(6)
PARTS_OF_A_LAG = 2


@inlined
def stream_of(draws: Draws, part: int) -> Stream:
    """One that is no step's."""
    return open_stream(key_of_part(draws.key, part), draws.chain, -1)


@inlined
def room_for(thinning: ndarray, lag: int) -> float:
    others = 0.0
    for other in range(len(thinning)):
        others += thinning[other] * (other != lag)
    return min(max(1 - others, MIN_POSITIVE), definition.MAX_THINNING)


@routine
def move_gaps(missing: ndarray, span: Span, state: Chain, matured: ndarray, stream: Stream) -> None:
    """For one thread alone."""
    for time in range(span[0], span[1]):
        if not missing[time]:
            continue
        new, stream = poisson(state.rates[state.labels[time]], stream)
        for lag in range(len(matured)):
            earlier = float64(state.counts[time - lag - 1])
            matured[lag], stream = binomial(earlier, state.thinning[lag], stream)
            new += matured[lag]
        old, gain = float64(state.counts[time]), 0.0 if new < 2**31 else -math.inf
        for lag in range(min(len(matured), span[1] - time - 1)):
            fed = state.maturations[time + lag + 1, lag]
            lost = (new - old) * math.log1p(-state.thinning[lag])
            gain += lost + lgamma(old - fed + 1) - lgamma(old + 1)
            gain += lgamma(new + 1) - lgamma(new - fed + 1) if new >= fed else -math.inf
        u, stream = uniform(stream)
        if math.log(u) <= gain:
            state.counts[time] = new
            for lag in range(len(matured)):
                state.maturations[time, lag] = matured[lag]


@routine
def _move_along_ridge(
    span: Span,
    prior: Prior,
    series: int,
    state: Chain,
    lag: int,
    used: int,
    scratch: Scratch,
    stream: Stream,
) -> Stream:
    means, z, terms = scratch.by_cluster[0], scratch.innovations, scratch.terms
    rates, old, back, left = state.rates, state.thinning[lag], uint64(lag + 1), 0.0
    room = room_for(state.thinning, lag)
    for cluster in threads.own(used):
        means[cluster] = 0.0
    threads.barrier()
    for time in threads.own_between(span[0], span[1]):
        threads.add_to(means, state.labels[time], state.counts[time - back])
        left += z[time] + state.maturations[time, lag]
    left = threads.whole_total(left, terms)
    for cluster in threads.own(used):
        means[cluster] /= max(state.sizes[cluster], 1)
    threads.barrier()
    for time in threads.own_between(span[0], span[1]):
        terms[time] = (state.counts[time - back] - means[state.labels[time]]) ** 2
    spread = threads.total_of(terms, span[0], span[1])
    step, stream = normal(stream)
    variance = (left / (span[1] - span[0]) + 1) / (spread + 1)
    step *= min(definition.RIDGE_STEP * math.sqrt(variance), definition.MAX_RIDGE_STEP)
    if not MIN_POSITIVE <= old + step < room:
        return stream
    gain = (prior.thinning[lag] - 1) * math.log1p(step / old)
    for cluster in range(used):
        shift = -step * means[cluster]
        if rates[cluster] + shift < MIN_POSITIVE:
            return stream
        gain += (prior.shape[series] - 1) * math.log1p(shift / rates[cluster])
        gain -= prior.rate[series] * shift
    for time in threads.own_between(span[0], span[1]):
        n, s = float64(state.counts[time - back]), z[time] + state.maturations[time, lag]
        rate, mean = rates[state.labels[time]], means[state.labels[time]]
        new = log_likelihood(n, s, old + step, rate - step * mean)
        terms[time] = new - log_likelihood(n, s, old, rate)
    u, stream = uniform(stream)
    if math.log(u) <= gain + threads.total_of(terms, span[0], span[1]):
        if threads.is_leader():
            state.thinning[lag] = old + step
        for cluster in threads.own(used):
            rates[cluster] -= step * means[cluster]
    return stream


@routine
def sample_maturations(
    span: Span, state: Chain, lag: int, z: ndarray, uniforms: ndarray, draws: Draws
) -> None:
    """Most steps need one uniform, so those are drawn together."""
    key = key_of_part(draws.key, FIRST_LAG + PARTS_OF_A_LAG * lag)
    fill_uniforms(uniforms[span[0] :], span[1] - span[0], open_stream(key, draws.chain, -1))
    odds = state.thinning[lag] / (1 - state.thinning[lag])
    for time in threads.own_between(span[0], span[1]):
        n, s = float64(state.counts[time - uint64(lag + 1)]), z[time] + state.maturations[time, lag]
        step = time - uint64(span[0])  # padding must not change the draws
        stream = beginning_with(uniforms[time], open_stream(key, draws.chain, step))
        m, _ = sample_maturation(n, s, odds / state.rates[uint32(state.labels[time])], stream)
        state.maturations[time, lag], z[time] = m, s - m
    threads.barrier()


@routine
def sample_thinning(
    span: Span, prior: Prior, state: Chain, lag: int, terms: ndarray, stream: Stream
) -> Stream:
    matured = trials = 0
    room = room_for(state.thinning, lag)
    for time in threads.own_between(span[0], span[1]):
        matured += state.maturations[time, lag]
        trials += state.counts[time - uint64(lag + 1)]
    a = prior.thinning[lag] + threads.whole_total(matured, terms)
    b = 1 + threads.whole_total(trials - matured, terms)
    drawn, stream = truncated_beta(a, b, room, stream)
    if threads.is_leader():
        state.thinning[lag] = max(drawn, MIN_POSITIVE)
    threads.barrier()
    return stream


@inlined
def _move_to_front(sizes: ndarray, used: int, totals: ndarray, positions: ndarray) -> int:
    """The clusters, so that the urn's work follows their number, which it returns."""
    clusters = 0
    for position in range(used):
        size, sizes[position], totals[position] = sizes[position], 0, 0.0
        if size > 0:
            positions[position], sizes[clusters] = clusters, size
            clusters += 1
    return clusters


@routine
def _sample_clusters_and_rates(
    span: Span, prior: Prior, series: int, state: Chain, used: int, scratch: Scratch, draws: Draws
) -> None:
    totals, positions, clusters = scratch.by_cluster[0], scratch.by_cluster[1], 0
    if len(state.sizes) > 1:
        stream = open_stream(draws.key, draws.chain, 0)
        fill_uniforms(scratch.terms[span[0] :], span[1] - span[0], stream)
        if threads.is_leader():
            used = sample_clusters(span, prior, series, state, used, scratch, stream_of(draws, URN))
    if threads.is_leader():
        clusters = _move_to_front(state.sizes, used, totals, positions)
    threads.barrier()
    clusters = int64(threads.whole_total(clusters, scratch.terms))
    key = key_of_part(draws.key, RATES)
    for time in threads.own_between(span[0], span[1]):
        state.labels[time] = label = uint32(positions[uint32(state.labels[time])])
        threads.add_to(totals, label, scratch.innovations[time])
    threads.barrier()
    for cluster in threads.own(clusters):
        shape = prior.shape[series] + totals[cluster]
        rate = prior.rate[series] + state.sizes[cluster]
        state.rates[cluster], _ = draw_gamma(shape, rate, open_stream(key, draws.chain, cluster))
    threads.barrier()


@inlined
def find_innovations(span: Span, state: Chain, z: ndarray) -> None:
    threads.barrier()
    for time in threads.own_between(span[0], span[1]):
        z[time] = state.counts[time]
        for lag in range(uint64(len(state.thinning))):
            z[time] -= state.maturations[time, lag]


@inlined
def sweep_inar(
    steps: Steps, prior: Prior, series: int, state: Chain, scratch: Scratch, draws: Draws
) -> None:
    span, order, used = (steps.first[series], steps.stop[series]), len(state.thinning), int64(1)
    for position in range(len(state.sizes)):
        used = max(used, (position + 1) * (state.sizes[position] > 0))
    if steps.any_missing and threads.is_leader():
        move_gaps(steps.missing[series], span, state, scratch.matured, stream_of(draws, GAPS))
    find_innovations(span, state, scratch.innovations)
    stream = stream_of(draws, SCALARS)
    for index in range(order):
        u, stream = uniform(stream)
        if u <= steps.ridge_chance[series]:
            stream = _move_along_ridge(span, prior, series, state, index, used, scratch, stream)
        sample_maturations(span, state, index, scratch.innovations, scratch.terms, draws)
    for index in range(order):
        stream = sample_thinning(span, prior, state, index, scratch.terms, stream)
    _sample_clusters_and_rates(span, prior, series, state, used, scratch, draws)
