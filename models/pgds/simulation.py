"""Simulate from the prior."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.pgds.forward.definition import forward_pass
from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.simulation import read_given
from gputensor.models.pgds import settings
from gputensor.models.pgds.moves.conditionals import sample_loadings, sample_transition
from gputensor.models.pgds.moves.profiles import PRIOR_WEIGHT
from gputensor.models.pgds.settings import Axes, Parameters, Settings, with_plain_defaults


def read_parameters(
    given: Mapping[str, Any] | None,
    axes: Axes,
    modes: Sequence[int],
    samples: int,
    device: torch.device,
) -> dict[str, Tensor]:
    """Check the parameters that the caller has fixed, and shape them as `Parameters` does."""
    fixed = {}
    for name, values in read_given(given, axes, samples, device).items():
        is_matrix = values.ndim == 3
        if not (values >= 0 if is_matrix else values > 0).all():
            raise InputError(f"{name} must be finite and {'at least' if is_matrix else 'above'} 0")
        if name in ("loadings", "transition"):
            parts = values.split(list(modes), 1) if name == "loadings" else [values]
            if any(((part.sum(1) - 1).abs() > 1e-4).any() for part in parts):
                raise InputError(f"each column of {name} must sum to 1")
        if name == "retention" and (values > 1).any():
            raise InputError("retention must be at most 1")
        fixed[name] = values if axes[name] else values[:, None]
    return fixed


def sample_prior(
    model: Settings,
    samples: int,
    modes: Sequence[int],
    steps: int,
    fixed: dict[str, Tensor],
    rng: Rng,
) -> Parameters:
    """Each parameter is drawn given those above it, unless it is fixed."""
    rank, strength = settings.rank_for(model, math.prod(modes), steps), model.hyperprior_strength

    def zeros(*shape: int) -> Tensor:
        return torch.zeros(samples, *shape, dtype=torch.float64, device=rng.device)

    def vague(size: int = 1) -> Tensor:
        return draws.gamma(zeros(size) + strength, strength, rng)

    # A fixed parameter is drawn too, so that fixing it leaves the others' random numbers alone.
    fields = {"scale": vague(1 if model.stationary else steps), "factors": zeros(steps, rank)}
    fields |= {"persistence": vague(), "weight_rate": vague()}
    fields["link_rate"] = vague() if model.link == "real" else zeros(1) + 1
    fields |= fixed
    weights = draws.gamma(zeros(rank) + model.mass / rank, fields["weight_rate"], rng)
    weights = fields.setdefault("weights", weights)
    transition = sample_transition(zeros(rank, rank), weights, fields["persistence"], rng)
    fields.setdefault("transition", transition)
    each = [sample_loadings(zeros(n, rank), settings.loading_prior(model, n), rng) for n in modes]
    fields.setdefault("loadings", torch.cat(each, 1))
    if model.seasons:
        each = [n * sample_loadings(zeros(n, rank), PRIOR_WEIGHT, rng) for n in model.seasons]
        fields.setdefault("profiles", torch.cat(each, 1))
    drawn = with_plain_defaults(fields, modes[0])
    dynamics = drawn.dynamics(settings.fixed_concentration(model))
    rates = zeros(steps) + dynamics.concentration
    factors, _ = forward_pass(zeros(steps, rank), rates, drawn.resting_means(), dynamics, rng)
    return drawn._replace(factors=fixed.get("factors", factors))
