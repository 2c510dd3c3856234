"""A forecast as joint sample paths, and what follows from them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.execution.progress import Progress, tracked
from gputensor.models.inputs.checks import is_scalar, number_labels, probabilities, whole_number
from gputensor.models.inputs.observations import as_tensor, choose_device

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


def quantile_positions(levels: Sequence[float], count: int, device: torch.device) -> Tensor:
    """Among so many sorted draws, the first whose cdf reaches each level."""
    # The allowance keeps 0.07 × 100, which rounds to just above 7, at the seventh value.
    ranks = np.ceil(np.array(levels) * count * (1 - 1e-7)) - 1
    return torch.tensor(ranks, dtype=torch.int64, device=device)


def _sort_last(values: Tensor) -> Tensor:
    if values.device.type == "cpu":  # NumPy's vectorised sort is many times faster there
        return torch.from_numpy(np.sort(values.contiguous().numpy()))
    return values.contiguous().sort(-1).values


@dataclass(frozen=True, eq=False)
class Paths:
    """What lies behind a `Forecast`: paths that are kept, or drawn a chunk of series at a time."""

    draw: Callable[[slice], Tensor]  # the same paths each time, for each of `chunks`
    shape: tuple[int, ...]
    chunks: Sequence[slice]
    device: torch.device
    progress: Progress = False
    kept: Tensor | None = None

    @classmethod
    def of(cls, kept: Tensor) -> Self:
        samples, series, horizon = kept.shape
        chunks = row_chunks(series, samples * horizon)
        return cls(lambda rows: kept[:, rows], tuple(kept.shape), chunks, kept.device, kept=kept)

    def each_chunk(self) -> Iterator[tuple[slice, Tensor]]:
        for rows in tracked(self.chunks, self.progress, "simulating", self.device):
            yield rows, self.draw(rows)

    def whole(self) -> Tensor:
        if self.kept is not None:
            return self.kept
        paths = None
        for rows, chunk in self.each_chunk():
            if paths is None:
                paths = chunk.new_empty(*self.shape[1:], self.shape[0]).permute(2, 0, 1)
            paths[:, rows] = chunk
        assert paths is not None
        return paths

    @cached_property
    def ordered(self) -> Tensor:
        return _sort_last(self.whole().permute(1, 2, 0))


def _read_paths(samples: Any) -> Paths:
    paths = as_tensor("samples", samples, choose_device(None, samples))
    if paths.ndim != 3 or paths.numel() == 0:
        raise InputError(f"samples must be [sample, series, horizon], not {list(paths.shape)}")
    for position in (~paths.isfinite()).nonzero()[:1].tolist():
        raise InputError(f"samples{position} is not finite")
    return Paths.of(paths)


class Forecast:
    """Joint sample paths, [sample, series, horizon].

    A fit's `forecast` returns one. Wrap paths of your own to summarise or score them.
    """

    def __init__(self, samples: Any) -> None:
        self._paths = samples if isinstance(samples, Paths) else _read_paths(samples)
        self.shape, self.device = self._paths.shape, self._paths.device

    def __reduce__(self) -> tuple[Any, ...]:
        return _kept_forecast, (self.samples,)

    def __repr__(self) -> str:
        return "Forecast({} samples, {} series, horizon {})".format(*self.shape)

    @cached_property
    def samples(self) -> Tensor:
        """All paths, [sample, series, horizon]."""
        if self._paths.kept is None:
            self._paths = Paths.of(self._paths.whole())
        return self._paths.whole()

    def chunks(self) -> Iterator[tuple[slice, "Forecast"]]:
        """Yield (series, their forecast) in pieces of bounded size: many summaries in one pass."""
        if len(self._paths.chunks) == 1 and self._paths.kept is not None:
            yield self._paths.chunks[0], self
            return
        for rows, chunk in self._paths.each_chunk():
            yield rows, _kept_forecast(chunk)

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
        return by_chunks(self, lambda chunk, _: chunk.samples.mean(0))

    def quantile(self, levels: float | Sequence[float] | Tensor) -> Tensor:
        """[level, series, horizon]: the least sampled value whose cdf reaches each level.

        A single number gives [series, horizon].
        """
        index = quantile_positions(probabilities("levels", levels), self.shape[0], self.device)
        values = by_chunks(
            self, lambda chunk, _: ordered_samples(chunk)[..., index].permute(2, 0, 1)
        )
        return values[0] if is_scalar(levels) else values

    def _share(self, name: str, values: Any, compare: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        cells = self._per_cell(name, values)

        def share(chunk: Forecast, rows: slice) -> Tensor:
            return compare(chunk.samples, cells[rows]).to(chunk.samples.dtype).mean(0)

        return by_chunks(self, share).masked_fill(cells.isnan(), torch.nan)

    def cdf(self, value: Any) -> Tensor:
        """[series, horizon]: the share of paths at or below `value`."""
        return self._share("value", value, torch.le)

    def exceedance(self, threshold: Any) -> Tensor:
        """[series, horizon]: the share of paths above `threshold`, which broadcasts."""
        return self._share("threshold", threshold, torch.gt)

    def cumulative(self) -> "Forecast":
        """The forecast of running totals over the horizon."""
        paths = self._paths

        def draw(rows: slice) -> Tensor:
            return repeatable.cumsum(paths.draw(rows), -1)

        return drawn_forecast(draw, paths.shape, paths.chunks, paths.device, paths.progress)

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
            repeatable.index_add_(totals, 0, owner[rows], chunk.samples.permute(1, 2, 0).double())
        return _kept_forecast(totals.permute(2, 0, 1).to(chunk.samples.dtype))


def _kept_forecast(samples: Tensor) -> Forecast:
    """Unlike a user's paths, these are not checked, and keep their dtype."""
    return Forecast(Paths.of(samples))


def drawn_forecast(
    draw: Callable[[slice], Tensor],
    shape: tuple[int, ...],
    chunks: Sequence[slice],
    device: torch.device,
    progress: Progress = False,
) -> Forecast:
    """A fit's forecast. `draw(rows)` must give the same paths each time, for each of `chunks`."""
    paths = Paths(draw, shape, list(chunks), device, progress)
    return _kept_forecast(paths.whole()) if np.prod(shape) <= KEPT_CELLS else Forecast(paths)


def by_chunks(forecast: Forecast, summary: Callable[[Forecast, slice], Tensor]) -> Tensor:
    """Join `summary(chunk, rows)`, each [..., series, horizon], over all chunks."""
    return torch.cat([summary(chunk, rows) for rows, chunk in forecast.chunks()], -2)


def paths_of(forecast: Forecast) -> Paths:
    return forecast._paths  # noqa: SLF001


def ordered_samples(chunk: Forecast) -> Tensor:
    """[series, horizon, sample], sorted once for all the summaries of one of `chunks()`."""
    return paths_of(chunk).ordered
