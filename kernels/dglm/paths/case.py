"""Each family, with some steps gated off."""

from gputensor.kernels.dglm.step.case import dynamic_model
from gputensor.kernels.dglm.types import BERNOULLI, NORMAL, POISSON
from gputensor.kernels.runtime.cases import KEY, SERIES, STEPS, Case, Source, zeros


def dglm_paths(source: Source) -> list[Case]:
    cases: list[Case] = []
    for family in (BERNOULLI, POISSON, NORMAL):
        structure, *model = dynamic_model(source, family)
        gate, streams = source.below(5, SERIES, STEPS, 27) > 0, source.below(99, SERIES, 2)
        cases.append((structure._replace(window=0), *model, gate, streams, KEY, zeros(*gate.shape)))
    return cases
