"""The filters that the default method weighs, and a pass of them over a stretch of time."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.cycle.kinds import Cycle
from gputensor.kernels.auto.filter.definition import auto_filter
from gputensor.kernels.auto.filter.state import PARTS, QUARTERS, Dynamics, Rules, State, Steps
from gputensor.kernels.auto.scale import scaled
from gputensor.kernels.runtime.backend import Backend
from gputensor.models.auto.clock import Clock
from gputensor.models.auto.screening.zero_runs import ZeroRuns
from gputensor.models.mixture.candidates import Candidate

# In horizons: how long a filter's losses, and the sizes of its errors, are remembered.
_LOSS_MEMORY, _SQUARE_MEMORY = 5, 3
# As logarithms: the seasons leave next to nothing.
_OUT_OF_SEASON = -4.5
# The year's effect is nil, low, or at its peak.
_NIL, _LOW, _PEAK = -7.0, -2.0, 0.5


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


# The slowest comes first. With both variants of the seasons, they fill one vector.
_LANES = (
    *map(_Lane, (2e-5, 5e-3, 0.4)),
    _transient(2e-4, 0.4, 0.8),
    _sloped(0.02, 2e-3, 1.0, 0.1),
    _sloped(0.015, 1e-5, 0.993, 0.05),
    _sloped(0.05, 0.01, 0.9, 0.05),
    _sloped(1.0, 0.6, 0.8, 1.0),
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
    rows = [(*lane, full) for full in (0, 1) for lane in _LANES]
    return Dynamics(*torch.tensor(rows, dtype=torch.float64, device=device).T.contiguous())


def blank_state(series: int, like: Tensor) -> State:
    return State(*(like.new_zeros(series, parts, len(FILTERS)) for parts in PARTS))


@dataclass(frozen=True)
class Window:
    """Some series over a stretch of time, and all that is known of them but the filters' states."""

    clock: Clock
    first_step: int
    refitted: int  # the steps before the last refit
    is_whole: bool  # whether the values are counts, and not small units of amounts
    values: Tensor  # [series, time], on the filters' scale
    zero_runs: ZeroRuns
    dispersion: Tensor  # [series]
    # These may run on past the values. Effects are logarithms.
    effects: Tensor  # [series, 2, time]: without the optional cycles, and with them
    parts: dict[Cycle, Tensor]  # the cycles' part of those, each [series, time]
    known_effects: Tensor  # and that of the regressors and events
    variances: Tensor  # the variance of that
    regressors: Tensor  # [series, regressor, time], standardised

    @cached_property
    def adjusted(self) -> Tensor:
        """[series, time]: the values without their effects; 0 where they are missing."""
        effects = self.effects[:, -1, : self.values.shape[1]]
        return scaled(self.values.nan_to_num(), (-effects).exp())

    @property
    def out_of_season(self) -> Tensor:
        return self.effects[:, -1, : self.values.shape[1]] < _OUT_OF_SEASON

    @cached_property
    def dormant(self) -> Tensor:
        """The zeros from the depth of a year's off-season until its next sale, or its next peak.

        They would take the level to zero, as a smooth season is never quite that low. Where it
        is, they do no harm, and count against the filters that have no year.
        """
        time = torch.arange(self.values.shape[1], device=self.values.device)
        year = [one for cycle, one in self.parts.items() if cycle.optional and cycle.wanders]
        if not (self.clock.year and year):
            return torch.zeros_like(self.zero_runs.skipped)
        effects = torch.stack(year).sum(0)[:, time]
        low, sold = ((time * one).cummax(1).values for one in (effects < _LOW, self.values > 0))
        return (low > sold) & (effects < _PEAK) & (effects > _NIL)

    def largest(self, origins: Tensor) -> Tensor:
        """[series, origin, 1, 1]: the largest value so far."""
        return self.values.nan_to_num().cummax(1).values[:, origins - 1, None, None]

    def filter(
        self, state: State, start: int, origins: Tensor, backend: Backend
    ) -> tuple[State, State]:
        """Go on from the state before `start`. Returns the last, and snapshots at the origins."""
        steps, horizon = slice(start, self.values.shape[1]), self.clock.horizon
        values, effects = self.values[:, steps], self.effects[..., steps]
        # Before the first sale, a zero out of season says nothing of the level.
        unsold = ((self.values > 0).cumsum(1) == 0) & self.out_of_season
        # Nor does any step that the routine rules out, such as an hour at which a shop is closed.
        closed = self.effects[:, 0, : steps.stop] < _OUT_OF_SEASON
        skipped = self.zero_runs.skipped | unsold | closed | self.dormant
        positions = origins.new_full((values.shape[1] + 1,), -1)
        positions[origins - start] = torch.arange(len(origins), device=origins.device)
        memories = (1 - 1 / (horizons * horizon) for horizons in (_LOSS_MEMORY, _SQUARE_MEMORY))
        given = Steps(
            values=values.masked_fill(skipped[:, steps], torch.nan),
            restarts=self.zero_runs.restarts[:, steps],
            factors=effects.exp(),
            dispersion=self.dispersion,
            positions=positions,
        )
        rules = Rules(self.first_step + start, horizon // QUARTERS, *memories)
        dynamics = dynamics_on(values.device)
        return auto_filter(rules, dynamics, given, state, len(origins), backend=backend)
