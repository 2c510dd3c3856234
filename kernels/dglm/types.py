"""What the filter and the path simulator take and give.

The states are ordered: level, slope (if any), regressor coefficients, loadings on latent factors,
Fourier coefficients.
Fourier coefficients do not rotate; the regression vector (cos ωt, sin ωt) does. That is the same
model as a rotating state, without the two matrix products a step.

The fields hold float64 tensors, or inside a fused launch the arrays that share their memory.
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from gputensor.kernels.runtime.backend import Array

# Observation families of the filter.
BERNOULLI, POISSON, NORMAL = 0, 1, 2


class State(NamedTuple):
    """The prior for the next step. Every field has a leading series axis."""

    mean: Array  # [series, state]
    covariance: Array  # [series, state, state]; normal family: in units of `noise_variance`
    seen: Array  # [series] observations so far
    centre: Array  # [series, regressor] values that the level already includes
    low: Array  # [series, regressor] least value met
    high: Array  # [series, regressor] greatest value met
    pinned: Array  # [series, regressor] 1 where the user has set the coefficient's scale
    window_total: Array  # [series] Poisson family: sum of the counts in the prior window
    window_largest: Array  # [series] Poisson family: the largest of them
    # [series] each. Normal family: the estimate s of the observation variance, and its degrees of
    # freedom n. Poisson family: one plus the learnt random effect variance, and its information.
    noise_variance: Array
    dof: Array


class Settings(NamedTuple):
    """Settings that may differ by series. Every field has a leading series axis."""

    growth: Array  # [series, state] √(1/δ − 1)
    ceiling: Array  # [series, state] the most variance that discounting restores
    damping: Array  # [series] share of the slope kept each step
    random_effect: Array  # [series] ρ
    random_effect_variance: Array  # [series] added to q/ρ
    outlier_limit: Array  # [series]
    volatility_discount: Array  # [series] β of the normal family


class Structure(NamedTuple):
    """What all series share."""

    family: int
    has_slope: bool
    automatic: bool  # centre and scale the regressors as they arrive
    discount_missing: bool
    learns_dispersion: bool
    window: int  # this many first observations only place the prior
    identified: int  # normal family: the noise is estimated afresh after this many observations
    blocks: Array  # [block + 1] int64 bounds of the blocks that are discounted together


class Inputs(NamedTuple):
    """The known part of the regression vector over a stretch of time."""

    design: Array  # [time, state], zero at the regressors and factors
    regressors: Array  # [series or 1, time, regressor]; NaN repeats the last value
    factors: Array  # [source, time, factor]
    factor_covariance: Array  # [source, time, factor, factor]; no source if the factors are known
    factor_sources: Array  # [series], if there are factors


class Predictive(NamedTuple):
    """One-step predictives: the linear predictor's moments and the conjugate parameters.

    Bernoulli: the beta's (α, β). Poisson: the gamma's shape and log mean.
    Normal: degrees of freedom and squared scale of Student's t.
    """

    mean: Array
    variance: Array
    first: Array
    second: Array


class Posterior(NamedTuple):
    """The state after each observation, or before it. The covariance is in the data's units."""

    mean: Array  # [series, time, state]
    covariance: Array  # [series, time, state, state]
    centre: Array  # [series, time, regressor]


BySeries = TypeVar("BySeries", State, Settings)


def take_rows(fields: BySeries, rows: slice | Tensor) -> BySeries:
    """The chosen series of a state or of settings."""
    return type(fields)(*(field[rows] for field in fields))


def join_rows(parts: list[BySeries]) -> BySeries:
    return type(parts[0])(*map(torch.cat, zip(*parts, strict=True)))
