"""A few chains, with counts near their exposures."""

from gputensor.kernels.pgds.shocks.definition import Shocked, ShockPrior
from gputensor.kernels.pgds.shocks.prior import ShockLaw
from gputensor.kernels.runtime.cases import KEY, SERIES, STEPS, Case, Source


def pgds_shocks(source: Source) -> list[Case]:
    counts, exposure = source.between(5, 9, 2, SERIES, STEPS).floor()
    law = ShockLaw(*source.between(0.1, 0.8, 2, SERIES, 1))
    state = Shocked(source.between(0.8, 1.2, SERIES, STEPS).log(), 1 + law.sd, law)
    return [(counts, exposure, state, ShockPrior(-2.0, 1.1, 0.1), KEY)]
