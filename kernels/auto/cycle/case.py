"""An even cycle with spikes, and an uneven one in two bands, each with two levels of groups."""

import torch

from gputensor.kernels.auto.cycle.definition import packed
from gputensor.kernels.auto.cycle.kinds import Band, Cycle
from gputensor.kernels.auto.cycle.layout import Sharing
from gputensor.kernels.auto.cycle.residuals import Counts
from gputensor.kernels.auto.cycle.turns import Turns
from gputensor.kernels.runtime.cases import ELEMENTS, SERIES, Case, Source, zeros

_CYCLES = (
    Cycle("even", 4, 4, 4, 5.0, spiky=True),
    Cycle("uneven", 11.3, 11, 11, 3.0, bands=(Band(1.0), Band(0, 1.0, 5))),
)


def auto_cycle(source: Source) -> list[Case]:
    cases: list[Case] = []
    for cycle in _CYCLES:
        times, columns = torch.arange(ELEMENTS, device="cpu"), ELEMENTS + cycle.phases
        season = (times * 6.28 / cycle.period).sin()
        counts = Counts.of(source.with_gaps(source.between(1, 2, SERIES, ELEMENTS) + season))
        before, turns = (
            source.between(0.9, 1.1, SERIES, ELEMENTS).log(),
            Turns.of(cycle, times, ELEMENTS, None, 8),
        )
        sharing = Sharing(source.between(0.8, 1.2, 3, columns).log(), source.below(3, SERIES, 2))
        priors = source.between(0.1, 0.9, 2 + len(cycle.bands), 2)
        cases.append((*packed(counts, before, turns), sharing, priors, zeros(SERIES, columns)))
    return cases
