"""What a refit estimates for each series."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.random.tallies import repeatable
from gputensor.models.auto.clock import Clock
from gputensor.models.auto.events.effects import EventEffects
from gputensor.models.auto.filters.bank import blank_state
from gputensor.models.auto.network.features import MEMORY
from gputensor.models.auto.panel.decomposition import week_phases
from gputensor.models.auto.seasons.cycles import cycles_of
from gputensor.models.auto.seasons.regression import Regression
from gputensor.models.execution.process_group import ProcessGroup
from gputensor.models.inputs.groups import Groups


def recent_steps(clock: Clock) -> int:
    """As far back as the network's features need effects."""
    return MEMORY * clock.horizon + 1


class SeriesEstimates(NamedTuple):
    """Every field has the series along its first axis."""

    started: Tensor  # whether it has had a count
    sampled: Tensor  # whether it is in the sample, from which the pooled hyperparameters are
    totals: Tensor  # whether it is a running total
    tables: Tensor  # [series, phase of each cycle in turn]
    recent: Tensor  # [series, time]: the summed effects of the last steps, as the filters met them
    centres: Tensor  # these three make its `Regression`
    scales: Tensor
    coefficients: Tensor
    variances: Tensor  # the variances of the coefficients
    event_means: Tensor  # these three make its `EventEffects`
    event_variances: Tensor
    resting: Tensor
    dispersion: Tensor
    state: Tensor  # of its filters

    @classmethod
    def blank(
        cls, series: int, clock: Clock, steps: int, regressors: int, keys: int, device: torch.device
    ) -> "SeriesEstimates":
        """For a refit of so many steps."""

        def zeros(dtype: torch.dtype, *shape: int) -> Tensor:
            return torch.zeros(series, *shape, dtype=dtype, device=device)

        return cls(
            zeros(torch.bool),
            zeros(torch.bool),
            zeros(torch.bool),
            zeros(torch.float32, sum(cycle.phases for cycle in cycles_of(clock, steps))),
            zeros(torch.float32, min(recent_steps(clock), steps)),
            zeros(torch.float64, regressors),
            zeros(torch.float64, regressors),
            zeros(torch.float64, regressors),
            zeros(torch.float64, regressors),
            zeros(torch.float32, keys),
            zeros(torch.float32, keys),
            zeros(torch.float32, week_phases(clock)),
            zeros(torch.float64),
            blank_state(series, device),
        )

    @property
    def regression(self) -> Regression:
        return Regression(self.centres, self.scales, self.coefficients)

    @property
    def events(self) -> EventEffects:
        return EventEffects(self.event_means, self.event_variances, self.resting)

    def take(self, rows: slice | Tensor) -> "SeriesEstimates":
        return SeriesEstimates(*(field[rows] for field in self))

    def put(self, rows: Tensor, estimates: "SeriesEstimates") -> None:
        for field, given in zip(self, estimates, strict=True):
            field[rows] = given

    def adopt_newcomers(self, groups: Groups, processes: ProcessGroup) -> None:
        """Give each series with no count the mean seasons of its group, or else of all."""
        new, sources = ~self.started, groups.sources
        if not any(processes.collect(bool(new.any()))):
            return

        def sums(values: Tensor) -> Tensor:
            flat = values.double().reshape(len(values), -1) * self.started[:, None]
            own = repeatable.index_add_(
                flat.new_zeros(len(groups.members), flat.shape[1]), 0, sources, flat
            )
            return processes.total(own)

        sizes = sums(self.started)
        for field in (self.totals, self.tables, self.recent, self.dispersion, *self.events):
            if field.numel():
                total = sums(field)
                means = (total / sizes).where(sizes > 0, total.sum(0) / sizes.sum().clamp(min=1))
                means = means[sources[new]].view_as(field[new])
                field[new] = means > 0.5 if field is self.totals else means.to(field.dtype)
