"""The counts, regressors and events that a fit keeps, and a sample of its series."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gputensor.models.auto.events.keys import Layers, layers_of
from gputensor.models.execution.process_group import ProcessGroup
from gputensor.models.inputs.batch import LAYERS, Batch
from gputensor.models.inputs.regressors import appended, carry_forward

# What all series share is learnt from no more than this, and at least a few series.
_SAMPLE_CELLS, _MIN_SAMPLE, _MAX_SAMPLE = 400_000, 16, 1024
Rows = slice | Tensor


def _followed_by(old: Layers, new: Layers, steps: tuple[int, int], like: Tensor) -> Layers:
    """A layer that either side lacks has no events there. steps: those of each side."""
    none = [torch.zeros(1, count, dtype=torch.int64, device=like.device) for count in steps]
    return {
        name: appended(old.get(name, none[0]), new.get(name, none[1])) for name in {**old, **new}
    }


@dataclass(frozen=True)
class History:
    """The regressors and the events may run on past y."""

    first_step: int
    batch: Batch  # without its events
    events: Layers

    @classmethod
    def of(cls, batch: Batch) -> "History":
        return cls(0, Batch(batch.y, batch.regressors), layers_of(batch.events))

    @property
    def y(self) -> Tensor:
        return self.batch.y

    @property
    def steps(self) -> int:
        """Those since the fit's first."""
        return self.first_step + self.batch.steps

    @property
    def layers(self) -> Layers:
        """The events, in the order in which their effects are learnt."""
        return {name: self.events[name] for name in LAYERS if name in self.events}

    @property
    def regressor_names(self) -> tuple[str, ...]:
        return tuple(self.batch.regressors)

    def continued(self, later: Batch) -> "History":
        steps = self.batch.steps, later.steps
        events = _followed_by(self.events, layers_of(later.events), steps, self.y)
        return History(self.first_step, self.batch.map(appended, later), events)

    def looking_to(self, future: Batch) -> "History":
        """With what is known of the steps to come, and no more counts."""
        longer = self.continued(future)
        return replace(longer, batch=longer.batch.with_counts(self.y))

    def _map(
        self, of_counts: Callable[[Tensor], Tensor], function: Callable[[Tensor], Tensor]
    ) -> "History":
        batch = self.batch.map_known(function).with_counts(of_counts(self.y))
        events = {name: function(layer) for name, layer in self.events.items()}
        return History(self.first_step, batch, events)

    def between(self, start: int, stop: int) -> "History":
        kept = slice(max(start - self.first_step, 0), stop - self.first_step)
        events = {name: layer[:, kept] for name, layer in self.events.items()}
        return History(self.first_step + kept.start, self.batch.during(kept), events)

    def take(self, rows: Rows) -> "History":
        return self._map(lambda y: y[rows], lambda one: one if len(one) == 1 else one[rows])

    def copied(self) -> "History":
        """The caller's arrays may change later."""
        return self._map(torch.clone, torch.clone)

    def widened(self, series: int, positions: Tensor) -> "History":
        """With empty rows for new series. positions: where the old ones are among all."""

        def spread(rows: Tensor) -> Tensor:
            empty = torch.nan if rows.is_floating_point() else 0
            return rows.new_full((series, rows.shape[1]), empty).index_copy_(0, positions, rows)

        return self._map(spread, lambda one: one if len(one) == 1 else spread(one))

    def regressors(self, steps: int) -> Tensor:
        """[series or 1, regressor, time] of so many steps, which the regressors must have."""
        columns = [carry_forward(column) for column in self.batch.regressors.values()]
        if not columns:
            return self.y.new_empty(1, 0, steps)
        return torch.stack(torch.broadcast_tensors(*columns), 1)

    def joined(self, processes: ProcessGroup) -> "History":
        """With the series of all processes."""
        return self._map(processes.join, lambda one: processes.join(one.expand(len(self.y), -1)))


def sample_rows(started: Tensor, steps: int, processes: ProcessGroup) -> tuple[Tensor, int]:
    """This process's rows among an even sample of all the started series, and their number."""
    (rows,) = started.nonzero(as_tuple=True)
    total = sum(processes.collect(len(rows)))
    wanted = min(max(_SAMPLE_CELLS // steps, _MIN_SAMPLE), _MAX_SAMPLE, total)
    positions = processes.first_row(len(rows)) + torch.arange(len(rows), device=rows.device)
    return rows[positions * wanted % max(total, 1) < wanted], total
