"""A few chains. Some factors must stay zero."""

from gputensor.kernels.pgds.shocks.prior import ShockLaw
from gputensor.kernels.pgds.trade.definition import Terms, Traded
from gputensor.kernels.runtime.cases import CHAINS, KEY, RANK, STEPS, Case, Source


def pgds_trade(source: Source) -> list[Case]:
    factors, shapes = source.between(0.5, 3, 2, CHAINS, STEPS, RANK)
    shapes = shapes * (source.below(9, *shapes.shape) > 0)
    state = Traded(factors, factors.log(), shapes, source.between(0.8, 1.2, CHAINS, STEPS).log())
    law = ShockLaw(*source.between(0.1, 0.8, 2, CHAINS, 1))
    return [(state, Terms(source.between(0.1, 0.4, CHAINS, RANK), law.sd / 5, law, 1.3), KEY)]
