"""The counts and regressors that a fit keeps, and a sample of its series."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gputensor.models.auto.events.codes import LAYERS
from gputensor.models.inputs.regressors import Columns, carry_forward
from gputensor.models.running.team import Team

# What all series share is learnt from no more than this, and at least a few series.
_SAMPLE_CELLS, _MIN_SAMPLE, _MAX_SAMPLE = 400_000, 16, 1024
Rows = slice | Tensor


def _appended(old: Tensor, new: Tensor) -> Tensor:
    rows = max(len(old), len(new))
    return torch.cat([old.expand(rows, -1), new.expand(rows, -1)], 1)


@dataclass(frozen=True)
class History:
    first_step: int
    y: Tensor  # [series, time]
    columns: Columns  # these may run on past y

    @property
    def steps(self) -> int:
        """Those since the fit's first."""
        return self.first_step + self.y.shape[1]

    def continued(self, y: Tensor, columns: Columns, horizon: int = 0) -> "History":
        """The columns run on over the horizon. One that either side lacks is 0 there."""
        blanks = y.new_zeros(1, self.y.shape[1]), y.new_zeros(1, y.shape[1] + horizon)
        joined = {
            name: _appended(self.columns.get(name, blanks[0]), columns.get(name, blanks[1]))
            for name in self.columns | columns
        }
        return History(self.first_step, torch.cat([self.y, y], 1), joined)

    @property
    def regressor_names(self) -> tuple[str, ...]:
        return tuple(name for name in self.columns if name not in LAYERS)

    def between(self, start: int, stop: int) -> "History":
        kept = slice(max(start - self.first_step, 0), stop - self.first_step)
        columns = {name: column[:, kept] for name, column in self.columns.items()}
        return History(self.first_step + kept.start, self.y[:, kept], columns)

    def take(self, rows: Rows) -> "History":
        columns = {name: one if len(one) == 1 else one[rows] for name, one in self.columns.items()}
        return replace(self, y=self.y[rows], columns=columns)

    def copied(self) -> "History":
        """The caller's arrays may change later."""
        columns = {name: column.clone() for name, column in self.columns.items()}
        return History(self.first_step, self.y.clone(), columns)

    def widened(self, series: int, places: Tensor) -> "History":
        """With empty rows for new series. places: where the old ones are among all."""

        def spread(rows: Tensor) -> Tensor:
            return rows.new_full((series, rows.shape[1]), torch.nan).index_copy_(0, places, rows)

        columns = {
            name: one if len(one) == 1 else spread(one) for name, one in self.columns.items()
        }
        return History(self.first_step, spread(self.y), columns)

    def regressors(self, steps: int) -> Tensor:
        """[series or 1, regressor, time] of so many steps, which the columns must have."""
        columns = [carry_forward(self.columns[name]) for name in self.regressor_names]
        if not columns:
            return self.y.new_empty(1, 0, steps)
        return torch.stack(torch.broadcast_tensors(*columns), 1)

    def joined(self, team: Team) -> "History":
        """With the series of all the team."""
        series = len(self.y)
        columns = {name: team.join(one.expand(series, -1)) for name, one in self.columns.items()}
        return replace(self, y=team.join(self.y), columns=columns)


def sample_rows(started: Tensor, steps: int, team: Team) -> tuple[Tensor, int]:
    """This process's rows among an even sample of the team's started series, and their number."""
    (rows,) = started.nonzero(as_tuple=True)
    total = sum(team.collect(len(rows)))
    wanted = min(max(_SAMPLE_CELLS // steps, _MIN_SAMPLE), _MAX_SAMPLE, total)
    places = team.first_row(len(rows)) + torch.arange(len(rows), device=rows.device)
    return rows[places * wanted % max(total, 1) < wanted], total
