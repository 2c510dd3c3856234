"""A Bernoulli and a Poisson part, with three samples of the factors."""

import torch

from gputensor.kernels.dglm.step.case import counts_with_gaps, dynamic_model
from gputensor.kernels.dglm.types import BERNOULLI, POISSON
from gputensor.kernels.runtime.cases import SERIES, STEPS, Case, Source, zeros


def dglm_sampled(source: Source) -> list[Case]:
    y = counts_with_gaps(source)
    structures, settings, states, inputs = zip(
        *(dynamic_model(source, family) for family in (BERNOULLI, POISSON)), strict=True
    )
    inputs = tuple(part._replace(factor_covariance=zeros(0, 0, 0, 0)) for part in inputs)
    parts = torch.stack([y.clamp(max=1), y], 2)
    samples = source.between(0.5, 2, 3, 2, STEPS, 1).log()
    results = zeros(SERIES, 3, STEPS, 2, 4), zeros(*parts.shape, 2, 6)
    return [(structures, settings, states, inputs, parts, samples, *results)]
