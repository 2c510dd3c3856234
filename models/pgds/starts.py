"""Where the chains begin.

Components that share one pattern take thousands of sweeps to merge. So if the counts have a clear
rank, the chains begin with only that many components alive. Otherwise all begin alive, at random.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.random.tallies.definition import add_up
from gputensor.models.pgds.data import Data
from gputensor.models.pgds.settings import Parameters, with_plain_defaults

# A larger matrix is not searched for a rank, nor one with a shorter side than this.
_MOST_CELLS, _LEAST_SIDE = 2**20, 6
# A singular value is noise up to this multiple of the largest that noise is expected to give.
_NOISE_EDGE = 1.1
# A rank is clear if the variance that is left is within so many standard errors of Poisson's, or if
# the next singular value is this many times smaller.
_NOISE_ERRORS, _CLEAR_GAP = 5.0, 2.0
_BALANCINGS, _RESTARTS, _ITERATIONS = 30, 6, 120
_DEAD = 1e-12


def clear_rank(y: Tensor) -> int | None:
    """y: counts, with NaN for missing. Rows and columns are scaled to give Poisson noise the
    variance 1 (Landa, Zhang and Kluger 2022), and the singular values above that noise counted.
    """
    y = y[y.nansum(1) > 0][:, y.nansum(0) > 0]
    if min(y.shape) < _LEAST_SIDE or y.isnan().any():
        return None
    rows = y.new_ones(len(y))
    for _ in range(_BALANCINGS):
        columns = len(y) / (rows @ y)
        rows = y.shape[1] / (y @ columns)
    values = torch.linalg.svdvals(rows.sqrt()[:, None] * y * columns.sqrt())
    for rank in range(1, len(values) // 2 + 1):
        height, width = len(y) - rank, y.shape[1] - rank
        noise = float(values[rank:].square().sum()) / (height * width)
        if values[rank] <= _NOISE_EDGE * math.sqrt(noise) * (height**0.5 + width**0.5):
            stands_out = rank > 1 and values[rank - 1] >= _CLEAR_GAP * values[rank]
            poisson = noise <= 1 + _NOISE_ERRORS * math.sqrt(2 / (height * width))
            return rank if poisson or stands_out else None
    return None


def _factorised(y: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The likeliest of a few Poisson factorisations: [series, component], [time, component]."""
    rng = Rng(0, y.device, backend="torch")
    loadings, courses = (draws.uniform(y.new_empty(_RESTARTS, side, rank), rng) for side in y.shape)
    observed, counts = (~y.isnan()).double(), y.nan_to_num()

    def fitted() -> Tensor:
        return loadings @ courses.mT + _DEAD

    for _ in range(_ITERATIONS):
        loadings *= (counts / fitted()) @ courses / (observed @ courses + _DEAD)
        courses *= (counts / fitted()).mT @ loadings / (observed.T @ loadings + _DEAD)
    rates = fitted()
    best = (counts * rates.log() - observed * rates).sum((1, 2)).argmax()
    return loadings[best], courses[best]


def low_rank_start(data: Data, most: int) -> tuple[Tensor, Tensor] | None:
    """Loadings and time courses, if the counts have a clear rank below `most`."""
    if data.modes or math.prod(data.shape) > _MOST_CELLS or min(data.shape) < _LEAST_SIDE:
        return None
    y = data.filled(data.values.new_full(data.gaps.step.shape, math.nan)).to_dense()
    y = y[:, data.neighbours[0]]  # a missing step begins as the one before it
    seen = y[:, data.observed_steps]
    if not seen.nansum() > 0:
        return None
    # The gaps get draws from a generous fit, so that they look like the rest.
    if seen.isnan().any():
        loadings, courses = _factorised(seen, min(most, min(seen.shape) // 4 + 1))
        drawn = draws.poisson(loadings @ courses.T, Rng(0, y.device, backend="torch"))
        seen = drawn.where(seen.isnan(), seen)
    rank = clear_rank(seen)
    if rank is None or rank >= most:
        return None
    loadings, courses = _factorised(y, rank)
    totals = loadings.sum(0)
    # Rounding keeps the start the same on any number of threads.
    return _rounded(loadings / totals + 0.01 / len(y)), _rounded(courses * totals + 0.5)


def _rounded(values: Tensor) -> Tensor:
    return values.log().round(decimals=2).exp()


def relative_totals(data: Data, values: Tensor) -> Tensor:
    """[time]: each step's total over their mean. A missing step has its neighbours'."""
    totals = add_up(data.cells.step, values[0], data.shape[1]) + 1
    totals = totals[data.neighbours].mean(0)
    return totals / totals.mean()


def alive_from(start: tuple[Tensor, Tensor], random: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The fields of a random state in which the first components are these, and the rest dead."""
    (loadings, courses), fields = start, {name: one.clone() for name, one in random.items()}
    alive = loadings.shape[1]
    fields["loadings"][..., :alive] = loadings / repeatable.steady_sum(loadings, 0)
    fields["factors"].zero_()[..., :alive] = courses
    fields["weights"][:, alive:] = _DEAD
    fields["transition"][:, alive:] = 0
    fields["transition"] /= fields["transition"].sum(1, keepdim=True)
    fields["scale"].fill_(1)
    fields.pop("shocks", None)
    return fields


def lengthened(last: Mapping[str, Tensor], steps: int, stationary: bool) -> Parameters:
    """An earlier fit's states, with the factors' expected values for the new steps."""
    state = with_plain_defaults(last)
    factors, more = [state.factors], steps - state.factors.shape[1]
    for _ in range(more):
        factors.append(state.next_means(factors[-1][:, -1:]))
    scale = torch.cat([state.scale, state.scale.median(1, True).values.expand(-1, more)], 1)
    return state._replace(
        factors=torch.cat(factors, 1),
        shocks=torch.cat([state.shocks, state.shocks[:, -1:].expand(-1, more)], 1),
        scale=state.scale if stationary else scale,
    )
