"""Each family, on counts with gaps."""

from gputensor.kernels.dglm.step.case import counts_with_gaps, dynamic_model
from gputensor.kernels.dglm.types import BERNOULLI, NORMAL, POISSON, Law, Posterior
from gputensor.kernels.runtime.cases import Case, Source, zeros


def dglm_filter(source: Source) -> list[Case]:
    y = counts_with_gaps(source)
    cases: list[Case] = []
    for family in (BERNOULLI, POISSON, NORMAL):
        laws = Law(*(zeros(*y.shape) for _ in Law._fields))
        kept = Posterior(zeros(*y.shape, 6), zeros(*y.shape, 6, 6), zeros(*y.shape, 1))
        observed = y.clamp(max=1) if family == BERNOULLI else y
        cases.append((*dynamic_model(source, family), observed, laws, kept, False))
    return cases
