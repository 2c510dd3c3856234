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
from gputensor.models.pgds.moves.conditionals import sample_loadings, sample_transition
from gputensor.models.pgds.moves.profiles import PRIOR_WEIGHT
from gputensor.models.pgds.settings import (
    Parameters,
    Settings,
    dynamics_of,
    loading_prior,
    rank_for,
    resting_means,
    with_plain_defaults,
)


def read_parameters(
    given: Mapping[str, Any] | None,
    axes: dict[str, dict[str, int]],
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
    settings: Settings,
    samples: int,
    modes: Sequence[int],
    steps: int,
    fixed: dict[str, Tensor],
    rng: Rng,
) -> Parameters:
    """Each parameter is drawn given those above it, unless it is fixed."""
    rank, strength = rank_for(settings, math.prod(modes), steps), settings.hyperprior_strength

    def zeros(*shape: int) -> Tensor:
        return torch.zeros(samples, *shape, dtype=torch.float64, device=rng.device)

    def vague(name: str, size: int = 1) -> Tensor:
        return fixed.get(name, draws.gamma(zeros(size) + strength, strength, rng))

    scale = vague("scale", 1 if settings.stationary else steps)
    persistence, weight_rate = vague("persistence"), vague("weight_rate")
    link_rate = vague("link_rate") if settings.link == "real" else zeros(1) + 1
    weights = fixed.get(
        "weights", draws.gamma(zeros(rank) + settings.mass / rank, weight_rate, rng)
    )
    transition = fixed.get(
        "transition", sample_transition(zeros(rank, rank), weights, persistence, rng)
    )
    loadings = torch.cat(
        [sample_loadings(zeros(n, rank), loading_prior(settings, n), rng) for n in modes], 1
    )
    if settings.seasons:
        each = [n * sample_loadings(zeros(n, rank), PRIOR_WEIGHT, rng) for n in settings.seasons]
        fixed = {"profiles": torch.cat(each, 1)} | fixed
    fields = (
        loadings,
        zeros(steps, rank),
        transition,
        weights,
        scale,
        persistence,
        weight_rate,
        link_rate,
    )
    drawn = with_plain_defaults(
        dict(zip(Parameters._fields, fields, strict=False)) | fixed, modes[0]
    )
    dynamics = dynamics_of(drawn, settings)
    rates = zeros(steps) + dynamics.concentration
    factors, _ = forward_pass(zeros(steps, rank), rates, resting_means(drawn), dynamics, rng)
    return drawn._replace(factors=fixed.get("factors", factors))
