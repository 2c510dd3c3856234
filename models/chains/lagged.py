"""What the fits of autoregressions share, given the distribution of a count after its lags."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies import repeatable
from gputensor.models.chains.updates import UpdatableFit
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.execution.memory import require_memory
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.lagged import Average, read_counts, spread_draws
from gputensor.models.predictions import calibration
from gputensor.models.predictions.forecast import Forecast, check_size, drawn_forecast
from gputensor.models.predictions.gaps import filled, read_levels, summarise_draws

_PARTICLES = 512
# What draws the paths [sample, series, horizon] of a chunk of series, and those chunks.
PathSource = tuple[Callable[[slice], Tensor], list[slice]]


class LaggedFit(UpdatableFit):
    """Windows are [row, path, lag], oldest first. Each path has one of the snapshots, `used`."""

    # For intervals that are too narrow or off the level, unless the likelihood is Poisson.
    _remedy: ClassVar[str]

    @property
    @abstractmethod
    def _lags(self) -> int: ...

    @property
    def _joint(self) -> bool:
        """Whether a series depends on the others, so that `rows` must be all."""
        return False

    @property
    @abstractmethod
    def _numbers_per_path(self) -> int: ...

    @abstractmethod
    def _draw_next(self, windows: Tensor, rows: Tensor, used: Tensor, rng: Rng) -> Tensor:
        """[row, path]"""

    @abstractmethod
    def _weigh_next(
        self, y: Tensor, windows: Tensor, rows: Tensor, used: Tensor, rng: Rng
    ) -> Tensor:
        """[row, path]: ln of an unbiased estimate of the probability of y [row, 1]."""

    @abstractmethod
    def _log_prob(self, y: Tensor, average: Average) -> Tensor: ...

    @abstractmethod
    def _path_source(self, horizon: int, samples: int, seed: int) -> PathSource: ...

    @property
    def _y(self) -> Tensor:
        return self._sampler.data["y"]

    def _read(self, y: Any) -> Tensor:
        """A continuation of the fitted series."""
        return read_counts(y, self._options, self.series)

    def _read_steps(self, y: Any, held: str, numbers: int) -> Tensor:
        """The y of `one_step`, whose result holds so many numbers for each step."""
        values = self._y[:, :1] if y is None else self._read(y)
        needs = {f"{held}: pass fewer steps at a time": 48 * values.shape[1] * numbers}
        require_memory("this distribution", needs, values.device)
        return values

    def _series_chunks(self, numbers: int) -> list[slice]:
        if self._joint:
            return [slice(0, self.series)]
        return row_chunks(self.series, numbers, self._options.device)

    def _used(self, paths: int) -> Tensor:
        return spread_draws(len(next(iter(self._states().values()))), paths, self._y.device)

    def _groups(self, rows: Tensor, numbers: int) -> list[Tensor]:
        if self._joint:
            return [torch.arange(self.series, device=rows.device)]
        return [rows[some] for some in row_chunks(len(rows), numbers, rows.device)]

    def _checked(self, rng: Rng) -> calibration.Checked:
        device, lags, count = self._y.device, self._lags, calibration.REPLICATES
        times = calibration.spread_over(self.steps - lags, calibration.STEPS, device)
        every = calibration.spread_over(self.series, calibration.SERIES, device)
        found, numbers = [], count * self._numbers_per_path
        for rows in self._groups(every, len(times) * numbers):
            windows = self._y[rows].unfold(1, lags + 1, 1)[:, times]
            unknown = windows.isnan().any(2)
            unknown = unknown.any(0) if self._joint else unknown
            drawn = []
            for steps in row_chunks(len(times), len(rows) * numbers, rows.device):
                some = windows[:, steps, :-1].nan_to_num()
                used = self._used(count).repeat(some.shape[1])
                drawn.append(self._draw_next(some.repeat_interleave(count, 1), rows, used, rng))
            y = windows[..., -1].masked_fill(unknown, math.nan)
            found.append((y, torch.cat(drawn, 1).unflatten(1, (-1, count)), rows))
        y, replicates, series = map(torch.cat, zip(*found, strict=True))
        pits = calibration.pits_among(y, replicates, rng)
        poisson = getattr(self.model, "likelihood", None) == "poisson"
        remedy = "use likelihood='negative_binomial'" if poisson else self._remedy
        return calibration.Checked(pits, series, remedy, replicates.mean(2))

    def _particles(self, rows: Tensor, rng: Rng) -> Tensor:
        """[row, time, particle]: the counts, with their gaps drawn.

        A gap is drawn from its past. While it is among the lags of later counts, those weigh and
        resample its draws. The lags before the first step are counts picked at random.
        """
        y, lags, used = self._y[rows], self._lags, self._used(_PARTICLES)
        missing = torch.nn.functional.pad(y.isnan(), (lags, 0))
        picks = draws.categoricals((~y.isnan()).double(), lags * _PARTICLES, rng)
        before = y.gather(1, picks).view(len(y), lags, -1)
        paths = torch.cat([before, y[..., None].expand(-1, -1, _PARTICLES)], 1)
        time, end = torch.arange(missing.shape[1], device=y.device), missing.shape[1]
        starts = (time + 1).where(~missing, 0).cummax(1).values.where(missing, end)
        # By step: where the earliest gap among its lags began.
        open_from = starts.unfold(1, lags, 1).amin(2)[:, :-1]
        open_from = open_from.amin(0, keepdim=True) if self._joint else open_from
        earliest, absent = open_from.amin(0).tolist(), y.isnan().any(0).tolist()
        for step in range(y.shape[1]):
            now, count = lags + step, y[:, step, None]
            if earliest[step] < end:
                logs = self._weigh_next(count.nan_to_num(), paths[:, step:now].mT, rows, used, rng)
                logs = logs.where(~count.isnan(), 0.0).clamp(min=-1e30)
                weights = (logs.sum(0, keepdim=True) if self._joint else logs).softmax(1)
                chosen = _resampled(weights, rng)[:, None]
                past = slice(earliest[step], now)
                moved = paths[:, past].take_along_dim(chosen, 2)
                is_open = time[past] >= open_from[:, step, None]
                paths[:, past] = moved.where(is_open[..., None], paths[:, past])
            if absent[step]:
                drawn = self._draw_next(paths[:, step:now].mT, rows, used, rng)
                paths[:, now] = drawn.where(count.isnan(), count)
        return paths[:, lags:]

    def forecast(
        self,
        horizon: int,
        *,
        samples: int = 1000,
        seed: int | None = None,
        progress: Progress = False,
    ) -> Forecast:
        """Paths that are joint over steps and any linked series, each from one of the snapshots."""
        horizon, samples = check_size(horizon, samples)
        draw, chunks = self._path_source(horizon, samples, self._options.seed_for(seed))
        shape = samples, self.series, horizon
        return drawn_forecast(draw, shape, chunks, self._options.device, progress)

    def log_prob(self, y: Any, *, average: Average = "probability") -> Tensor:
        """The log probability of each count in y, given its lags.

        y [series, time] continues the fitted series. The result has its shape, and NaN where it
        has. The fits of INAR, PYINAR and PAR simulate a missing lag.

        average: "log" averages the log probabilities over the draws, as the BTF paper does. The
            default averages the probabilities.
        """
        return self._log_prob(self._read(y), average).to(self._options.dtype)

    def impute(self, *, quantiles: float | Sequence[float] | None = None) -> Tensor:
        """y as [series, time], its missing cells replaced by their means given the counts around.

        quantiles: replace them by these instead, as [level, ...]. One number adds no axis.
        """
        y, levels, options = self._y, read_levels(quantiles), self._options
        (wanting,) = y.isnan().any(1).nonzero(as_tuple=True)
        found = [y.new_empty(max(len(levels), 1), 0)]
        numbers = _PARTICLES * (self.steps + self._numbers_per_path)
        for rows in self._groups(wanting, numbers) if len(wanting) else ():
            needs = {"the particles: use fewer series or steps": 24 * len(rows) * numbers}
            require_memory("imputing", needs, y.device)
            paths = self._particles(rows, options.rng(options.seed or 0, int(rows[0])))
            found.append(summarise_draws(paths[y[rows].isnan()], levels))
        return filled(y, torch.cat(found, 1), quantiles).to(options.dtype)


def _resampled(weights: Tensor, rng: Rng) -> Tensor:
    """Systematic resampling, which leaves equally weighted particles as they are."""
    count = weights.shape[1]
    positions = torch.arange(count, device=weights.device) + draws.uniform(weights[:, :1], rng)
    return torch.searchsorted(repeatable.cumsum(weights, 1), positions / count).clamp(max=count - 1)
