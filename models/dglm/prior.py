"""A prior on the state, as the paper writes it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.dglm.layout import Layout
from gputensor.models.execution.linear_algebra import eigh
from gputensor.models.inputs.checks import per_series, spread_over_series
from gputensor.models.inputs.observations import as_tensor


@dataclass(frozen=True, eq=False)
class Prior:
    """The mean a and covariance R of the state for the next step.

    mean: [state] or [series, state]. covariance: [state, state] or [series, state, state].
    The states are the level, the slope, the regressors' coefficients, and for each season the
    cosine and sine coefficient of each harmonic (the harmonic at half the period has one).

    A normal DLM also needs its estimate of the observation variance, `noise_variance` (s), and
    that estimate's degrees of freedom, `dof` (n).
    """

    mean: Any
    covariance: Any
    _: KW_ONLY
    noise_variance: Any = None
    dof: Any = None


def _read_moment(
    name: str, values: Any, shape: tuple[int, ...], layout: Layout, device: torch.device
) -> Tensor:
    tensor = as_tensor(f"the prior's {name}", values, device)
    if tensor.shape not in (shape, shape[1:]):
        sizes = ", ".join(f"{t.name} ({t.states.stop - t.states.start})" for t in layout.terms)
        raise InputError(
            f"the prior's {name} has the shape {list(tensor.shape)}, not {list(shape[1:])} or "
            f"{list(shape)}; the states are {sizes}"
        )
    for position in (~tensor.isfinite()).nonzero()[:1].tolist():
        raise InputError(f"the prior's {name} is not finite at {position}")
    return tensor.expand(shape)


def check_prior(
    prior: Prior, layout: Layout, series: int, normal: bool, device: torch.device
) -> Prior:
    """The same prior as float64 tensors, each with a series axis."""
    if not isinstance(prior, Prior):
        raise InputError(f"a prior must be a gt.Prior, not {type(prior).__name__}")
    shape = series, layout.states
    mean = _read_moment("mean", prior.mean, shape, layout, device)
    covariance = _read_moment("covariance", prior.covariance, (*shape, shape[1]), layout, device)
    # Loose enough for a covariance that was computed in float32.
    tolerance = 1e-6 * covariance.abs().amax((1, 2))
    asymmetric = (covariance - covariance.mT).abs().amax((1, 2)) > tolerance
    indefinite = eigh(covariance)[0][:, 0] < -tolerance
    for (row,) in (asymmetric | indefinite).nonzero()[:1].tolist():
        raise InputError(
            f"the prior's covariance for series {row} is not symmetric positive semidefinite"
        )
    volatility = {"noise_variance": prior.noise_variance, "dof": prior.dof}
    if any((value is None) == normal for value in volatility.values()):
        raise InputError(
            "a prior has noise_variance and dof for a normal DLM, and for no other model"
        )
    for name, value in volatility.items():
        checked = per_series(f"the prior's {name}", value, "(0, inf)") if normal else 1.0
        volatility[name] = spread_over_series(f"the prior's {name}", checked, series, device)
    return Prior(mean, covariance, **volatility)
