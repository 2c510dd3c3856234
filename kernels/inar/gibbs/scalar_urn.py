"""The urn that gives each step of one chain and series its cluster. It is sequential."""

import math
from typing import NamedTuple

from numba import uint32, uint64
from numpy import ndarray

from gputensor.kernels.inar.gibbs.definition import Chain, Prior
from gputensor.kernels.random.choice import categorical, largest
from gputensor.kernels.random.gamma.scalar import log_gamma
from gputensor.kernels.random.limits import MIN_POSITIVE
from gputensor.kernels.random.philox import Stream
from gputensor.kernels.random.special.elementary import exp
from gputensor.kernels.random.special.scalar import lgamma
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.jit import inlined, reordered, routine
from gputensor.kernels.runtime.lanes.arithmetic import where

# First step and stop.
Span = tuple[int, int]
# Small innovations come again and again, so their likelihoods in the first clusters are kept.
KEPT_COUNTS, KEPT_CLUSTERS = 48, 24
# Kept likelihoods that sum to less may have underflowed.
_LEAST_TOTAL = 1e-200


class Scratch(NamedTuple):
    innovations: Array  # [time]
    terms: Array  # [time + 1, or thread]: of a sum, or uniforms
    by_cluster: Array  # [2, cluster + 1]
    matured: Array  # [lag]
    # [KEPT_COUNTS, KEPT_CLUSTERS + 1]: over the most that any rate gives; the last of a new cluster
    likelihoods: Array
    known: Array  # [KEPT_COUNTS]: the clusters for which those are up to date; −1 for no new one


@inlined
def draw_gamma(shape: float, rate: float, stream: Stream) -> tuple[float, Stream]:
    drawn, stream = log_gamma(shape, stream)
    return max(math.exp(drawn) / rate, MIN_POSITIVE), stream


@reordered
def _exponentiate(logs: ndarray, sizes: ndarray, used: int, discount: float, peak: float) -> float:
    total = 0.0
    for position in range(uint64(used)):
        logs[position] = weight = (sizes[position] - discount) * exp(logs[position] - peak)
        total += weight
    return total


@inlined
def _weigh_afresh(
    count: float, opening: float, state: Chain, used: int, discount: float, scratch: Scratch
) -> tuple[float, float]:
    """Set the clusters' weights. Returns their sum, and the likelihood in a new one."""
    log_rates, weights = scratch.by_cluster[0], scratch.by_cluster[1]
    for position in range(uint64(used)):
        logit = count * log_rates[position] - state.rates[position]
        weights[position] = where(state.sizes[position] > 0, logit, -math.inf)
    peak = max(largest(weights, used), opening)
    return _exponentiate(weights, state.sizes, used, discount, peak), exp(opening - peak)


@inlined
def _log_opening(count: float, base: tuple[float, float, float]) -> float:
    constant, shape, decay = base
    return constant + lgamma(count + shape) - count * decay


@inlined
def _weigh_from_kept(
    count: float,
    base: tuple[float, float, float],
    state: Chain,
    used: int,
    discount: float,
    scratch: Scratch,
) -> tuple[float, float]:
    """Likewise."""
    log_rates, weights = scratch.by_cluster[0], scratch.by_cluster[1]
    kept, known = scratch.likelihoods[uint32(count)], scratch.known[uint32(count)]
    if known < used:
        peak = count * math.log(max(count, 1.0)) - count
        if known < 0:
            kept[KEPT_CLUSTERS] = exp(_log_opening(count, base) - peak)
        for position in range(max(known, 0), used):
            kept[position] = exp(count * log_rates[position] - state.rates[position] - peak)
        scratch.known[uint32(count)] = used
    total = 0.0
    for position in range(uint64(used)):
        size = state.sizes[position]
        weights[position] = weight = where(size > 0, (size - discount) * kept[position], 0.0)
        total += weight
    return total, kept[KEPT_CLUSTERS]


@routine
def sample_clusters(
    span: Span, prior: Prior, series: int, state: Chain, used: int, scratch: Scratch, stream: Stream
) -> int:
    """used: the slots up to the last occupied one. Returns what they come to.

    It is for one thread alone, and takes each step's uniform from `scratch.terms`.
    """
    shape, rate, discount = prior.shape[series], prior.rate[series], prior.discount[series]
    log_rates, weights, known = scratch.by_cluster[0], scratch.by_cluster[1], scratch.known
    sizes, rates, clusters, decay = state.sizes, state.rates, 0, math.log1p(rate)
    base = shape * (math.log(rate) - decay) - math.lgamma(shape), shape, decay
    for small in range(KEPT_COUNTS):
        known[small] = -1
    for cluster in range(used):
        log_rates[cluster] = math.log(rates[cluster])
        clusters += sizes[cluster] > 0
    concentration = prior.concentration[series]
    for time in range(uint64(span[0]), uint64(span[1])):
        count, old = scratch.innovations[time], uint32(state.labels[time])
        sizes[old] -= 1
        clusters -= sizes[old] == 0
        total = fresh = 0.0
        if count < KEPT_COUNTS and used <= KEPT_CLUSTERS:
            total, fresh = _weigh_from_kept(count, base, state, used, discount, scratch)
        if total < _LEAST_TOTAL:
            opening = _log_opening(count, base)
            total, fresh = _weigh_afresh(count, opening, state, used, discount, scratch)
        novelty = concentration + clusters * discount if clusters else 1.0
        weights[used] = novelty * fresh
        new = categorical(weights, used + 1, scratch.terms[time] * (total + weights[used]))
        if new == used:
            new = 0
            while sizes[new] > 0:
                new += 1
            rates[new], stream = draw_gamma(count + shape, rate + 1, stream)
            log_rates[new], used, clusters = math.log(rates[new]), max(used, new + 1), clusters + 1
            for small in range(KEPT_COUNTS):
                known[small] = min(known[small], new)
        state.labels[time] = new
        sizes[uint64(new)] += 1
    return used
