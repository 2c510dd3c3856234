"""The naive baseline: tomorrow is one of the recent days."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.runtime.backend import Backend
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.execution.progress import Progress, reporting
from gputensor.models.inputs.checks import flag, set_fields, whole_number
from gputensor.models.inputs.help_texts import with_model_help
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import OwnModel, Traits, traits_of
from gputensor.models.predictions.forecast import Forecast, check_size, drawn_forecast
from gputensor.models.storage.stored_fit import Saved, StoredFit


@dataclass(frozen=True, kw_only=True)
class Empirical(OwnModel):
    """Forecast each step by the empirical distribution of a series' last `window` observations.

    Steps are independent. A series with no observation is forecast as zero.

    amounts: whether the values need not be whole. A table decides that by itself.
    """

    window: int = 112
    amounts: bool | None = None

    def __post_init__(self) -> None:
        set_fields(self, window=whole_number("window", self.window))
        if self.amounts is not None:
            set_fields(self, amounts=flag("amounts", self.amounts))

    @property
    def _traits(self) -> Traits:
        return Traits(
            "nonnegative" if self.amounts else "count",
            self._restore,
            by_series=True,
            is_filter=True,
            with_amounts=partial(replace, self, amounts=True) if self.amounts is None else None,
            kernels=("draw",),
        )

    def _restore(
        self, options: RunOptions, header: dict[str, Any], tensors: dict[str, Tensor]
    ) -> "EmpiricalFit":
        recent = options.read(tensors["recent"], self._traits.support)
        return EmpiricalFit(self, whole_number("steps", header["steps"]), options, recent)

    @with_model_help
    def fit(
        self,
        y: Any,
        *,
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
        backend: Backend = "auto",
        progress: Progress = False,
    ) -> "EmpiricalFit":
        """Keep the last observations of each series, and return an `EmpiricalFit`."""
        options = RunOptions.resolve(y, device, dtype, backend, seed)
        with reporting(progress, "fitting") as report:
            values = options.read(y, self._traits.support)
            options = options.in_process_group(len(values))
            recent = _last_observed(values, self.window)
            report(len(values), len(values))
        return EmpiricalFit(self, values.shape[1], options, recent)


def _last_observed(y: Tensor, window: int) -> Tensor:
    """[series, at most window]: the last observations in order, NaN before them."""
    chunks = []
    for rows in row_chunks(len(y), y.shape[1], y.device):
        observed = (~y[rows].isnan()).byte()
        chunks.append(y[rows].gather(1, observed.argsort(dim=1, stable=True)[:, -window:]))
    return torch.cat(chunks)


@dataclass(frozen=True, eq=False)
class EmpiricalFit(StoredFit):
    """A fit of `Empirical`. It holds the last observations, from which `forecast` draws."""

    model: Empirical
    steps: int
    _options: RunOptions = field(repr=False)
    _recent: Tensor = field(repr=False)

    @property
    def series(self) -> int:
        """The number of series that a forecast has."""
        return len(self._recent)

    def update(self, y: Any, *, progress: Progress = False) -> "EmpiricalFit":
        """The fit on the series continued by y [series, time]."""
        with reporting(progress, "updating") as report:
            values = self._options.read(y, traits_of(self.model).support, self.series)
            recent = _last_observed(torch.cat([self._recent, values], 1), self.model.window)
            report(self.series, self.series)
        return replace(self, steps=self.steps + values.shape[1], _recent=recent)

    def _saved(self) -> Saved:
        return {"steps": self.steps}, {"recent": self._recent}

    def forecast(
        self,
        horizon: int,
        *,
        samples: int = 1000,
        seed: int | None = None,
        progress: Progress = False,
    ) -> Forecast:
        """Paths whose every step holds evenly spaced quantiles of the window, in random order."""
        horizon, samples = check_size(horizon, samples)
        options, seed = self._options, self._options.seed_for(seed)

        def draw(rows: slice) -> Tensor:
            ordered = self._recent[rows].sort(1).values  # NaN goes last
            rng = options.rng(seed, first_row=options.first_row + rows.start)
            shape = len(ordered), horizon, samples
            ranks = draws.uniform(ordered.new_empty(shape), rng).argsort(-1)
            counts = (~ordered.isnan()).sum(1)[:, None, None]
            index = (2 * ranks + 1) * counts // (2 * samples)
            paths = ordered.nan_to_num().gather(1, index.flatten(1)).view_as(index)
            return paths.permute(2, 0, 1).to(options.dtype)

        chunks = row_chunks(self.series, horizon * samples, options.device)
        shape = samples, self.series, horizon
        return drawn_forecast(draw, shape, chunks, options.device, progress)
