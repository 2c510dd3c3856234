"""A model's paths as a table's user asked for them, and their summary as a table."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from gputensor.fits.horizon import Ahead
from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.execution.process_group import ProcessGroup
from gputensor.models.predictions.forecast import Forecast, Paths, by_chunks, paths_of
from gputensor.models.predictions.marginals import Marginals
from gputensor.tables.files.frames import to_frame
from gputensor.tables.panel.panel import MAX_CELLS

# Of a mean that comes from a distribution.
_DECIMALS = 4


class TableForecast(Forecast):
    """Joint paths [sample, series, horizon] with the series' `ids` and the steps' `times`.

    `TableFit.paths` returns it. It has all that a `Forecast` has, and `to_frame`.
    """

    def __init__(self, paths: Paths, ids: pl.Series, times: pl.Series, library: Any) -> None:
        super().__init__(paths)
        self._ids, self._times, self._library = ids, times, library

    def __reduce__(self) -> tuple[Any, ...]:
        return _kept, (self.samples, self._ids, self._times, self._library)

    @property
    def ids(self) -> list[Any]:
        """The series in the order of the fit's, and then any totals."""
        return self._ids.to_list()

    @property
    def times(self) -> list[Any]:
        """The date, time or number of each step of the horizon."""
        return self._times.to_list()

    def to_frame(self) -> Any:
        """All paths as a long table of unique_id, ds, sample and y."""
        samples, series, horizon = self.shape
        if samples * series * horizon > MAX_CELLS:
            raise InputError(f"the paths would pass the limit of {MAX_CELLS:,} rows; draw fewer")
        rows, steps, numbers = np.indices((series, horizon, samples), np.int32).reshape(3, -1)
        values = self.samples.permute(1, 2, 0).cpu().numpy().ravel()
        columns = {"unique_id": self._ids.gather(rows), "ds": self._times.gather(steps)}
        return to_frame(pl.DataFrame(columns | {"sample": numbers, "y": values}), self._library)


def _kept(samples: Tensor, *names: Any) -> TableForecast:
    return TableForecast(Paths.of(samples), *names)


class _Reshaper:
    """Draws a model's paths by chunks, and adds each chunk to the totals when it first comes by."""

    def __init__(self, paths: Paths, ahead: Ahead, processes: ProcessGroup) -> None:
        self.paths, self.ahead, self.processes = paths, ahead, processes
        passed = np.append(0, ahead.kept.cumsum())
        # By its first row among those kept: each chunk's rows in the model's paths, and here.
        self.chunks = {
            int(passed[rows.start]): (rows, slice(int(passed[rows.start]), int(passed[rows.stop])))
            for rows in paths.chunks
            if passed[rows.stop] > passed[rows.start]
        }
        self.unsummed = set(self.chunks) if len(ahead.sums) else set()
        self.totals = ahead.sums.blank((ahead.request.horizon, ahead.request.samples), paths.device)
        self.exchanged = False

    def _series(self, start: int) -> Tensor:
        (rows, own), ahead = self.chunks[start], self.ahead
        values = self.paths.draw(rows)
        if not ahead.kept[rows].all():
            values = values[:, torch.as_tensor(ahead.kept[rows], device=values.device)]
        if ahead.positions is not None:
            values = values[..., torch.as_tensor(ahead.positions, device=values.device)]
        if (shut := ahead.shut[own] if len(ahead.shut) > 1 else ahead.shut).any():
            values = values.masked_fill(torch.as_tensor(shut, device=values.device), 0)
        if ahead.request.accumulate:
            values = repeatable.cumsum(values.double(), -1)
        if start in self.unsummed:
            self.unsummed.remove(start)
            ahead.sums.add(self.totals, own, values.permute(1, 2, 0))
        return values

    def draw(self, rows: slice) -> Tensor:
        if rows.start in self.chunks:
            values = self._series(rows.start)
            return values.double() if len(self.totals) else values
        for start in sorted(self.unsummed):
            self._series(start)
        if not self.exchanged:
            self.totals, self.exchanged = self.processes.total(self.totals), True
        return self.totals.permute(2, 0, 1)


def reshaped(forecast: Forecast, ahead: Ahead, processes: ProcessGroup) -> Paths:
    """With closures, the wall clock and the totals; and without the series that are left out."""
    paths, series = paths_of(forecast), int(ahead.kept.sum())
    reshaper = _Reshaper(paths, ahead, processes)
    chunks = [own for _, own in reshaper.chunks.values()]
    if len(ahead.sums):
        chunks.append(slice(series, series + len(ahead.sums)))
    shape = paths.shape[0], series + len(ahead.sums), ahead.request.horizon
    return Paths(reshaper.draw, shape, chunks, paths.device, paths.progress)


def summarise(paths: Forecast, levels: Sequence[float]) -> np.ndarray:
    """[mean and each level, series, horizon]"""
    if not paths.shape[1]:  # one of several processes may have none left
        return np.empty((1 + len(levels), 0, paths.shape[2]))
    both = by_chunks(paths, lambda chunk, _: torch.cat([chunk.mean[None], chunk.quantile(levels)]))
    return both.cpu().numpy()


def summarise_marginals(chunks: Iterable[Marginals], ahead: Ahead) -> np.ndarray:
    """As `summarise` of the `reshaped` paths of these marginals, if there were endlessly many."""
    levels = ahead.request.quantiles
    parts = [
        torch.cat([marginals.mean[None].round(decimals=_DECIMALS), marginals.quantile(levels)])
        for marginals in chunks
    ]
    summaries = torch.cat(parts, 1).cpu().numpy()[:, ahead.kept]
    if ahead.positions is not None:
        summaries = summaries[..., ahead.positions]
    return np.where(ahead.shut, 0, summaries)


def tabulate(
    ids: pl.Series, times: pl.Series, summaries: np.ndarray, levels: Sequence[float]
) -> pl.DataFrame:
    mean, quantiles = np.split(summaries.reshape(len(summaries), -1), [1])
    if (quantiles % 1 == 0).all() and np.abs(quantiles).max() < 2**62:
        quantiles = quantiles.astype(np.int64)
    rows, steps = np.indices(summaries.shape[1:]).reshape(2, -1)
    columns = {"unique_id": ids.gather(rows), "ds": times.gather(steps), "mean": mean[0]}
    columns |= {f"q{level}": values for level, values in zip(levels, quantiles, strict=True)}
    return pl.DataFrame(columns)


def followed_by(ids: pl.Series, totals: pl.Series) -> pl.Series:
    return pl.concat([ids.cast(pl.String).rename(""), totals]) if len(totals) else ids
