"""A forecast as joint sample paths, and what follows from them."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import is_scalar, number_labels, probabilities, whole_number
from gputensor.models.inputs.observations import as_tensor, choose_device
from gputensor.models.running.chunks import row_chunks
from gputensor.models.running.progress import Progress, tracked

# Larger forecasts keep no paths: each summary draws the same ones again, a chunk at a time.
KEPT_CELLS = 2**26
MAX_CELLS_PER_SERIES = 2**27


def check_size(horizon: int, samples: int) -> tuple[int, int]:
    """Check a request for paths, before anything is allocated."""
    horizon, samples = whole_number("horizon", horizon), whole_number("samples", samples)
    if horizon * samples > MAX_CELLS_PER_SERIES:
        raise InputError(
            f"horizon × samples is {horizon * samples:,}, past the limit of "
            f"{MAX_CELLS_PER_SERIES:,}; ask for fewer samples or a shorter horizon"
        )
    return horizon, samples


def _sort_last(values: Tensor) -> Tensor:
    if values.device.type == "cpu":  # NumPy's vectorised sort is many times faster there
        return torch.from_numpy(np.sort(values.contiguous().numpy()))
    return values.sort(-1).values


class Forecast:
    """Joint sample paths, [sample, series, horizon].

    A fit's `forecast` returns one. Wrap paths of your own to summarise or score them.
    """

    def __init__(self, samples: Any) -> None:
        paths = as_tensor("samples", samples, choose_device(None, samples))
        if paths.ndim != 3 or paths.numel() == 0:
            raise InputError(f"samples must be [sample, series, horizon], not {list(paths.shape)}")
        for place in (~paths.isfinite()).nonzero()[:1].tolist():
            raise InputError(f"samples{place} is not finite")
        self._hold(paths)

    def _hold(self, paths: Tensor) -> Self:
        self.samples = paths
        self.shape = tuple(paths.shape)
        self.device = paths.device
        self._rows = row_chunks(paths.shape[1], paths.shape[0] * paths.shape[2])
        self._draw: Callable[[slice], Tensor] = lambda rows: paths[:, rows]
        self._progress: Progress = False
        return self

    @classmethod
    def _of(cls, paths: Tensor) -> Self:
        return cls.__new__(cls)._hold(paths)

    @classmethod
    def _from_source(
        cls,
        draw: Callable[[slice], Tensor],
        shape: tuple[int, ...],
        rows: Sequence[slice],
        device: torch.device,
        progress: Progress = False,
    ) -> Self:
        """`draw(chunk)` must give the same paths each time, for each chunk of `rows`."""
        forecast = cls.__new__(cls)
        forecast.shape, forecast.device = shape, device
        forecast._rows, forecast._draw, forecast._progress = list(rows), draw, progress
        return cls._of(forecast.samples) if np.prod(shape) <= KEPT_CELLS else forecast

    def __reduce__(self) -> tuple[Any, ...]:
        return Forecast._of, (self.samples,)

    def __repr__(self) -> str:
        return "Forecast({} samples, {} series, horizon {})".format(*self.shape)

    @cached_property
    def samples(self) -> Tensor:
        """All paths, [sample, series, horizon]."""
        paths = None
        for rows in tracked(self._rows, self._progress, "simulating"):
            chunk = self._draw(rows)
            if paths is None:
                paths = chunk.new_empty(*self.shape[1:], self.shape[0]).permute(2, 0, 1)
            paths[:, rows] = chunk
        assert paths is not None
        return self._hold(paths).samples

    def chunks(self) -> Iterator[tuple[slice, "Forecast"]]:
        """Yield (series, their forecast) in pieces of bounded size: many summaries in one pass."""
        if len(self._rows) == 1 and "samples" in vars(self):
            yield self._rows[0], self
            return
        for rows in tracked(self._rows, self._progress, "simulating"):
            yield rows, Forecast._of(self._draw(rows))

    @cached_property
    def _ordered(self) -> Tensor:
        """[series, horizon, sample], sorted. Only chunks are asked for it."""
        return _sort_last(self.samples.permute(1, 2, 0))

    def _summarise(self, summary: Callable[["Forecast", slice], Tensor]) -> Tensor:
        """Join `summary(chunk, rows)`, each [..., series, horizon], over all chunks."""
        return torch.cat([summary(chunk, rows) for rows, chunk in self.chunks()], -2)

    def _per_cell(self, name: str, values: Any) -> Tensor:
        cells = as_tensor(name, values, self.device)
        try:
            return cells.expand(self.shape[1:])
        except RuntimeError:
            raise InputError(
                f"{name} has the shape {list(cells.shape)}, which does not broadcast to "
                f"[series, horizon] = {list(self.shape[1:])}"
            ) from None

    @cached_property
    def mean(self) -> Tensor:
        """[series, horizon]: the mean of the paths."""
        return self._summarise(lambda chunk, _: chunk.samples.mean(0))

    def quantile(self, levels: float | Sequence[float] | Tensor) -> Tensor:
        """[level, series, horizon]: the least sampled value whose cdf reaches each level.

        A single number gives [series, horizon].
        """
        # The allowance keeps 0.07 × 100, which rounds to just above 7, at the seventh value.
        ranks = np.ceil(np.array(probabilities("levels", levels)) * self.shape[0] * (1 - 1e-7)) - 1
        index = torch.tensor(ranks, dtype=torch.int64, device=self.device)
        values = self._summarise(lambda chunk, _: chunk._ordered[..., index].permute(2, 0, 1))
        return values[0] if is_scalar(levels) else values

    def _share(self, name: str, values: Any, compare: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        cells = self._per_cell(name, values)

        def share(chunk: Forecast, rows: slice) -> Tensor:
            return compare(chunk.samples, cells[rows]).to(chunk.samples.dtype).mean(0)

        return self._summarise(share).masked_fill(cells.isnan(), torch.nan)

    def cdf(self, value: Any) -> Tensor:
        """[series, horizon]: the share of paths at or below `value`."""
        return self._share("value", value, torch.le)

    def exceedance(self, threshold: Any) -> Tensor:
        """[series, horizon]: the share of paths above `threshold`, which broadcasts."""
        return self._share("threshold", threshold, torch.gt)

    def cumulative(self) -> "Forecast":
        """The forecast of running totals over the horizon."""
        draw = self._draw
        return Forecast._from_source(
            lambda rows: draw(rows).cumsum(-1), self.shape, self._rows, self.device, self._progress
        )

    def sum_series(self, groups: Any = None) -> "Forecast":
        """The forecast of totals over series: one row in all, or one for each group.

        groups: a label for each series. The result's rows follow the sorted distinct labels.
        """
        series = self.shape[1]
        index = number_labels("groups", np.zeros(series) if groups is None else groups, series)
        owner = torch.as_tensor(index, device=self.device)
        shape = index.max() + 1, self.shape[2], self.shape[0]
        totals = torch.zeros(shape, dtype=torch.float64, device=self.device)
        for rows, chunk in self.chunks():
            totals.index_add_(0, owner[rows], chunk.samples.permute(1, 2, 0).double())
        return Forecast._of(totals.permute(2, 0, 1).to(chunk.samples.dtype))
