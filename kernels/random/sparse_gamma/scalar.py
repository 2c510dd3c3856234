"""One draw. An element with no count makes its first attempt from half a block.

That gives the proposal its 52 bits, and the test its leading 12. Those accept nine attempts in ten
at a prior of 0.1. The others are judged in full, and the rejected go on as any gamma draw does.
"""

import math

from numba import uint64

from gputensor.kernels.random.gamma.scalar import envelope_mass, judge_below_one, log_gamma
from gputensor.kernels.random.philox import (
    Block,
    Stream,
    later_element,
    to_unit,
    uniform_pair,
    words_of,
)
from gputensor.kernels.random.special.elementary import as_float, exp, log
from gputensor.kernels.runtime.jit import inlined
from gputensor.kernels.runtime.lanes.arithmetic import fma, where
from gputensor.kernels.runtime.lanes.kinds import WIDTH, Value

# Elements so far apart share a block, which so serves two vectors of neighbours.
APART, _LEVELS = WIDTH, 2**12


@inlined
def shared_block(first: Stream, element: Value) -> Block:
    """first: the stream of an element that is a multiple of 2 × APART, from which this counts."""
    return words_of(later_element(first, element & ~APART), -1)


@inlined
def half_draws(high: Value, low: Value) -> tuple[Value, Value]:
    """The proposal's uniform, and the leading bits of the test's."""
    return to_unit(high, low), as_float(low & uint64(_LEVELS - 1))


@inlined
def quick_attempt(prior: float, u: Value, leading: Value) -> Value:
    """NaN unless it is accepted under a lower bound of exp(−x)."""
    power = u * envelope_mass(prior)
    x = exp(log(min(power, 1.0)) * (1 / prior))
    bound = fma(fma(fma(-1 / 6, x, 0.5), x, -1.0), x, 1.0)
    return where((power < 1) & (leading + 1 <= _LEVELS * bound), x, math.nan)


@inlined
def _draws_of(first: Stream, element: Value) -> tuple[Value, Value]:
    a, b, c, d = shared_block(first, element)
    early, late, is_late = half_draws(a, b), half_draws(c, d), element & APART > 0
    return where(is_late, late[0], early[0]), where(is_late, late[1], early[1])


@inlined
def full_attempt(prior: float, first: Stream, element: Value) -> Value:
    """The same attempt, with the rest of its test's uniform. NaN if it is rejected."""
    u, leading = _draws_of(first, element)
    rest, _ = uniform_pair(later_element(first, element), -2)
    # Rounding could lift the sum to 1, whose log would be 0.
    return exp(judge_below_one(prior, u, min((leading + rest) / _LEVELS, 1 - 2.0**-53)))


@inlined
def is_counted(count: Value) -> Value:
    return (count >= 1) & (count < math.inf)


@inlined
def sparse_gamma(count: float, prior: float, first: Stream, element: int) -> float:
    """NaN for what is not a count."""
    if count == 0:
        value = quick_attempt(prior, *_draws_of(first, element))
        if math.isnan(value):
            value = full_attempt(prior, first, element)
        if not math.isnan(value):
            return value
    elif not is_counted(count):
        return math.nan
    return exp(log_gamma(prior + count, later_element(first, element))[0])
