"""The default method for amounts: one forecaster for whether there is any, and one for how much.

The second takes each amount as a count of units so small that its scale is the logarithm. Of a
running total, both see the increments.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import constraints

from gputensor.kernels.auto.scale import SHIFT
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.auto.filters.bank import FILTERS
from gputensor.models.auto.members.filters import FilterForecasts
from gputensor.models.auto.panel.forecaster import PanelForecaster, running_totals
from gputensor.models.auto.panel.history import Rows
from gputensor.models.auto.panel.prediction import Predictor
from gputensor.models.auto.pool.marginals import TOTAL_SAMPLES, PoolMarginals
from gputensor.models.auto.pool.members import Members
from gputensor.models.auto.screening.totals import increments, last_counts
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.groups import Groups
from gputensor.models.inputs.observations import refuse_cells
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.predictions.forecast import Forecast, drawn_forecast
from gputensor.models.predictions.marginals import Marginals, unchecked
from gputensor.models.storage.file_format import stored
from gputensor.models.storage.stored_fit import Saved


def _in_units(amounts: Tensor, units: float) -> Tensor:
    """No amount above zero is lost."""
    return (amounts * units).round().clamp(min=1).where(amounts > 0, amounts.sign() + 0 * amounts)


@dataclass(frozen=True, eq=False)
class AmountMarginals(Marginals):
    """`log_prob` is that of a zero, and the log density of any other amount."""

    counts: PoolMarginals
    units: float  # in an amount of 1

    support = constraints.nonnegative

    @property
    def _like(self) -> Tensor:
        return self.counts.zero.flatten(1)

    @property
    def mean(self) -> Tensor:
        return self.counts.mean / self.units

    @property
    def variance(self) -> Tensor:
        return self.counts.variance / self.units**2

    def _log_prob(self, value: Tensor) -> Tensor:
        logs = unchecked(self.counts).log_prob(_in_units(value, self.units))
        return logs + math.log(self.units) * (value > 0)

    def _cdf(self, value: Tensor) -> Tensor:
        return unchecked(self.counts).cdf(_in_units(value, self.units))

    def _tail(self, value: Tensor) -> Tensor:
        return unchecked(self.counts).tail(_in_units(value, self.units))

    def _quantile(self, level: Tensor) -> Tensor:
        return unchecked(self.counts).quantile(level) / self.units

    def _draw(self, count: int, rng: Rng) -> Tensor:
        return unchecked(self.counts).draw(count, rng) / self.units


# A count of 1 on the filters' scale. Their centre is the chance times this.
_ONE = math.log1p(1 / SHIFT)


class _ChancePredictor(Predictor):
    def _members(self, base: FilterForecasts, rows: Rows) -> tuple[Members, Tensor]:
        """The filters' chance, in a histogram whose only size is 1."""
        (members, weights), ahead = super()._members(base, rows), base.outlook
        # Neither a zero nor an amount is ever impossible.
        least = 0.1 / (ahead.seen + 1)
        chance, (first, *others) = (ahead.centre / _ONE).clamp(least, 1 - least), members.histograms
        ones = first._replace(
            edges=torch.ones_like(first.edges), chance=chance, scale=torch.ones_like(chance)
        )
        weights.zero_()[..., len(members.lines)] = 1
        return members._replace(histograms=(ones, *others)), weights


class Occurrence(PanelForecaster):
    """The chance of any amount, by the default method on zeros and ones."""

    predictor_type = _ChancePredictor
    notes_ranges = False  # the sizes do


# In units: the most that the first fit's amounts come to, and the most for later ones.
_LARGEST, _LIMIT = 1e11, 1e14
_OCCURRENCE, _OF_BOTH = "occurrence.", ("groups.", "regressor.")


def _units(y: Tensor, options: RunOptions) -> float:
    """A power of 1,000, so that most updates would not have chosen another."""
    largest = max(options.processes.collect(float(y.nan_to_num().max()))) or 1.0
    return 1000.0 ** min(math.floor((math.log10(_LARGEST) - math.log10(largest)) / 3), 50)


