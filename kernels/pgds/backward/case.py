"""A backward pass over small and large counts."""

from gputensor.kernels.pgds.backward.definition import Messages
from gputensor.kernels.runtime.cases import CHAINS, KEY, RANK, STEPS, Case, Source

_OTHER_KEY = 3, 5, 8


def pgds_backward(source: Source) -> list[Case]:
    counts = source.between(0.5, 900, CHAINS, STEPS, RANK).floor()
    factors = source.between(0.03, 30, *counts.shape)
    transition = source.between(1e-3, 1, CHAINS, RANK, RANK)
    messages = Messages(counts, source.between(0.1, 3, CHAINS, STEPS + 1), 0 * transition)
    return [(messages, factors, transition, 2.0, KEY, _OTHER_KEY)]
