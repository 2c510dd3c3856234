"""Small cases of BTF's operations."""

import math

import torch
from torch import Tensor

from gputensor.kernels.btf.gibbs.definition import Concentrations, Factorisation
from gputensor.kernels.btf.mixture.definition import Histogram, Mixture
from gputensor.kernels.btf.rows.definition import RatePrior, Rows
from gputensor.kernels.btf.selection.definition import Partitions, Rules
from gputensor.kernels.runtime.cases import CHAINS, KEY, SERIES, Case, Source, zeros

ROWS = 45


def distinct_counts() -> Tensor:
    """[series, value]: two around each of four levels."""
    none = zeros(SERIES, 1)
    return none + none.new_tensor([0, 1, 5, 6, 20, 22, 70, 75])


def regression(source: Source) -> tuple[Rows, RatePrior]:
    """Counts that follow the level of their first lag, with four levels and two lags."""
    ones = zeros(SERIES) + 1
    levels, each = source.below(4, SERIES, ROWS + 2), ones.long()
    rows = Rows(
        levels=levels.byte(),
        level_counts=4 * each,
        sources=(each.cumsum(0) - 1)[:, None].repeat(1, 2),
        lags=each[:2].cumsum(0),
        row_counts=ROWS + 1 - each.cumsum(0),
        times=(torch.ones_like(levels).cumsum(1) - 1)[:, 2:].int(),
        outcomes=(2 * levels[:, 1:-1] + source.below(2, SERIES, ROWS)).int(),
        values=distinct_counts(),
    )
    sizes = ones[:, None] * ones.new_tensor([5, 10, 20, 40, math.inf])
    return rows, RatePrior(ones, ones / 20, sizes, zeros(*sizes.shape))


def mixture_sweep(source: Source) -> list[Case]:
    """Two sweeps of a mixture of seven rates."""
    values, ones = distinct_counts(), zeros(SERIES) + 1
    histogram = Histogram(values, source.below(40, *values.shape).double(), ones, ones / 20, 0.5)
    log_rates = source.between(0.5, 80, CHAINS, SERIES, 7).log()
    mixture = Mixture(log_rates, source.between(1, 2, CHAINS, SERIES, 7).log_softmax(-1))
    return [(histogram, mixture, KEY, 2)]


def selection_sweep(source: Source) -> list[Case]:
    """Two sweeps from one class for each lag, with unordered and with ordered classes."""
    pairs = CHAINS, SERIES
    rows, prior = regression(source)
    members, classes = zeros(*pairs, 2, 4, dtype=torch.uint8), zeros(*pairs, 2).long() + 1
    single = Partitions(members, classes, source.below(5, *pairs))
    rules = [Rules(0.5, zeros(SERIES, 5), ordered, 16, 9, 5) for ordered in (False, True)]
    return [(rows, prior, each, single, KEY, 2) for each in rules]


def btf_sweep(source: Source) -> list[Case]:
    """Two sweeps, with three classes for each lag and seven atoms."""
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
