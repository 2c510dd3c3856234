"""The distribution of a maturation, for one step at a time."""

import math

from gputensor.kernels.inar.maturation.definition import POINTS_PER_DEVIATION
from gputensor.kernels.random.elementwise.scalar import floor
from gputensor.kernels.random.philox import Stream, uniform
from gputensor.kernels.random.special.elementary import exp
from gputensor.kernels.random.special.scalar import lgamma, stirling
from gputensor.kernels.runtime.jit import inlined, reordered, scalar
from gputensor.kernels.runtime.lanes.hints import widest_vectors

# Within these, walking up the weights from zero is quickest, and cannot overflow.
_WALK_UP_TO, _WALK_FIRST_RATIO = 40, 1e7
_NEGLIGIBLE = 1e-17
# The points span ten deviations on either side. From this deviation on, the ends lie beyond them.
_POINTS, _WIDE = 20 * POINTS_PER_DEVIATION, 12.0


@inlined
def _ratio(m: float, n: float, s: float, odds: float) -> float:
    """The weight of m + 1 over that of m."""
    return odds * (n - m) * (s - m) / (m + 1)


@scalar
def _log_weight(m: float, n: float, s: float, log_odds: float) -> float:
    if not 0 <= m <= min(n, s):
        return -math.inf
    return m * log_odds - lgamma(m + 1) - lgamma(n - m + 1) - lgamma(s - m + 1)


@scalar
def _mode_and_deviation(n: float, s: float, odds: float) -> tuple[float, float]:
    root = math.sqrt((odds * (n - s)) ** 2 + 2 * odds * (n + s + 2) + 1)
    turn = 2 * (odds * n * s - 1) / (odds * (n + s) + 1 + root)
    mode = min(max(-floor(-turn), 0.0), n, s)
    return mode, 1 / math.sqrt(1 / (mode + 1) + 1 / (n - mode + 1) + 1 / (s - mode + 1))


@inlined
def _can_walk(n: float, s: float, odds: float) -> bool:
    return min(n, s) <= _WALK_UP_TO and odds * n * s <= _WALK_FIRST_RATIO


@inlined
def _walk(n: float, s: float, odds: float) -> float:
    """The sum of the weights, over that of zero."""
    m, weight, total, top = 0.0, 1.0, 1.0, min(n, s)
    while m < top and weight > _NEGLIGIBLE * total:
        weight *= _ratio(m, n, s, odds)
        m, total = m + 1, total + weight
    return total


@inlined
def _smooth_log_weight(m: float, n: float, s: float, log_odds: float) -> float:
    """As `_log_weight`, for any m that is far from the ends."""
    return m * log_odds - stirling(m + 1) - stirling(n - m + 1) - stirling(s - m + 1)


@reordered
def _sum_at_points(
    mode: float, stride: float, n: float, s: float, log_odds: float, peak: float
) -> float:
    widest_vectors()
    total = 0.0
    for point in range(_POINTS):
        m = mode + (point - (_POINTS - 1) / 2) * stride
        total += exp(_smooth_log_weight(m, n, s, log_odds) - peak)
    return total * stride


@scalar
def _log_sum_from_mode(n: float, s: float, odds: float) -> float:
    """The log of the same sum. A wide one is an integral, which a few points give."""
    (mode, deviation), log_odds = _mode_and_deviation(n, s, odds), math.log(odds)
    peak = _log_weight(mode, n, s, log_odds)
    if deviation >= _WIDE:
        total = _sum_at_points(mode, deviation / POINTS_PER_DEVIATION, n, s, log_odds, peak)
    else:
        m, weight, total = mode, 1.0, 1.0
        while weight > _NEGLIGIBLE:
            weight *= _ratio(m, n, s, odds)
            m, total = m + 1, total + weight
        m, weight = mode, 1.0
        while weight > _NEGLIGIBLE:
            weight *= m / (odds * (n - m + 1) * (s - m + 1))
            m, total = m - 1, total + weight
    return peak + math.log(total) + lgamma(n + 1) + lgamma(s + 1)


@scalar
def log_likelihood(n: float, s: float, thinning: float, rate: float) -> float:
    odds = thinning / ((1 - thinning) * rate)
    total = math.log(_walk(n, s, odds)) if _can_walk(n, s, odds) else _log_sum_from_mode(n, s, odds)
    return total + n * math.log1p(-thinning) + s * math.log(rate) - rate


@scalar
def _by_rejection(n: float, s: float, odds: float, stream: Stream) -> tuple[float, Stream]:
    (mode, deviation), log_odds = _mode_and_deviation(n, s, odds), math.log(odds)
    reach, peak = max(floor(deviation + 0.5), 1.0), _log_weight(mode, n, s, log_odds)
    left, right = max(mode - reach, -1.0), min(mode + reach, min(n, s) + 1)
    heights = _log_weight(left, n, s, log_odds) - peak, _log_weight(right, n, s, log_odds) - peak
    ratios = 1 / _ratio(left - 1, n, s, odds), _ratio(right, n, s, odds)
    before = math.exp(heights[0]) / (1 - ratios[0]) if left >= 0 else 0.0
    after = math.exp(heights[1]) / (1 - ratios[1]) if right <= min(n, s) else 0.0
    flat = right - left - 1
    while True:
        u, stream = uniform(stream)
        v, stream = uniform(stream)
        position = u * (before + flat + after) - before
        proposal, envelope = left + 1 + floor(position), peak
        if not 0 <= position < flat:
            side = 0 if position < 0 else 1
            u, stream = uniform(stream)
            steps = floor(math.log(u) / math.log(ratios[side])) if ratios[side] > 0 else 0.0
            proposal = right + steps if side else left - steps
            envelope += heights[side] + (steps * math.log(ratios[side]) if steps > 0 else 0.0)
        if math.log(v) <= _log_weight(proposal, n, s, log_odds) - envelope:
            return proposal, stream


@inlined
def sample_maturation(n: float, s: float, odds: float, stream: Stream) -> tuple[float, Stream]:
    if not _can_walk(n, s, odds):
        return _by_rejection(n, s, odds, stream)
    u, stream = uniform(stream)
    m, weight, target, top = 0.0, 1.0, u * _walk(n, s, odds) - 1, min(n, s)
    while m < top and target > 0:
        weight *= _ratio(m, n, s, odds)
        m, target = m + 1, target - weight
    return m, stream
