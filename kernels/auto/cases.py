"""Small cases of Auto's operations."""

import torch

from gputensor.kernels.auto.cycle.definition import packed
from gputensor.kernels.auto.cycle.kinds import Cycle
from gputensor.kernels.auto.cycle.layout import Sharing
from gputensor.kernels.auto.cycle.residuals import Counts
from gputensor.kernels.auto.cycle.turns import Turns
from gputensor.kernels.auto.filter.state import PARTS, SNAPSHOT_PARTS, Dynamics, Rules, State, Steps
from gputensor.kernels.auto.knots import SCORES
from gputensor.kernels.auto.paths.definition import Quantiles, Renewal, Shared
from gputensor.kernels.auto.paths.response import Response
from gputensor.kernels.runtime.cases import ELEMENTS, KEY, SERIES, STEPS, Case, Source, zeros

_STEPS, _SAMPLES, _FILTERS = 19, 27, 19
_CYCLES = (
    Cycle("even", 4, 4, 4, 5.0, spiky=True),
    Cycle("uneven", 11.3, 11, 11, 3.0, blur=1.0, detail=5),
)


def auto_cycle(source: Source) -> list[Case]:
    """An even cycle with spikes, and an uneven, blurred one, each with two levels of groups."""
    cases: list[Case] = []
    for cycle in _CYCLES:
        times, columns = torch.arange(ELEMENTS, device="cpu"), ELEMENTS + cycle.phases
        season = (times * 6.28 / cycle.period).sin()
        counts = Counts.of(source.with_gaps(source.between(2, 3, SERIES, ELEMENTS) + season))
        before = source.between(0.9, 1.1, SERIES, ELEMENTS)
        turns = Turns.of(cycle, times, ELEMENTS, None, 8)
        sharing = Sharing(source.between(0.8, 1.2, 3, columns).log(), source.below(3, SERIES, 2))
        priors = source.between(0.1, 0.9, 3, 2)
        cases.append((*packed(counts, before, turns), sharing, priors, zeros(SERIES, columns)))
    return cases


def auto_filter(source: Source) -> list[Case]:
    """A few series, with gaps, a restart and outliers."""
    level, slope, transient, first = source.between(1e-4, 1, 4, _FILTERS)
    damping, persistence = source.between(0.5, 0.99, 2, _FILTERS)
    all_seasons = source.below(2, _FILTERS).double()
    dynamics = Dynamics(level, slope, damping, transient, persistence, first, all_seasons)
    values = source.between(2, 2.2, SERIES, _STEPS)
    values[0, 12:] += 4
    values[1] *= source.below(2, _STEPS)
    restarts, positions = zeros(*values.shape, dtype=torch.bool), zeros(_STEPS + 1).long() - 1
    restarts[2, 9], positions[7], positions[-1] = True, 0, 1
    factors = source.between(0.8, 1.3, SERIES, 2, _STEPS)
    dispersion = source.between(0.01, 1, SERIES)
    steps = Steps(source.with_gaps(values), restarts, factors, dispersion, positions)
    state = State(*(zeros(SERIES, parts, _FILTERS) for parts in PARTS))
    snapshots = State(*(zeros(SERIES, 2, parts, _FILTERS) for parts in SNAPSHOT_PARTS))
    return [(Rules(5, 2, 0.98, 0.9), dynamics, steps, state, snapshots)]


def auto_paths(source: Source) -> list[Case]:
    """A few series with two levels of shocks, two lines and three histograms."""
    response = Response(*source.between(0.1, 0.9, 5, SERIES))
    scales = source.between(0.3, 0.9, SERIES, STEPS)
    scores = source.between(0.2, 5, 3, STEPS, _SAMPLES).log()
    shared = Shared(scores, source.below(3, SERIES, 2), source.between(0.1, 0.5, 2, SERIES, STEPS))
    levels = source.between(0.01, 1, SERIES, STEPS, 3, 7).cumsum(3)
    quantiles = Quantiles(
        passed=source.between(0.15, 0.2, SERIES, STEPS, 5).cumsum(2),
        knots=source.between(0.1, 0.5, SERIES, STEPS, 2, len(SCORES)).cumsum(3) - 1,
        levels=levels / levels[..., -1:],
        edges=source.between(0.5, 9, *levels.shape).cumsum(3),
        packs=1.0 + source.below(6, SERIES).double(),
    )
    hazards, boosts = source.between(0.1, 0.9, SERIES, 4), source.between(0.5, 2, SERIES, STEPS)
    renewal = Renewal(hazards, boosts, source.below(4, SERIES))
    return [(response, scales, shared, quantiles, renewal, KEY, zeros(SERIES, STEPS, _SAMPLES))]
