"""One sweep of one chain and series. `DispersedChain` here holds that pair's arrays alone."""

import math

from numba import float64, uint64
from numpy import ndarray

from gputensor.kernels.inar.dispersed.definition import MAX_LOG_STEP, TIGHT, DispersedChain
from gputensor.kernels.inar.gibbs import scalar as gibbs
from gputensor.kernels.inar.gibbs.definition import MAX_RIDGE_STEP, RIDGE_STEP, Chain, Prior, Steps
from gputensor.kernels.inar.gibbs.scalar import Draws, room_for, stream_of
from gputensor.kernels.inar.gibbs.scalar_urn import Span, draw_gamma
from gputensor.kernels.inar.maturation.scalar import log_likelihood
from gputensor.kernels.random.count_family.definition import MAX_DISPERSION
from gputensor.kernels.random.elementwise.scalar import floor, normal
from gputensor.kernels.random.limits import MIN_POSITIVE
from gputensor.kernels.random.philox import Stream, key_of_part, open_stream, uniform
from gputensor.kernels.random.special.scalar import lgamma
from gputensor.kernels.runtime.gpu import thread_group as threads
from gputensor.kernels.runtime.jit import inlined, routine

# Steps on ln λ need only sums, so a sweep makes several.
_RATE_STEPS = 4


@inlined
def _log_step(shortest: float, longest: float, stream: Stream) -> tuple[float, Stream]:
    u, stream = uniform(stream)
    length = shortest * math.exp(math.log(longest / shortest) * abs(2 * u - 1))
    return (length if u > 0.5 else -length), stream


@inlined
def _log_odds(total: float, count: float, rate: float, size: float) -> float:
    """The terms of the innovations' log likelihood that hold λ."""
    return -total * math.log1p(size / rate) - count * size * math.log1p(rate / size)


@routine
def _move_along_ridge(
    span: Span,
    prior: Prior,
    series: int,
    state: DispersedChain,
    rates: ndarray,
    lag: int,
    z: ndarray,
    terms: ndarray,
    stream: Stream,
) -> Stream:
    count, old = float64(span[1] - span[0]), state.thinning[lag]
    back, trials, left = uint64(lag + 1), 0.0, 0.0
    for time in threads.own_between(span[0], span[1]):
        trials += state.counts[time - back]
        left += z[time] + state.maturations[time, lag]
    mean, left = threads.whole_total(trials, terms) / count, threads.whole_total(left, terms)
    for time in threads.own_between(span[0], span[1]):
        terms[time] = (state.counts[time - back] - mean) ** 2
    spread = threads.total_of(terms, span[0], span[1])
    step, stream = normal(stream)
    step *= min(RIDGE_STEP * math.sqrt((left / count + 1) / (spread + 1)), MAX_RIDGE_STEP)
    new, rate = old + step, state.rates[0] - step * mean
    if not (MIN_POSITIVE <= new < room_for(state.thinning, lag) and rate >= MIN_POSITIVE):
        return stream
    factor = rate / state.rates[0]
    gain = (prior.thinning[lag] - 1) * math.log(new / old) + prior.rate[series] * step * mean
    gain += (prior.shape[series] - 1) * math.log(factor)
    for time in threads.own_between(span[0], span[1]):
        n, s = float64(state.counts[time - back]), z[time] + state.maturations[time, lag]
        moved = log_likelihood(n, s, new, factor * rates[time])
        terms[time] = moved - log_likelihood(n, s, old, rates[time])
    u, stream = uniform(stream)
    if math.log(u) <= gain + threads.total_of(terms, span[0], span[1]):
        if threads.is_leader():
            state.thinning[lag], state.rates[0] = new, rate
        for time in threads.own_between(span[0], span[1]):
            rates[time] *= factor
    return stream


@inlined
def _shift(trials: float, left: float, step: float, middle: float) -> float:
    loose = left >= trials * middle + TIGHT * math.sqrt(trials * middle * (1 - middle))
    return math.copysign(floor(abs(step) * trials + 0.5), step) if loose else 0.0


