"""Two sweeps, with three classes for each lag and seven atoms."""

import torch

from gputensor.kernels.btf.gibbs.definition import Concentrations, Factorisation
from gputensor.kernels.btf.rows.case import ROWS, regression
from gputensor.kernels.runtime.cases import CHAINS, KEY, SERIES, Case, Source, zeros


def btf_sweep(source: Source) -> list[Case]:
    pairs = CHAINS, SERIES
    rows, prior = regression(source)
    ones = zeros(*pairs, 2, dtype=torch.int64) + 1
    state = Factorisation(
        ones.cumsum(2) - 1,
        3 * ones,
        source.below(9, *pairs, ROWS).int(),
        source.between(0.1, 1, *pairs, 2, 4, 3).softmax(-1),
        source.below(7, *pairs, 9).int(),
        source.between(1, 2, *pairs, 7).log_softmax(-1),
        source.between(0.5, 80, *pairs, 7).log(),
        source.below(5, *pairs),
    )
    return [(rows, prior, Concentrations(0.5, 1.0), state, KEY, 2)]
