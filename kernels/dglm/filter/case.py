"""Each family, on counts with gaps; and float32, with one series that is too large for it."""

import torch

from gputensor.kernels.dglm.step.case import counts_with_gaps, dynamic_model
from gputensor.kernels.dglm.types import BERNOULLI, NORMAL, POISSON, Law, Posterior
from gputensor.kernels.runtime.cases import Case, Source, zeros


def dglm_filter(source: Source) -> list[Case]:
    y = counts_with_gaps(source)
    cases: list[Case] = []
    for family in (BERNOULLI, POISSON, NORMAL):
        laws = Law(*(zeros(*y.shape) for _ in Law._fields))
        kept = Posterior(zeros(*y.shape, 6), zeros(*y.shape, 6, 6), zeros(*y.shape, 1))
        hurdle = family != NORMAL
        cases.append((*dynamic_model(source, family), y, hurdle, laws, kept, False, zeros(0)))
    structure, settings, state, inputs = dynamic_model(source, POISSON)
    none = state.centre[:, :0]
    state = state._replace(centre=none, low=none, high=none, pinned=none)
    inputs = inputs._replace(regressors=inputs.regressors[..., :0])
    kept, large = kept._replace(centre=kept.centre[..., :0]), y.clone()
    large[1] *= 1e6
    single = zeros(0, dtype=torch.float32)
    cases.append((structure, settings, state, inputs, large, False, laws, kept, False, single))
    return cases