@routine
def _shift_along_ridge(
    span: Span,
    prior: Prior,
    series: int,
    state: DispersedChain,
    lag: int,
    z: ndarray,
    terms: ndarray,
    stream: Stream,
) -> Stream:
    back, before = uint64(lag + 1), state.rates[0]
    trials = total = matured = moved = 0.0
    for time in threads.own_between(span[0], span[1]):
        trials += state.counts[time - back]
    trials = threads.whole_total(trials, terms)
    step, stream = _log_step(0.1 / math.sqrt(trials + 1), MAX_RIDGE_STEP, stream)
    old, count, size = state.thinning[lag], float64(span[1] - span[0]), 1 / state.dispersion[0]
    new, middle, rate = old + step, old + step / 2, state.rates[0] - step * trials / count
    if not (MIN_POSITIVE <= new < room_for(state.thinning, lag) and rate >= MIN_POSITIVE):
        return stream
    for time in threads.own_between(span[0], span[1]):
        n, m = float64(state.counts[time - back]), float64(state.maturations[time, lag])
        shift, gain = _shift(n, z[time] + m, step, middle), 0.0
        total, matured, moved = total + z[time], matured + m, moved + shift
        if not -m <= shift <= min(n - m, z[time]):
            gain = -math.inf
        elif shift != 0:
            gain += lgamma(m + 1) - lgamma(m + shift + 1)
            gain += lgamma(n - m + 1) - lgamma(n - m - shift + 1)
            gain += lgamma(z[time] + 1) - lgamma(z[time] - shift + 1)
            gain += lgamma(z[time] - shift + size) - lgamma(z[time] + size)
        terms[time] = gain
    gain, total = threads.total_of(terms, span[0], span[1]), threads.whole_total(total, terms)
    matured, moved = threads.whole_total(matured, terms), threads.whole_total(moved, terms)
    gain += (prior.thinning[lag] - 1 + matured) * math.log(new / old) + moved * math.log(new)
    gain += (trials - matured - moved) * math.log1p(-new) - (trials - matured) * math.log1p(-old)
    gain += _log_odds(total - moved, count, rate, size) - _log_odds(total, count, before, size)
    gain += (prior.shape[series] - 1) * math.log(rate / before)
    gain -= prior.rate[series] * (rate - before)
    u, stream = uniform(stream)
    if math.log(u) <= gain:
        if threads.is_leader():
            state.thinning[lag], state.rates[0] = new, rate
        for time in threads.own_between(span[0], span[1]):
            left = z[time] + state.maturations[time, lag]
            shift = _shift(float64(state.counts[time - back]), left, step, middle)
            state.maturations[time, lag] += shift
            z[time] -= shift
        threads.barrier()
    return stream


@routine
def _move_mean_and_dispersion(
    span: Span,
    prior: Prior,
    series: int,
    least: float,
    state: DispersedChain,
    z: ndarray,
    terms: ndarray,
    stream: Stream,
) -> None:
    total, count = 0.0, float64(span[1] - span[0])
    for time in threads.own_between(span[0], span[1]):
        total += z[time]
    rate, size = state.rates[0], 1 / state.dispersion[0]
    total = threads.whole_total(total, terms)
    for _ in range(_RATE_STEPS):
        step, stream = _log_step(1 / math.sqrt(total + 1), MAX_LOG_STEP, stream)
        new = rate * math.exp(step)
        gain = _log_odds(total, count, new, size) - _log_odds(total, count, rate, size)
        gain += prior.shape[series] * step - prior.rate[series] * (new - rate)
        u, stream = uniform(stream)
        rate = new if math.log(u) <= gain and new >= MIN_POSITIVE else rate
    if threads.is_leader():
        state.rates[0] = rate
    step, stream = _log_step(1 / math.sqrt(count + 1), MAX_LOG_STEP, stream)
    dispersion = state.dispersion[0] * math.exp(step)
    if not least <= dispersion <= MAX_DISPERSION:
        return
    new = 1 / dispersion
    gain, empty = _log_odds(total, count, rate, new), lgamma(new) - lgamma(size)
    gain -= _log_odds(total, count, rate, size)
    for time in threads.own_between(span[0], span[1]):
        terms[time] = lgamma(z[time] + new) - lgamma(z[time] + size) - empty if z[time] > 0 else 0.0
    gain += threads.total_of(terms, span[0], span[1])
    if math.log(uniform(stream)[0]) <= gain and threads.is_leader():
        state.dispersion[0] = dispersion


@inlined
def sweep_dispersed(
    steps: Steps,
    prior: Prior,
    least: float,
    series: int,
    state: DispersedChain,
    plain: Chain,
    z: ndarray,
    terms: ndarray,
    matured: ndarray,
    draws: Draws,
) -> None:
    """plain: the same counts, maturations and α, with a cluster for each step."""
    span, size = (steps.first[series], steps.stop[series]), 1 / state.dispersion[0]
    rates = plain.rates
    if steps.any_missing and threads.is_leader():
        stream = stream_of(draws, gibbs.GAP_RATES)
        for gap in range(span[0], span[1]):
            if steps.missing[series, gap]:
                rates[gap], stream = draw_gamma(size, size / state.rates[0], stream)
        gibbs.move_gaps(steps.missing[series], span, plain, matured, stream_of(draws, gibbs.GAPS))
    gibbs.find_innovations(span, plain, z)
    stream = stream_of(draws, gibbs.SCALARS)
    for lag in range(len(state.thinning)):
        u, stream = uniform(stream)
        if u <= steps.ridge_chance[series]:
            stream = _shift_along_ridge(span, prior, series, state, lag, z, terms, stream)
        key = key_of_part(draws.key, gibbs.FIRST_LAG + gibbs.PARTS_OF_A_LAG * lag + 1)
        rate = state.rates[0]
        for time in threads.own_between(span[0], span[1]):
            own_stream = open_stream(key, draws.chain, time - uint64(span[0]))
            rates[time], _ = draw_gamma(size + z[time], size / rate + 1, own_stream)
        u, stream = uniform(stream)
        if u <= steps.ridge_chance[series]:
            stream = _move_along_ridge(span, prior, series, state, rates, lag, z, terms, stream)
        gibbs.sample_maturations(span, plain, lag, z, terms, draws)
    for lag in range(len(state.thinning)):
        stream = gibbs.sample_thinning(span, prior, plain, lag, terms, stream)
    _move_mean_and_dispersion(span, prior, series, least, state, z, terms, stream)
    threads.barrier()
