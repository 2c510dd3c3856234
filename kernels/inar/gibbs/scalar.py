"""One sweep of the INAR of one chain and series. `Chain` here holds that pair's arrays alone."""

import math

from numba import float64, int64, uint32, uint64
from numpy import ndarray

from gputensor.kernels.inar.gibbs.definition import (
    MAX_RIDGE_STEP,
    MAX_THINNING,
    RIDGE_STEP,
    Chain,
    Prior,
    Steps,
)
from gputensor.kernels.inar.gibbs.scalar_urn import Scratch, Span, draw_gamma, sample_clusters
from gputensor.kernels.inar.maturation.scalar import log_likelihood, sample_maturation
from gputensor.kernels.inar.truncated_beta.scalar import truncated_beta
from gputensor.kernels.random.elementwise.scalar import binomial, normal, poisson
from gputensor.kernels.random.limits import MIN_POSITIVE
from gputensor.kernels.random.philox import Stream, uniform
from gputensor.kernels.random.special.scalar import lgamma
from gputensor.kernels.runtime.jit import inlined, routine


@inlined
def room_for(thinning: ndarray, lag: int) -> float:
    others = 0.0
    for other in range(len(thinning)):
        others += thinning[other] * (other != lag)
    return min(max(1 - others, MIN_POSITIVE), MAX_THINNING)


@routine
def move_gaps(
    missing: ndarray, span: Span, state: Chain, matured: ndarray, stream: Stream
) -> Stream:
    for time in range(span[0], span[1]):
        if not missing[time]:
            continue
        new, stream = poisson(state.rates[state.labels[time]], stream)
        for lag in range(len(matured)):
            matured[lag], stream = binomial(
                float64(state.counts[time - lag - 1]), state.thinning[lag], stream
            )
            new += matured[lag]
        old, gain = float64(state.counts[time]), 0.0 if new < 2**31 else -math.inf
        for lag in range(min(len(matured), span[1] - time - 1)):
            fed = state.maturations[time + lag + 1, lag]
            gain += (
                (new - old) * math.log1p(-state.thinning[lag])
                + lgamma(old - fed + 1)
                - lgamma(old + 1)
            )
            gain += lgamma(new + 1) - lgamma(new - fed + 1) if new >= fed else -math.inf
        u, stream = uniform(stream)
        if math.log(u) <= gain:
            state.counts[time] = new
            for lag in range(len(matured)):
                state.maturations[time, lag] = matured[lag]
    return stream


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
    means = scratch.by_cluster[0]
    z = scratch.innovations
    rates = state.rates
    old = state.thinning[lag]
    for cluster in range(used):
        means[cluster] = 0.0
    left = spread = 0.0
    for time in range(span[0], span[1]):
        means[state.labels[time]] += state.counts[time - lag - 1] / state.sizes[state.labels[time]]
        left += z[time] + state.maturations[time, lag]
    for time in range(span[0], span[1]):
        spread += (state.counts[time - lag - 1] - means[state.labels[time]]) ** 2
    step, stream = normal(stream)
    step *= min(
        RIDGE_STEP * math.sqrt((left / (span[1] - span[0]) + 1) / (spread + 1)), MAX_RIDGE_STEP
    )
    if not MIN_POSITIVE <= old + step < room_for(state.thinning, lag):
        return stream
    gain = (prior.thinning[lag] - 1) * math.log1p(step / old)
    for cluster in range(used):
        shift = -step * means[cluster]
        if rates[cluster] + shift < MIN_POSITIVE:
            return stream
        gain += (prior.shape[series] - 1) * math.log1p(shift / rates[cluster]) - prior.rate[
            series
        ] * shift
    for time in range(span[0], span[1]):
        n, s = float64(state.counts[time - lag - 1]), z[time] + state.maturations[time, lag]
        rate, mean = rates[state.labels[time]], means[state.labels[time]]
        gain += log_likelihood(n, s, old + step, rate - step * mean) - log_likelihood(
            n, s, old, rate
        )
    u, stream = uniform(stream)
    if math.log(u) <= gain:
        state.thinning[lag] = old + step
        for cluster in range(used):
            rates[cluster] -= step * means[cluster]
    return stream


@routine
def sample_maturations(span: Span, state: Chain, lag: int, z: ndarray, stream: Stream) -> Stream:
    odds = state.thinning[lag] / (1 - state.thinning[lag])
    for time in range(uint64(span[0]), uint64(span[1])):
        n, s = float64(state.counts[time - uint64(lag + 1)]), z[time] + state.maturations[time, lag]
        m, stream = sample_maturation(n, s, odds / state.rates[uint32(state.labels[time])], stream)
        state.maturations[time, lag], z[time] = m, s - m
    return stream


@routine
def sample_thinning(span: Span, prior: Prior, state: Chain, lag: int, stream: Stream) -> Stream:
    matured = trials = 0
    for time in range(uint64(span[0]), uint64(span[1])):
        matured += state.maturations[time, lag]
        trials += state.counts[time - uint64(lag + 1)]
    a, b = prior.thinning[lag] + matured, 1.0 + trials - matured
    drawn, stream = truncated_beta(a, b, room_for(state.thinning, lag), stream)
    state.thinning[lag] = max(drawn, MIN_POSITIVE)
    return stream


@routine
def _sample_rates(
    span: Span, prior: Prior, series: int, state: Chain, used: int, scratch: Scratch, stream: Stream
) -> None:
    """It also moves the clusters to the front, so that the urn's work follows their number."""
    totals, places, clusters = scratch.by_cluster[0], scratch.by_cluster[1], 0
    for place in range(used):
        size, state.sizes[place], totals[place] = state.sizes[place], 0, 0.0
        if size > 0:
            places[place], state.sizes[clusters] = clusters, size
            clusters += 1
    for time in range(uint64(span[0]), uint64(span[1])):
        state.labels[time] = label = uint32(places[uint32(state.labels[time])])
        totals[label] += scratch.innovations[time]
    for cluster in range(clusters):
        shape = prior.shape[series] + totals[cluster]
        rate = prior.rate[series] + state.sizes[cluster]
        state.rates[cluster], stream = draw_gamma(shape, rate, stream)


@inlined
def find_innovations(span: Span, state: Chain, z: ndarray) -> None:
    for time in range(uint64(span[0]), uint64(span[1])):
        z[time] = state.counts[time]
        for lag in range(uint64(len(state.thinning))):
            z[time] -= state.maturations[time, lag]


@inlined
def sweep_inar(
    steps: Steps, prior: Prior, series: int, state: Chain, scratch: Scratch, stream: Stream
) -> None:
    span, order, used = (steps.first[series], steps.stop[series]), len(state.thinning), int64(1)
    for place in range(len(state.sizes)):
        used = max(used, (place + 1) * (state.sizes[place] > 0))
    if steps.any_missing:
        stream = move_gaps(steps.missing[series], span, state, scratch.matured, stream)
    find_innovations(span, state, scratch.innovations)
    for index in range(order):
        u, stream = uniform(stream)
        if u <= steps.ridge_chance[series]:
            stream = _move_along_ridge(span, prior, series, state, index, used, scratch, stream)
        stream = sample_maturations(span, state, index, scratch.innovations, stream)
    for index in range(order):
        stream = sample_thinning(span, prior, state, index, stream)
    if len(state.sizes) > 1:
        used, stream = sample_clusters(span, prior, series, state, used, scratch, stream)
    _sample_rates(span, prior, series, state, used, scratch, stream)
