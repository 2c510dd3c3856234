"""What an observation does in each family: it moves the mean by RF × shift, and takes
RFF′R × shrink off the covariance.

A function that writes to the row changes only the lanes that are `chosen`.
"""

import math
from typing import NamedTuple

from gputensor.kernels.dglm.step import definition as rules
from gputensor.kernels.dglm.step import row as layout
from gputensor.kernels.dglm.step.row import DOF, MEAN, NOISE_VARIANCE, SEEN, Offsets, entry
from gputensor.kernels.dglm.types import NORMAL, Array, Predictive
from gputensor.kernels.random.special.elementary import exp_or_infinity, log, log1p
from gputensor.kernels.random.special.scalar import gap_and_trigamma, softplus
from gputensor.kernels.runtime.jit import inlined
from gputensor.kernels.runtime.lanes.arithmetic import some, where
from gputensor.kernels.runtime.lanes.kinds import Value


class Gains(NamedTuple):
    shift: Value
    shrink: Value
    surprise: Value


@inlined
def place_prior(family: int, row: Array, predictive: Predictive, y: Value, chosen: Value) -> None:
    count = row[SEEN]
    if family == NORMAL:
        error, old = y - predictive.mean, row[NOISE_VARIANCE]
        row[MEAN] += where(chosen, error / count, 0.0)
        later = (count - 2) / (count - 1) * old + error * error / count
        noise = where(count == 1, max(0.01 * y * y, 0.01), later)
        row[NOISE_VARIANCE] = where(chosen, max(noise, rules.MIN_NOISE_VARIANCE), old)
        return
    total = row[layout.WINDOW_TOTAL] + where(chosen, y, 0.0)
    largest = where(chosen, max(row[layout.WINDOW_LARGEST], y), row[layout.WINDOW_LARGEST])
    row[layout.WINDOW_TOTAL], row[layout.WINDOW_LARGEST] = total, largest
    rest = (total - largest + 0.5) / (count - 1)
    stands_out = (count > 1) & (largest > row[layout.OUTLIER_LIMIT] * (1 + rest))
    rate = where(stands_out, rest, (total + 0.5) / count)
    row[MEAN] += where(chosen, log(rate) - predictive.second, 0.0)


@inlined
def bernoulli_gains(predictive: Predictive, y: Value, forgetting: Value) -> Gains:
    alpha, beta = predictive.first, predictive.second
    shift = 1 / (where(y > 0, alpha, -beta) * predictive.variance)
    surprise = where(y > 0, alpha, beta) < forgetting * (alpha + beta)
    return Gains(shift, shift * shift, surprise)


@inlined
def poisson_gains(
    predictive: Predictive, y: Value, outlier_limit: Value, forgetting: Value
) -> Gains:
    shape, rate = predictive.first, exp_or_infinity(predictive.second)
    limit = outlier_limit * (1 + rate + math.sqrt(rate + rate * rate / shape))
    surprise = (y > limit) | (rate < forgetting * y)
    y = min(y, limit)
    gap, trigamma = gap_and_trigamma(shape + y)
    low = rate < shape
    change = gap - (predictive.mean - predictive.second)
    change += log1p(where(low, y - rate, y) / where(low, shape + rate, shape))
    if some(~low):
        change -= where(low, 0.0, softplus(predictive.second - log(shape)))
    precision = 1 / predictive.variance
    kept = min(max(trigamma / predictive.variance, rules.MIN_VARIANCE_KEPT), 1.0)
    return Gains(change * precision, (1 - kept) * precision, surprise)


@inlined
def learn_dispersion(row: Array, predictive: Predictive, y: Value, chosen: Value) -> None:
    inverse, old = exp_or_infinity(-predictive.second), row[NOISE_VARIANCE] - 1
    spread, error = inverse + 1 / predictive.first, y * inverse - 1
    precision = 1 / spread
    surplus = min(error * error * precision, rules.MAX_SQUARED_ERROR) - 1
    discount = min(row[SEEN] / (row[SEEN] + rules.EARLY_FORGETTING), rules.DISPERSION_DISCOUNT)
    information = discount * row[DOF] + precision * precision
    change, least = surplus * precision / information, -0.5 * spread
    new = min(max(old + max(change, least), -math.sqrt(2 / information)), rules.MAX_DISPERSION)
    ratio = where(change > least, spread / (spread + max(new, 0.0) - max(old, 0.0)), 1.0)
    row[NOISE_VARIANCE] = where(chosen, 1 + new, row[NOISE_VARIANCE])
    row[DOF] = where(chosen, information * (ratio * ratio), row[DOF])


@inlined
def inflate_seasons(
    row: Array, at: Offsets, first: int, predictive: Predictive, old: Value, chosen: Value
) -> None:
    """first: the state after the regressors. old: the dispersion before this observation."""
    turns = (row[SEEN] - 1) / at.states
    young = chosen & (turns < rules.INFLATING_TURNS)
    if not some(young):
        return
    new = max(row[NOISE_VARIANCE] - 1, 0.0)
    usual = rules.FIRST_DISPERSION + rules.NOISE_WEIGHT * exp_or_infinity(-predictive.second)
    early = young & (turns < rules.WIDENING_TURNS)
    ratio = where(early, 1 + max(new - old, 0.0) / (usual + old), 1.0)
    age, widening = 1 + turns / 2, math.sqrt(ratio)
    variance = rules.SIZE_VARIANCE * new / (new + rules.FIRST_DISPERSION) / (age * age) / at.states
    variance = where(young, variance, 0.0)
    for i in range(first, at.states):
        for j in range(first):
            row[entry(at, i, j)] *= widening
        for j in range(first, i + 1):
            added = variance * row[MEAN + i] * row[MEAN + j]
            row[entry(at, i, j)] = row[entry(at, i, j)] * ratio + added


@inlined
def normal_gains(
    identified: int, row: Array, predictive: Predictive, y: Value, chosen: Value
) -> Gains:
    """It also updates the noise."""
    noise, dof = row[NOISE_VARIANCE], row[DOF]
    shrink = noise / predictive.second
    limit = row[layout.OUTLIER_LIMIT] * math.sqrt(predictive.second)
    error = min(max(y - predictive.mean, -limit), limit)
    shift, since = error * shrink, row[SEEN] - 1 - identified
    afresh = (since >= 0) & (since < rules.MIN_DOF)
    weight = where(afresh, since, dof)
    learnt = max((weight * noise + error * shift) / (weight + 1), rules.MIN_NOISE_VARIANCE)
    row[NOISE_VARIANCE] = where(chosen, learnt, noise)
    row[DOF] = where(chosen, where(afresh, rules.MIN_DOF, dof + 1), dof)
    return Gains(shift, shrink, chosen & False)
