"""A few series with two levels of shocks. One is left as scores."""

import torch

from gputensor.kernels.auto.knots import SCORES
from gputensor.kernels.auto.paths.definition import Shared
from gputensor.kernels.auto.paths.response import Response
from gputensor.kernels.runtime.cases import KEY, SERIES, STEPS, Case, Source, zeros

_SAMPLES = 27


def auto_paths(source: Source) -> list[Case]:
    response, scales = (
        Response(*source.between(0.1, 0.9, 5, SERIES)),
        source.between(0.3, 0.9, SERIES, STEPS),
    )
    shared = Shared(
        source.between(0.2, 5, 3, STEPS, _SAMPLES).log(),
        source.below(3, SERIES, 2),
        source.between(0.1, 0.5, 2, SERIES, STEPS),
    )
    knots = source.between(0.1, 0.5, SERIES, STEPS, len(SCORES)).cumsum(2) - 1
    counted = torch.arange(SERIES, device="cpu") > 0
    return [(response, scales, shared, knots, counted, KEY, zeros(SERIES, STEPS, _SAMPLES))]
