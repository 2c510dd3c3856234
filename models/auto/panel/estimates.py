"""What a refit estimates for each series."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.cycle.kinds import Cycle
from gputensor.kernels.auto.filter.state import State
from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.tuples import leaves, map_tensors
from gputensor.models.auto.clock import Clock
from gputensor.models.auto.events.effects import EventEffects
from gputensor.models.auto.filters.bank import blank_state
from gputensor.models.auto.network.features import MEMORY
from gputensor.models.auto.panel.decomposition import week_phases
from gputensor.models.auto.pool.members import NAMES
from gputensor.models.auto.seasons.regression import TERMS, Regression
from gputensor.models.execution.process_group import ProcessGroup
from gputensor.models.inputs.groups import Groups


def recent_steps(clock: Clock) -> int:
    """As far back as the network's features need effects."""
    return MEMORY * clock.horizon + 1


class Sizes(NamedTuple):
    """Of what a refit reads."""

    steps: int
    regressors: int
    events: int


class SeriesEstimates(NamedTuple):
    """Every field has the series along its first axis."""

    started: Tensor  # whether it has had a count
    sampled: Tensor  # whether it is in the sample, from which the pooled hyperparameters are
    totals: Tensor  # whether it is a running total
    tables: Tensor  # [series, phase of each cycle in turn]
    recent: Tensor  # [series, time]: the summed effects of the last steps, as the filters met them
    regression: Regression
    events: EventEffects
    dispersion: Tensor
    state: State  # of its filters
    leanings: Tensor  # [series, member]: the logarithms of its weights over the panel's

    @classmethod
    def blank(
        cls, series: int, clock: Clock, cycles: Sequence[Cycle], sizes: Sizes, device: torch.device
    ) -> "SeriesEstimates":
        def zeros(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
            return torch.zeros(series, *shape, dtype=dtype, device=device)

        ranges, terms = [(sizes.regressors,)] * 3, [(sizes.regressors, TERMS)] * 3
        of_events = sizes.events, sizes.events, week_phases(clock)
        return cls(
            started=zeros(dtype=torch.bool),
            sampled=zeros(dtype=torch.bool),
            totals=zeros(dtype=torch.bool),
            tables=zeros(sum(cycle.phases for cycle in cycles), dtype=torch.float32),
            recent=zeros(min(recent_steps(clock), sizes.steps), dtype=torch.float32),
            regression=Regression(*(zeros(*shape) for shape in ranges + terms)),
            events=EventEffects(*(zeros(size, dtype=torch.float32) for size in of_events)),
            dispersion=zeros(),
            state=blank_state(series, zeros()),
            leanings=zeros(len(NAMES)),
        )

    def take(self, rows: slice | Tensor) -> "SeriesEstimates":
        return map_tensors(lambda field: field[rows], self)

    def put(self, rows: Tensor, estimates: "SeriesEstimates") -> None:
        for field, given in zip(leaves(self), leaves(estimates), strict=True):
            field[rows] = given

    def adopt_newcomers(self, groups: Groups, processes: ProcessGroup) -> None:
        """Give each series with no count the mean seasons of its group, or else of all."""
        new, sources = ~self.started, groups.sources
        if not any(processes.collect(bool(new.any()))):
            return

        def sums(values: Tensor) -> Tensor:
            flat = values.double().reshape(len(values), -1) * self.started[:, None]
            own = flat.new_zeros(len(groups.members), flat.shape[1])
            return processes.total(repeatable.index_add_(own, 0, sources, flat))

        sizes = sums(self.started)
        for field in (self.totals, self.tables, self.recent, self.dispersion, *self.events):
            if field.numel():
                total = sums(field)
                means = (total / sizes).where(sizes > 0, total.sum(0) / sizes.sum().clamp(min=1))
                means = means[sources[new]].view_as(field[new])
                field[new] = means > 0.5 if field is self.totals else means.to(field.dtype)
