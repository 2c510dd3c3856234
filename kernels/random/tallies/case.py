"""Three labels on seven steps of two series."""

import torch

from gputensor.kernels.runtime.cases import CHAINS, Case, Source, zeros


def disagreements(source: Source) -> list[Case]:
    return [(source.below(3, CHAINS, 2, 7).int(), zeros(7, 2, 7, dtype=torch.int32))]
