"""Two sweeps from one class for each lag, with unordered and with ordered classes."""

import torch

from gputensor.kernels.btf.rows.case import regression
from gputensor.kernels.btf.selection.definition import Partitions, Rules
from gputensor.kernels.runtime.cases import CHAINS, KEY, SERIES, Case, Source, zeros


def selection_sweep(source: Source) -> list[Case]:
    pairs = CHAINS, SERIES
    rows, prior = regression(source)
    single = Partitions(
        zeros(*pairs, 2, 4, dtype=torch.uint8),
        zeros(*pairs, 2, dtype=torch.int64) + 1,
        source.below(5, *pairs),
    )
    return [
        (rows, prior, Rules(0.5, zeros(SERIES, 5), ordered, 16, 9, 5), single, KEY, 2)
        for ordered in (False, True)
    ]
