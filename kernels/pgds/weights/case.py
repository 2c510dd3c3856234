"""The weights of a few chains."""

from gputensor.kernels.runtime.cases import CHAINS, RANK, Case, Source


def pgds_weights(source: Source) -> list[Case]:
    return [tuple(source.between(0.1, 1, 4, CHAINS, RANK))]
