"""Small cases of the dynamic models' operations."""

import torch
from torch import Tensor

from gputensor.kernels.dglm import types
from gputensor.kernels.dglm.types import Inputs, Posterior, Predictive, Settings, State, Structure
from gputensor.kernels.runtime.cases import KEY, SERIES, STEPS, Case, Source, zeros


def counts_with_gaps(source: Source) -> Tensor:
    return source.with_gaps(source.between(0.3, 30, SERIES, STEPS).floor())


def dynamic_model(source: Source, family: int) -> tuple[Structure, Settings, State, Inputs]:
    """A level, a slope, a regressor, a loading and a season of two states."""
    blocks = torch.tensor([0, 2, 3, 4, 6], device="cpu")
    window = 0 if family == types.BERNOULLI else 2
    structure = Structure(family, True, True, True, family == types.POISSON, window, 4, blocks)
    ones, ceiling = zeros(SERIES) + 1, source.between(0.01, 0.3, SERIES, 6)
    growth = source.between(0.05, 0.2, SERIES, 6)
    settings = Settings(growth, ceiling, *(x * ones for x in (0.9, 0.7, 0.1, 3, 0.95)))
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


def dglm_filter(source: Source) -> list[Case]:
    """Each family, on counts with gaps; and float32, with one series that is too large for it."""
    y = counts_with_gaps(source)
    cases: list[Case] = []
    for family in (types.BERNOULLI, types.POISSON, types.NORMAL):
        predictives = Predictive(*(zeros(*y.shape) for _ in Predictive._fields))
        kept = Posterior(zeros(*y.shape, 6), zeros(*y.shape, 6, 6), zeros(*y.shape, 1))
        model, hurdle = dynamic_model(source, family), family != types.NORMAL
        cases.append((*model, y, hurdle, predictives, kept, False, zeros(0)))
    structure, settings, state, inputs = dynamic_model(source, types.POISSON)
    none = state.centre[:, :0]
    state = state._replace(centre=none, low=none, high=none, pinned=none)
    inputs = inputs._replace(regressors=inputs.regressors[..., :0])
    kept, large = kept._replace(centre=kept.centre[..., :0]), y.clone()
    large[1] *= 1e6
    model, single = (structure, settings, state, inputs), zeros(0, dtype=torch.float32)
    return [*cases, (*model, large, False, predictives, kept, False, single)]


def dglm_paths(source: Source) -> list[Case]:
    """Each family, with some steps gated off."""
    cases: list[Case] = []
    for family in (types.BERNOULLI, types.POISSON, types.NORMAL):
        structure, *model = dynamic_model(source, family)
        gate, streams = source.below(5, SERIES, STEPS, 27) > 0, source.below(99, SERIES, 2)
        cases.append((structure._replace(window=0), *model, gate, streams, KEY, zeros(*gate.shape)))
    return cases


def dglm_sampled(source: Source) -> list[Case]:
    """A Bernoulli and a Poisson part, with three samples of the factors."""
    y = counts_with_gaps(source)
    models = [dynamic_model(source, family) for family in (types.BERNOULLI, types.POISSON)]
    structures, settings, states, inputs = zip(*models, strict=True)
    inputs = tuple(part._replace(factor_covariance=zeros(0, 0, 0, 0)) for part in inputs)
    parts = torch.stack([y.clamp(max=1), y], 2)
    samples = source.between(0.5, 2, 3, 2, STEPS, 1).log()
    results = zeros(SERIES, 3, STEPS, 2, 4), zeros(*parts.shape, 2, 6)
    return [(structures, settings, states, inputs, parts, samples, *results)]
