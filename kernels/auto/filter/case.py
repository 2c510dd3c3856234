"""Two variants of a few series, with gaps, a restart and a jump."""

import torch

from gputensor.kernels.auto.filter.layout import LANES, SHOWN, WIDTH, Dynamics, Rules, Steps
from gputensor.kernels.runtime.cases import SERIES, Case, Source, zeros

_STEPS = 19


def auto_filter(source: Source) -> list[Case]:
    level, slope, transient, first = source.between(1e-4, 1, 4, LANES)
    damping, persistence = source.between(0.5, 0.99, 2, LANES)
    dynamics = Dynamics(level, slope, damping, transient, persistence, first)
    values = source.between(2, 2.2, SERIES, _STEPS)
    values[0, 12:] += 4
    values[1] *= source.below(2, _STEPS)
    restarts, places = zeros(*values.shape, dtype=torch.bool), zeros(_STEPS + 1).long() - 1
    restarts[2, 9], places[7], places[-1] = True, 0, 1
    values, effects = values[:, None].repeat(1, 2, 1), source.between(0.8, 1.3, SERIES, 2, _STEPS)
    dispersion = source.between(0.01, 1, SERIES)
    steps = Steps(source.with_gaps(values), restarts, effects, dispersion, places)
    states = zeros(SERIES, 2, WIDTH), zeros(SERIES, 2, WIDTH), zeros(SERIES, 2, 2, SHOWN)
    return [(Rules(5, 2, 0.98, 0.9), dynamics, steps, *states)]
