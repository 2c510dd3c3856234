"""Small arguments for every fused operation, on which two of its launches can be compared.

No size is a multiple of a block, and the values reach the kernels' main branches.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputensor.kernels.blrhs.ratios.definition import Ratios
from gputensor.kernels.btf.gibbs.definition import Concentrations, Factorisation
from gputensor.kernels.btf.mixture.definition import Histogram, Mixture
from gputensor.kernels.btf.rows.definition import RatePrior, Rows
from gputensor.kernels.btf.selection.definition import Partitions, Rules
from gputensor.kernels.cells.definition import Cells
from gputensor.kernels.dglm.types import (
    BERNOULLI,
    NORMAL,
    POISSON,
    Inputs,
    Law,
    Posterior,
    Settings,
    State,
    Structure,
)
from gputensor.kernels.inar.gibbs.definition import Chain, Prior, Steps
from gputensor.kernels.pgds.allocation.definition import Tally
from gputensor.kernels.pgds.backward.definition import Messages
from gputensor.kernels.random.elementwise import definition as draws

Cases = dict[str, list[tuple[Any, ...]]]
_KEY, _OTHER_KEY = (2**62 + 12345, 5, 7), (3, 5, 8)
_CHAINS, _SERIES, _RANK, _STEPS = 3, 5, 37, 9


def _zeros(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    return torch.zeros(shape, dtype=dtype, device="cpu")


class _Source:
    def __init__(self) -> None:
        self.random = np.random.default_rng(0)

    def between(self, low: float, high: float, *shape: int) -> Tensor:
        """Evenly spread on the log scale."""
        return torch.from_numpy(np.exp(self.random.uniform(math.log(low), math.log(high), shape)))

    def below(self, bound: int, *shape: int) -> Tensor:
        return torch.from_numpy(self.random.integers(bound, size=shape))

    def with_gaps(self, values: Tensor) -> Tensor:
        return values.masked_fill(self.below(6, *values.shape) == 0, math.nan)


def _draws(source: _Source) -> Cases:
    shape = _CHAINS, 47
    counts, chances = source.between(0.5, 1e5, *shape).floor(), source.between(1e-3, 1, *shape)
    labels = source.below(3, _CHAINS, 2, 7).int()
    return {
        "draw": [(law, counts, chances, _KEY, _zeros(*shape)) for law in range(draws.BINOMIAL + 1)],
        "log_gamma": [(source.between(1e-4, 1e4, *shape), _KEY)],
        "softmax": [(source.between(1e-9, 1, _CHAINS, 4, 47).log(),)],
        "crt": [(counts, 50 * chances, _KEY, _zeros(*shape))],
        "disagreements": [(labels, _zeros(7, 2, 7, dtype=torch.int32))],
    }


def _factorisations(source: _Source) -> Cases:
    cells = Cells(source.below(_SERIES, 47).sort().values, source.below(_STEPS, 47))
    left, right, square = (
        source.between(1e-3, 1, _CHAINS, n, _RANK) for n in (_SERIES, _STEPS, _RANK)
    )
    counts, by_step = (
        source.between(0.5, 900, 1, 47).floor(),
        source.between(0.5, 900, *right.shape).floor(),
    )
    values, weights = source.with_gaps(counts[0]), source.between(0.1, 1, 4, _CHAINS, _RANK)
    exposure = source.between(0.1, 3, _CHAINS, _STEPS + 1)
    messages, rates = Messages(by_step, exposure, 0 * square), 20 * exposure[:, 1:]
    cases: Cases = {
        "allocate": [(cells, counts, left, right, Tally(0 * left, 0 * right), _KEY)],
        "pgds_backward": [(messages, 30 * right, square, 2.0, _KEY, _OTHER_KEY)],
        "pgds_forward": [(by_step, rates, weights[0], square, 2.0, _KEY, 0 * right, 0 * right)],
        "pgds_weights": [tuple(weights)],
        "cell_rates": [], "dense_ratios": [], "sparse_ratios": [],
    }  # fmt: skip
    for dtype in (torch.float64, torch.float32):
        one, other, given, missing = (x.to(dtype) for x in (left, right, values, weights[0, :, 0]))
        model = source.between(0.1, 9, _CHAINS, 47).to(dtype)
        sums = Ratios(0 * one, 0 * other, _zeros(_CHAINS))
        cases["cell_rates"].append((cells, one, other, 0 * model))
        cases["dense_ratios"].append((model, given, missing, True, _zeros(_CHAINS)))
        cases["sparse_ratios"].append((cells, given, one, other, missing, sums))
    return cases


def _dynamic_model(source: _Source, family: int) -> tuple[Structure, Settings, State, Inputs]:
    """A level, a slope, a regressor, a loading and a season of two states."""
    blocks = torch.tensor([0, 2, 3, 4, 6], device="cpu")
    ones, ceiling = _zeros(_SERIES) + 1, source.between(0.01, 0.3, _SERIES, 6)
    settings = Settings(
        source.between(0.05, 0.2, _SERIES, 6),
        ceiling,
        *(x * ones for x in (0.9, 0.7, 0.1, 3, 0.95)),
    )
    none = _zeros(_SERIES, 1)
    state = State(
        0 * ceiling,
        ceiling.diag_embed(),
        0 * ones,
        none,
        none,
        none,
        none,
        0 * ones,
        0 * ones,
        ones,
        3 * ones,
    )
    design = source.between(0.1, 1, _STEPS, 6) * ceiling.new_tensor([1, 0, 0, 0, 1, -1])
    factors = source.between(0.5, 2, 2, _STEPS, 1).log()
    inputs = Inputs(
        design, source.between(1, 2, _SERIES, _STEPS, 1), factors,
        source.between(0.01, 0.1, 2, _STEPS, 1, 1), source.below(2, _SERIES),
    )  # fmt: skip
    return (
        Structure(family, True, True, True, 2 * (family != BERNOULLI), 4, blocks),
        settings,
        state,
        inputs,
    )


def _filters(source: _Source) -> Cases:
    y = source.with_gaps(source.between(0.3, 30, _SERIES, _STEPS).floor())
    cases: Cases = {"dglm_filter": [], "dglm_paths": []}
    for family in (BERNOULLI, POISSON, NORMAL):
        structure, *model = _dynamic_model(source, family)
        laws = Law(*(_zeros(*y.shape) for _ in Law._fields))
        kept = Posterior(_zeros(*y.shape, 6), _zeros(*y.shape, 6, 6), _zeros(*y.shape, 1))
        observed = y.clamp(max=1) if family == BERNOULLI else y
        cases["dglm_filter"].append((structure, *model, observed, laws, kept, False))
        gate, streams = source.below(5, *y.shape, 27) > 0, source.below(99, _SERIES, 2)
        cases["dglm_paths"].append(
            (structure._replace(window=0), *model, gate, streams, _KEY, _zeros(*gate.shape))
        )
    structures, settings, states, inputs = zip(
        *(_dynamic_model(source, one) for one in (BERNOULLI, POISSON)), strict=True
    )
    states = tuple(State(*(torch.cat([field] * 3) for field in state)) for state in states)
    inputs = tuple(one._replace(factor_covariance=_zeros(0, 0, 0, 0)) for one in inputs)
    parts, samples = (
        torch.stack([y.clamp(max=1), y], 2),
        source.between(0.5, 2, 3, 2, _STEPS, 1).log(),
    )
    results = _zeros(_SERIES, 3, _STEPS, 2, 4), _zeros(*parts.shape, 2, 6)
    return cases | {
        "dglm_sampled": [(structures, settings, states, inputs, parts, samples, *results)]
    }


def _btf(source: _Source) -> Cases:
    """Counts that follow the level of their first lag, with four levels and two lags."""
    pairs, count, ones = (_CHAINS, _SERIES), 45, _zeros(_SERIES) + 1
    levels, each = source.below(4, _SERIES, count + 2), ones.long()
    values = ones[:, None] * ones.new_tensor([0, 1, 5, 6, 20, 22, 70, 75])
    rows = Rows(
        levels.byte(), 4 * each, (each.cumsum(0) - 1)[:, None].repeat(1, 2), each[:2].cumsum(0),
        count + 1 - each.cumsum(0), (torch.ones_like(levels).cumsum(1) - 1)[:, 2:].int(),
        (2 * levels[:, 1:-1] + source.below(2, _SERIES, count)).int(), values,
    )  # fmt: skip
    sizes = ones[:, None] * ones.new_tensor([5, 10, 20, 40, math.inf])
    prior, index = RatePrior(ones, ones / 20, sizes, _zeros(*sizes.shape)), source.below(5, *pairs)
    single = Partitions(
        _zeros(*pairs, 2, 4, dtype=torch.uint8), source.below(1, *pairs, 2) + 1, index
    )
    shares = source.between(0.1, 1, *pairs, 2, 4, 3).softmax(-1)
    state = Factorisation(
        single.classes.cumsum(2) - 1, 3 * single.classes, source.below(9, *pairs, count).int(),
        shares, source.below(7, *pairs, 9).int(), source.between(1, 2, *pairs, 7).log_softmax(-1),
        source.between(0.5, 80, *pairs, 7).log(), index,
    )  # fmt: skip
    histogram = Histogram(values, source.below(40, *values.shape).double(), ones, ones / 20, 0.5)
    return {
        "btf_sweep": [(rows, prior, Concentrations(0.5, 1.0), state, _KEY, 2)],
        "selection_sweep": [
            (rows, prior, Rules(0.5, _zeros(_SERIES, 5), ordered, 16, 9), single, _KEY, 2)
            for ordered in (False, True)
        ],
        "mixture_sweep": [(histogram, Mixture(state.log_rates, state.log_weights), _KEY, 2)],
    }


def _inar(source: _Source) -> Cases:
    pairs, ones = (_CHAINS, _SERIES), _zeros(_SERIES) + 1
    counts = (source.between(3, 9, *pairs, _STEPS) * ones.cumsum(0)[:, None] ** 3).int()
    steps = Steps(
        2 * ones.long(), _STEPS * ones.long(), source.below(4, _SERIES, _STEPS) == 0, ones, True
    )
    sizes = _zeros(*pairs, _STEPS, dtype=torch.int32)
    sizes[..., 0] = _STEPS - 2
    state = Chain(
        counts, (counts // 4)[..., None].repeat(1, 1, 1, 2), source.between(0.1, 0.4, *pairs, 2),
        0 * counts, counts.double() / 2, sizes,
    )  # fmt: skip
    prior = Prior(ones[:2], ones, ones / 50, ones / 2, ones)
    return {"inar_sweep": [(steps, prior, state, _KEY, 2)]}


def small_cases() -> Cases:
    """By the name of the operation. Cases may share tensors, so run them on copies."""
    source = _Source()
    families = _draws, _factorisations, _filters, _btf, _inar
    return {name: cases for family in families for name, cases in family(source).items()}
