"""The past forecasts on which a review judges: some leads from some origins, of a few series."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gputensor.kernels.auto.filter import layout as at
from gputensor.kernels.random.tallies import repeatable
from gputensor.models.auto.filters.bank import Scene
from gputensor.models.auto.screening.spells import chance_of_zero

_FORECASTS, _STATES = 40_000, 12_000
_MIN_ORIGINS, _MAX_ORIGINS = 16, 1500
_WHOLE_FORECASTS, _MIN_WHOLE = 150_000, 6
# A forecast that is older by this share of the history counts 1/e as much.
_RECENCY = 0.4


def fixed_stream() -> torch.Generator:
    """A review takes no seed: the same data give the same fit."""
    return torch.Generator("cpu").manual_seed(0)


def plan_trials(series: int, steps: int, reach: int) -> tuple[Tensor, Tensor, Tensor]:
    """On the CPU: the origins, their leads [origin, lead], and the weight of each origin."""
    first = min(max(4, steps // 6), 60, steps - 1)
    count = min(max(_STATES // series, _MIN_ORIGINS), _MAX_ORIGINS)
    ages = torch.linspace(0, 1, count, dtype=torch.float64) ** 1.5
    origins = (steps - 1 - (steps - 1 - first) * ages).round().long().unique()
    each = min(max(_FORECASTS // (series * len(origins)), 2), reach)
    room = (steps - origins).clamp(max=reach)
    shifts = torch.rand(len(origins), 1, dtype=torch.float64, generator=fixed_stream())
    leads = ((torch.arange(each) + shifts) / each * room[:, None]).long()
    stands_for = origins.diff(append=origins.new_tensor([steps])) * room
    return origins, leads, stands_for * ((origins - steps).double() / (_RECENCY * steps)).exp()


@dataclass(frozen=True)
class Trials:
    """Tensors are [series, origin, lead], but for the first three."""

    shown: Tensor  # the states at the origins
    origins: Tensor
    leads: Tensor
    values: Tensor  # what came; 0 where there is no weight
    weights: Tensor
    ordinary: Tensor  # whether the filters took that value as it came
    information: float  # about the number of independent ones

    @classmethod
    def of(cls, scene: Scene, shown: Tensor, plan: tuple[Tensor, ...]) -> "Trials":
        origins, leads, weights = plan
        targets = origins[:, None] + leads
        values = scene.values[:, targets]
        scored = ~values.isnan() & (shown[:, :, -1, at.SEEN, None] > at.UNSCORED)
        scored &= chance_of_zero(scene.spells, scene.clock, origins, leads) == 0
        # The errors of different series are far from independent.
        series, steps = scene.values.shape
        information = min(float(scored.sum()), 4 * series**0.5 * steps / scene.clock.reach)
        ordinary = ~scene.spells.skipped[:, targets]
        return cls(
            shown,
            origins,
            leads,
            values.nan_to_num(),
            weights[:, None] * scored,
            ordinary,
            information,
        )

    def whole_horizons(self, scene: Scene) -> "Trials":
        """Every lead, from the latest of the origins that are half a horizon apart or more."""
        (series, steps), reach = scene.values.shape, scene.clock.reach
        stretches = (steps - 1 - self.origins) // (reach // 2)
        (firsts,) = (stretches.diff(prepend=stretches[:1] + 1) != 0).nonzero(as_tuple=True)
        count = max(_WHOLE_FORECASTS // (series * reach), _MIN_WHOLE)
        chosen = firsts.flip(0)[:: max(min(len(firsts) // count, 2), 1)][:count].flip(0)
        origins, leads = self.origins[chosen], torch.arange(reach, device=chosen.device)
        room = (steps - origins)[:, None]
        weights = ((origins - steps).double() / (_RECENCY * steps)).exp()
        whole = Trials.of(scene, self.shown[:, chosen], (origins, leads.minimum(room - 1), weights))
        return replace(whole, weights=whole.weights * (leads < room))

    def draw(self, count: int) -> Tensor:
        """The flat places of so many ordinary ones, evenly spread by their weights."""
        passed = repeatable.cumsum((self.weights * self.ordinary).flatten(), 0)
        marks = torch.arange(count, dtype=passed.dtype, device=passed.device) + 0.5
        return torch.searchsorted(passed, marks / count * passed[-1]).clamp(max=len(passed) - 1)
