"""The model and the counts in the cases of the operations that take these steps."""

import torch
from torch import Tensor

from gputensor.kernels.dglm.types import BERNOULLI, POISSON, Inputs, Settings, State, Structure
from gputensor.kernels.runtime.cases import SERIES, STEPS, Source, zeros


def counts_with_gaps(source: Source) -> Tensor:
    return source.with_gaps(source.between(0.3, 30, SERIES, STEPS).floor())


def dynamic_model(source: Source, family: int) -> tuple[Structure, Settings, State, Inputs]:
    """A level, a slope, a regressor, a loading and a season of two states."""
    blocks = torch.tensor([0, 2, 3, 4, 6], device="cpu")
    window = 0 if family == BERNOULLI else 2
    structure = Structure(family, True, True, True, family == POISSON, window, 4, blocks)
    ones, ceiling = zeros(SERIES) + 1, source.between(0.01, 0.3, SERIES, 6)
    settings = Settings(
        source.between(0.05, 0.2, SERIES, 6),
        ceiling,
        *(x * ones for x in (0.9, 0.7, 0.1, 3, 0.95)),
    )
    none = zeros(SERIES, 1)
    state = State(
        mean=0 * ceiling,
        covariance=ceiling.diag_embed(),
        seen=0 * ones,
        centre=none,
        low=none,
        high=none,
        pinned=none,
        window_total=0 * ones,
        window_largest=0 * ones,
        noise_variance=ones,
        dof=3 * ones,
    )
    design = source.between(0.1, 1, STEPS, 6) * ceiling.new_tensor([1, 0, 0, 0, 1, -1])
    factors = source.between(0.5, 2, 2, STEPS, 1).log()
    inputs = Inputs(
        design,
        regressors=source.between(1, 2, SERIES, STEPS, 1),
        factors=factors,
        factor_covariance=source.between(0.01, 0.1, 2, STEPS, 1, 1),
        factor_sources=source.below(2, SERIES),
    )
    return structure, settings, state, inputs
