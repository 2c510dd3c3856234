"""The rolling-origin forecasts that a refit scores: some leads and origins of a few series."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gputensor.kernels.auto.filter import layout as at
from gputensor.kernels.random.tallies import repeatable
from gputensor.models.auto.filters.bank import Window
from gputensor.models.auto.screening.zero_runs import chance_of_zero

_FORECASTS, _STATES = 40_000, 12_000
_MIN_ORIGINS, _MAX_ORIGINS = 16, 1500
_WHOLE_FORECASTS, _MIN_WHOLE = 150_000, 6
# A forecast that is older by this share of the history counts 1/e as much.
_RECENCY = 0.4


def fixed_stream() -> torch.Generator:
    """A refit takes no seed: the same data give the same fit."""
    return torch.Generator("cpu").manual_seed(0)


def plan_origins(series: int, steps: int, horizon: int) -> tuple[Tensor, Tensor, Tensor]:
    """On the CPU: the origins, their leads [origin, lead], and the weight of each origin."""
    first = min(max(4, steps // 6), 60, steps - 1)
    count = min(max(_STATES // series, _MIN_ORIGINS), _MAX_ORIGINS)
    ages = torch.linspace(0, 1, count, dtype=torch.float64) ** 1.5
    origins = (steps - 1 - (steps - 1 - first) * ages).round().long().unique()
    each = min(max(_FORECASTS // (series * len(origins)), 2), horizon)
    room = (steps - origins).clamp(max=horizon)
    shifts = torch.rand(len(origins), 1, dtype=torch.float64, generator=fixed_stream())
    leads = ((torch.arange(each) + shifts) / each * room[:, None]).long()
    stands_for = origins.diff(append=origins.new_tensor([steps])) * room
    return origins, leads, stands_for * ((origins - steps).double() / (_RECENCY * steps)).exp()


@dataclass(frozen=True)
class RollingForecasts:
    """Tensors are [series, origin, lead], but for the first three."""

    shown: Tensor  # the states at the origins
    origins: Tensor
    leads: Tensor
    values: Tensor  # what came; 0 where there is no weight
    weights: Tensor
    ordinary: Tensor  # whether the filters took that value as it came
    information: float  # about the number of independent ones

    @classmethod
    def of(cls, window: Window, shown: Tensor, plan: tuple[Tensor, ...]) -> "RollingForecasts":
        origins, leads, weights = plan
        targets = origins[:, None] + leads
        values = window.values[:, targets]
        scored = ~values.isnan() & (shown[:, :, -1, at.SEEN, None] > at.UNSCORED)
        scored &= chance_of_zero(window.zero_runs, window.clock, origins, leads) == 0
        # The errors of different series are far from independent.
        series, steps = window.values.shape
        information = min(float(scored.sum()), 4 * series**0.5 * steps / window.clock.horizon)
        ordinary = ~window.zero_runs.skipped[:, targets]
        return cls(
            shown,
            origins,
            leads,
            values.nan_to_num(),
            weights[:, None] * scored,
            ordinary,
            information,
        )

    def whole_horizons(self, window: Window) -> "RollingForecasts":
        """Every lead, from the latest of the origins that are half a horizon apart or more."""
        (series, steps), horizon = window.values.shape, window.clock.horizon
        stretches = (steps - 1 - self.origins) // (horizon // 2)
        (firsts,) = (stretches.diff(prepend=stretches[:1] + 1) != 0).nonzero(as_tuple=True)
        count = max(_WHOLE_FORECASTS // (series * horizon), _MIN_WHOLE)
        chosen = firsts.flip(0)[:: max(min(len(firsts) // count, 2), 1)][:count].flip(0)
        origins, leads = self.origins[chosen], torch.arange(horizon, device=chosen.device)
        room = (steps - origins)[:, None]
        weights = ((origins - steps).double() / (_RECENCY * steps)).exp()
        whole = RollingForecasts.of(
            window, self.shown[:, chosen], (origins, leads.minimum(room - 1), weights)
        )
        return replace(whole, weights=whole.weights * (leads < room))

    def draw(self, count: int) -> Tensor:
        """The flat positions of so many ordinary ones, evenly spread by their weights."""
        passed = repeatable.cumsum((self.weights * self.ordinary).flatten(), 0)
        marks = torch.arange(count, dtype=passed.dtype, device=passed.device) + 0.5
        return torch.searchsorted(passed, marks / count * passed[-1]).clamp(max=len(passed) - 1)
