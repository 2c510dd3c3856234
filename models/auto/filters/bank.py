"""The filters that the default method weighs, and a pass of them over a stretch of time."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.filter.definition import auto_filter
from gputensor.kernels.auto.filter.layout import QUARTERS, WIDTH, Dynamics, Rules, Steps
from gputensor.kernels.runtime.backend import Backend
from gputensor.models.auto.clock import Clock
from gputensor.models.auto.screening.zero_runs import ZeroRuns
from gputensor.models.mixture.candidates import Candidate

VARIANTS = 2
# In horizons: how long a filter's losses, and the sizes of its errors, are remembered.
_LOSS_MEMORY, _SQUARE_MEMORY = 5, 3
# Where the seasons leave less than exp of this, a zero says nothing.
_OUT_OF_SEASON = -4.5


class _Lane(NamedTuple):
    level_variance: float
    slope_variance: float = 0.0
    damping: float = 0.0
    transient_variance: float = 0.0
    persistence: float = 0.0
    first_slope_variance: float = 0.0


def _transient(level: float, variance: float, persistence: float) -> _Lane:
    return _Lane(level, transient_variance=variance, persistence=persistence)


def _sloped(level: float, variance: float, damping: float, first: float) -> _Lane:
    return _Lane(level, variance, damping, first_slope_variance=first)


_LANES = (
    *map(_Lane, (2e-5, 5e-4, 5e-3, 0.04, 0.4, 8.0)),
    _transient(2e-4, 0.4, 0.8),
    _transient(4e-3, 1.0, 0.6),
    _transient(3e-4, 0.12, 0.95),
    _transient(0.05, 2.0, 0.85),
    _sloped(1e-3, 1e-6, 1.0, 0.1),
    _sloped(0.03, 3e-5, 0.99, 0.02),
    _sloped(0.4, 2e-3, 0.98, 0.05),
    _sloped(0.05, 0.01, 0.9, 0.05),
    _sloped(1.0, 0.6, 0.8, 1.0),
    _sloped(0.02, 2e-3, 1.0, 0.1),
)


@dataclass(frozen=True, kw_only=True)
class Filter(Candidate):
    """One of the default method's. Given to a mixture, it is the Poisson DGLM of its level.

    slope, transient: the share of each that a step keeps; 0 where the filter has none.
    """

    slope: float = 0.0
    transient: float = 0.0


def _describe(lane: _Lane, *, all_seasons: bool) -> Filter:
    ratio = lane.level_variance
    gain = ((ratio * ratio + 4 * ratio) ** 0.5 - ratio) / 2
    return Filter(
        season="own" if all_seasons else "none",
        discount=round(1 - gain, 3),
        slope=lane.damping,
        transient=lane.persistence,
    )


FILTERS = tuple(_describe(lane, all_seasons=full) for full in (False, True) for lane in _LANES)


@cache
@torch.inference_mode(False)
def dynamics_on(device: torch.device) -> Dynamics:
    return Dynamics(*torch.tensor(_LANES, dtype=torch.float64, device=device).T.contiguous())


def blank_state(series: int, device: torch.device) -> Tensor:
    return torch.zeros(series, VARIANTS, WIDTH, dtype=torch.float64, device=device)


@dataclass(frozen=True)
class Window:
    """Some series over a stretch of time, and all that is known of them but the filters' states."""

    clock: Clock
    first_step: int
    values: Tensor  # [series, time], on the filters' scale
    zero_runs: ZeroRuns
    # These may run on past the values.
    effects: Tensor  # [series, variant, time]: logarithms
    parts: list[Tensor]  # of those, each [series, time]
    regressors: Tensor  # [series, regressor, time], standardised
    dispersion: Tensor  # [series]
    variances: Tensor  # [series, time]: the variances of the events' effects

    def filter(
        self, state: Tensor, start: int, origins: Tensor, backend: Backend
    ) -> tuple[Tensor, Tensor]:
        """Go on from the state before `start`. Returns the last state, and those at the origins."""
        steps, horizon = slice(start, self.values.shape[1]), self.clock.horizon
        values, effects = self.values[:, None, steps], self.effects[..., steps]
        silent = self.zero_runs.skipped[:, None, steps] | (values == 0) & (effects < _OUT_OF_SEASON)
        positions = origins.new_full((values.shape[2] + 1,), -1)
        positions[origins - start] = torch.arange(len(origins), device=origins.device)
        memories = (1 - 1 / (horizons * horizon) for horizons in (_LOSS_MEMORY, _SQUARE_MEMORY))
        given = Steps(
            values=values.where(~silent, torch.nan),
            restarts=self.zero_runs.restarts[:, steps],
            effects=effects.exp(),
            dispersion=self.dispersion,
            positions=positions,
        )
        rules = Rules(self.first_step + start, horizon // QUARTERS, *memories)
        dynamics = dynamics_on(values.device)
        return auto_filter(rules, dynamics, given, state, len(origins), backend=backend)
