"""Simulate from the prior."""

import math
from collections.abc import Mapping
from typing import Any

import torch

from gputensor.kernels.inar.gibbs.definition import Prior
from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inar.paths import fill_forward, urn_rates, with_dispersion
from gputensor.models.inputs.simulation import Simulation, given_sizes, read_given


def simulate(
    prior: Prior,
    clustered: bool,
    samples: int,
    steps: int,
    given: Mapping[str, Any] | None,
    rng: Rng,
) -> Simulation:
    series = len(prior.shape)
    order = len(prior.thinning)
    rate_name = "rates" if clustered else "rate"
    axes = {
        "thinning": {"series": series, "lag": order},
        rate_name: {"series": series} | ({"time": steps} if clustered else {}),
    }
    if not clustered:
        axes["dispersion"] = {"series": series}
    fixed = read_given(given, axes, samples, rng.device)
    sizes = given_sizes(fixed)
    for name, value in fixed.items():
        if (value < 0).any() or (name == "thinning" and (value.sum(2) >= 1).any()):
            raise InputError(f"{name} must be at least 0, and thinning must sum to less than 1")
    concentrations = torch.nn.functional.pad(prior.thinning, (0, 1), value=1.0)
    thinning = draws.dirichlet(concentrations.expand(samples, series, -1), rng)[..., :-1]
    thinning = fixed.get("thinning", thinning)
    if rate_name in fixed:
        rates = fixed[rate_name].view(samples, series, -1).expand(-1, -1, steps).transpose(0, 1)
    else:
        none = prior.shape.new_zeros(series, samples, 1)
        rates = torch.stack(list(urn_rates(prior, none, none, steps, rng)), 2)
    unknown = rates.new_full((series, steps), math.nan)
    zeros = rates.new_zeros(series, samples, order)
    dispersed = with_dispersion(iter(rates.unbind(2)), sizes, rng)
    y = fill_forward(zeros, unknown, thinning.transpose(0, 1), dispersed, rng)[..., order:]
    shown = rates.transpose(0, 1) if clustered else rates[..., 0].T
    return Simulation(y.transpose(0, 1), {"thinning": thinning, rate_name: shown})
