"""Small cases of PGDS's operations."""

from gputensor.kernels.cells.cases import factorised
from gputensor.kernels.pgds.allocation.definition import Tally
from gputensor.kernels.pgds.backward.definition import Messages
from gputensor.kernels.pgds.dynamics import Dynamics
from gputensor.kernels.pgds.rescaling.definition import Rescaled, Terms
from gputensor.kernels.pgds.shocks.definition import Shocked, ShockPrior
from gputensor.kernels.pgds.shocks.prior import ShockProcess
from gputensor.kernels.runtime.cases import CHAINS, ELEMENTS, KEY, RANK, SERIES, STEPS, Case, Source


def allocate(source: Source) -> list[Case]:
    """Counts that are drawn token by token, and counts that take binomials."""
    cells, loadings, factors = factorised(source)
    counts = source.between(0.5, 900, 1, ELEMENTS).floor()
    return [(cells, counts, loadings, factors, Tally(0 * loadings, 0 * factors), KEY)]


def pgds_backward(source: Source) -> list[Case]:
    """A backward pass over small and large counts."""
    counts = source.between(0.5, 900, CHAINS, STEPS, RANK).floor()
    factors = source.between(0.03, 30, *counts.shape)
    transition = source.between(1e-3, 1, CHAINS, RANK, RANK)
    inflow = source.between(0.1, 9, CHAINS, RANK)
    exposure = source.between(0.1, 3, CHAINS, STEPS + 1)
    dynamics = Dynamics(transition, source.between(0.5, 1, CHAINS), inflow, 2.0)
    messages = Messages(counts, exposure, 0 * transition, 0 * inflow)
    return [(messages, factors, dynamics, KEY, (3, 5, 8), (3, 5, 9))]


def pgds_forward(source: Source) -> list[Case]:
    """A forward pass over small and large counts."""
    counts = source.between(0.5, 900, CHAINS, STEPS, RANK).floor()
    rates, first_mean = source.between(2, 60, CHAINS, STEPS), source.between(0.1, 1, CHAINS, RANK)
    transition = source.between(1e-3, 1, CHAINS, RANK, RANK)
    dynamics = Dynamics(transition, source.between(0.5, 1, CHAINS), first_mean / 3, 2.0)
    return [(counts, rates, first_mean, dynamics, KEY, 0 * counts, 0 * counts)]


def pgds_shocks(source: Source) -> list[Case]:
    """A few chains, with counts near their exposures."""
    counts, exposure = source.between(5, 9, 2, SERIES, STEPS).floor()
    process = ShockProcess(*source.between(0.1, 0.8, 2, SERIES, 1))
    state = Shocked(source.between(0.8, 1.2, SERIES, STEPS).log(), 1 + process.sd, process)
    return [(counts, exposure, state, ShockPrior(-2.0, 1.1, 0.1), KEY)]


def pgds_rescaling(source: Source) -> list[Case]:
    """A few chains. Some factors must stay zero."""
    factors, shapes = source.between(0.5, 3, 2, CHAINS, STEPS, RANK)
    shapes = shapes * (source.below(9, *shapes.shape) > 0)
    state = Rescaled(factors, factors.log(), shapes, source.between(0.8, 1.2, CHAINS, STEPS).log())
    process = ShockProcess(*source.between(0.1, 0.8, 2, CHAINS, 1))
    terms = Terms(source.between(0.1, 0.4, CHAINS, RANK), process.sd / 5, process, 1.3)
    return [(state, terms, KEY)]


def pgds_weights(source: Source) -> list[Case]:
    return [tuple(source.between(0.1, 1, 4, CHAINS, RANK))]