def _split(y: Tensor, before: Tensor, totals: Tensor, units: float) -> tuple[Tensor, ...]:
    """What each part sees; [series, time] the last value before each step; and the next `last`."""
    refuse_cells(y * units > _LIMIT, y, "the amount {} is far above those of the fit; fit again")
    counts = torch.cat([before, _in_units(y, units)], 1)
    changes, last = increments(counts, totals)[:, 2:], last_counts(counts)[0]
    sizes = changes.masked_fill(changes == 0, torch.nan)
    return changes.clamp(max=1), sizes, last[:, 1:-1], torch.stack([last[:, -1], counts[:, -1]], 1)


def _models(model: Any) -> tuple[Any, Any]:
    """Of the occurrence and of the sizes."""
    sizes = replace(model, cumulative=False)
    return replace(sizes, network=False, amounts=False), sizes


def _marked(name: str) -> str:
    """The name of a tensor of the occurrence. Those of all series keep their prefix first."""
    common = name.startswith("common.")
    return name.replace(".", f".{_OCCURRENCE}", 1) if common else _OCCURRENCE + name


@dataclass(frozen=True, eq=False)
class TwoParts:
    model: Any
    occurrence: Occurrence
    sizes: PanelForecaster
    units: float  # in an amount of 1
    totals: Tensor  # [series]: whether each is a running total
    last: Tensor  # [series, 2] in units, or NaN: its last value, and that of the last step

    candidates = FILTERS

    @property
    def options(self) -> RunOptions:
        return self.sizes.options

    @property
    def regressors(self) -> tuple[str, ...]:
        return self.sizes.regressors

    @property
    def series(self) -> int:
        return self.sizes.series

    @property
    def steps(self) -> int:
        return self.sizes.steps

    def weights(self) -> Tensor:
        return self.sizes.weights()

    def member_weights(self) -> dict[str, Tensor]:
        return self.sizes.member_weights()

    @classmethod
    def fit(
        cls, model: Any, options: RunOptions, groups: Groups, batch: Batch, progress: Progress
    ) -> Self:
        y = batch.y
        units, totals = _units(y, options), running_totals(model, y, options, None)
        any_at_all, sizes, _, last = _split(y, y.new_full((len(y), 2), torch.nan), totals, units)
        first, second = _models(model)
        occurrence = Occurrence.fit(first, options, groups, batch.with_counts(any_at_all), False)
        of_sizes = PanelForecaster.fit(second, options, groups, batch.with_counts(sizes), progress)
        return cls(model, occurrence, of_sizes, units, totals, last)

    def _split(self, y: Tensor) -> tuple[Tensor, ...]:
        return _split(y, self.last, self.totals, self.units)

    def advance(self, batch: Batch, progress: Progress) -> Self:
        any_at_all, sizes, _, last = self._split(batch.y)
        occurrence = self.occurrence.advance(batch.with_counts(any_at_all), False)
        of_sizes = self.sizes.advance(batch.with_counts(sizes), progress)
        return replace(self, occurrence=occurrence, sizes=of_sizes, last=last)

    def widened(self, groups: Groups, positions: Tensor) -> Self:
        series, mostly = len(groups.sources), bool(self.totals.double().mean() > 0.5)
        return replace(
            self,
            occurrence=self.occurrence.widened(groups, positions),
            sizes=self.sizes.widened(groups, positions),
            totals=self.totals.new_full((series,), mostly).index_copy_(0, positions, self.totals),
            last=self.last.new_full((series, 2), torch.nan).index_copy_(0, positions, self.last),
        )

    def with_shocks(self, groupings: Mapping[str, Any]) -> Self:
        occurrence = self.occurrence.with_shocks(groupings)
        return replace(self, occurrence=occurrence, sizes=self.sizes.with_shocks(groupings))

    def _floor(self, last: Tensor) -> Tensor:
        return last.nan_to_num() * self.totals[:, None]

    def _product(
        self, chances: PoolMarginals, sizes: PoolMarginals, last: Tensor
    ) -> AmountMarginals:
        zero, floor = 1 - chances.mean, self._floor(last).expand(chances.batch_shape)
        zero, floor = (one.reshape(sizes.zero.shape) for one in (zero, floor))
        return AmountMarginals(replace(sizes, zero=zero, floor=floor), self.units)

    def one_step(self, batch: Batch) -> AmountMarginals:
        any_at_all, sizes, before, _ = self._split(batch.y)
        chances = self.occurrence.one_step(batch.with_counts(any_at_all))
        return self._product(chances, self.sizes.one_step(batch.with_counts(sizes)), before)

    def _drawer(self, future: Batch, samples: int, seed: int) -> Callable[[slice], Tensor]:
        """As `PanelForecaster.drawer`, in units, with totals summed but not yet raised."""
        # The parts are independent, so their streams must differ.
        any_at_all = self.occurrence.drawer(future, samples, seed ^ 0x5DEECE66D)
        sizes = self.sizes.drawer(future, samples, seed)

        def paths(rows: slice) -> Tensor:
            counts, totals = sizes(rows) * any_at_all(rows), self.totals[rows]
            counts[:, totals] = repeatable.cumsum(counts[:, totals], 2)
            return counts

        return paths

    def marginals(self, future: Batch) -> AmountMarginals:
        chances, sizes = self.occurrence.marginals(future), self.sizes.marginals(future)
        amounts = self._product(chances, sizes, self.last[:, :1])
        if future.steps == 1 or not self.totals.any():
            return amounts
        draw, parts = self._drawer(future, TOTAL_SAMPLES, 0), []
        for rows in self.sizes.path_chunks(future.steps, TOTAL_SAMPLES):
            totals, paths = self.totals[rows], draw(rows).permute(1, 2, 0)
            parts.append(amounts.counts.of_rows(rows).with_sums(totals, paths[totals]))
        return AmountMarginals(PoolMarginals.joined(parts), self.units)

    def forecast(self, future: Batch, samples: int, seed: int, progress: Progress) -> Forecast:
        draw, floor = self._drawer(future, samples, seed), self._floor(self.last[:, :1])

        def amounts(rows: slice) -> Tensor:
            return ((draw(rows) + floor[rows]) / self.units).to(self.options.dtype)

        shape, chunks = (samples, *future.y.shape), self.sizes.path_chunks(future.steps, samples)
        return drawn_forecast(amounts, shape, chunks, self.options.device, progress)

    def saved(self) -> Saved:
        (header, tensors), (_, others) = self.sizes.saved(), self.occurrence.saved()
        own = {_marked(name): one for name, one in others.items() if not name.startswith(_OF_BOTH)}
        own |= {"running_totals": self.totals, "last": self.last.nan_to_num(-1)}
        return header | {"units": self.units}, tensors | own

    @classmethod
    def restore(cls, model: Any, options: RunOptions, saved: Saved) -> Self:
        (header, tensors), (first, second) = saved, _models(model)
        if not 0 < (units := float(header["units"])) < math.inf:
            raise InputError(f"the units are {units}")
        marked = {name for name in tensors if _OCCURRENCE in name}
        of_sizes = {name: one for name, one in tensors.items() if name not in marked}
        others = {name: one for name, one in of_sizes.items() if name.startswith(_OF_BOTH)}
        others |= {name.replace(_OCCURRENCE, ""): tensors[name] for name in marked}
        sizes = PanelForecaster.restore(second, options, (header, of_sizes))
        totals = stored(tensors, "running_totals", [sizes.series]).bool()
        last = stored(tensors, "last", [sizes.series, 2]).double()
        occurrence = Occurrence.restore(first, options, (header, others))
        return cls(model, occurrence, sizes, units, totals, last.masked_fill(last < 0, torch.nan))
