"""The default method for amounts: one forecaster for whether there is any, and one for how much.

The second takes each amount as a count of units so small that its scale is the logarithm.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.auto.amounts.law import AmountLaws, in_units
from gputensor.models.auto.amounts.occurrence import Occurrence
from gputensor.models.auto.filters.bank import FILTERS
from gputensor.models.auto.laws.law import KnotLaws
from gputensor.models.auto.panel.explaining import parts_of_panel, product_of, smooth_level
from gputensor.models.auto.panel.forecaster import PanelForecaster
from gputensor.models.inputs.observations import refuse_cells
from gputensor.models.inputs.regressors import Columns
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.multiscale.groups import Groups
from gputensor.models.predictions.forecast import Forecast, drawn_forecast
from gputensor.models.predictions.parts import Effect, Parts, Question
from gputensor.models.running.progress import Progress
from gputensor.models.storage.stored_fit import Saved

# In units: the most that the first fit's amounts come to, and the most for later ones.
_LARGEST, _LIMIT = 1e11, 1e14
# To find its level, a series is taken for counts of this mean.
_AS_COUNT = 3.0
_OCCURRENCE = "occurrence."


def _units(y: Tensor, options: RunOptions) -> float:
    """A power of 1,000, so that most updates would not have chosen another."""
    largest = max(options.team.collect(float(y.nan_to_num().max()))) or 1.0
    return 1000.0 ** min(math.floor((math.log10(_LARGEST) - math.log10(largest)) / 3), 50)


def _split(y: Tensor, units: float) -> tuple[Tensor, Tensor]:
    refuse_cells(y * units > _LIMIT, y, "the amount {} is far above those of the fit; fit again")
    return y.sign() + 0 * y, in_units(y, units).masked_fill(y == 0, torch.nan)


def _for_occurrence(model: Any) -> Any:
    return replace(model, network=False, cumulative=False)


def _marked(name: str) -> str:
    """The name of a tensor of the occurrence. Those of all series keep their prefix first."""
    return (
        name.replace(".", f".{_OCCURRENCE}", 1)
        if name.startswith("common.")
        else _OCCURRENCE + name
    )


@dataclass(frozen=True, eq=False)
class TwoParts:
    occurrence: Occurrence
    sizes: PanelForecaster
    units: float

    candidates = FILTERS

    @property
    def model(self) -> Any:
        return self.sizes.model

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

    @classmethod
    def fit(
        cls, model: Any, options: RunOptions, groups: Groups, y: Tensor, columns: Columns,
        progress: Progress,
    ) -> Self:  # fmt: skip
        units = _units(y, options)
        any_at_all, sizes = _split(y, units)
        return cls(
            Occurrence.fit(_for_occurrence(model), options, groups, any_at_all, columns, False),
            PanelForecaster.fit(model, options, groups, sizes, columns, progress),
            units,
        )

    def advance(self, y: Tensor, columns: Columns, progress: Progress) -> Self:
        any_at_all, sizes = _split(y, self.units)
        occurrence = self.occurrence.advance(any_at_all, columns, False)
        return type(self)(occurrence, self.sizes.advance(sizes, columns, progress), self.units)

    def widened(self, groups: Groups, places: Tensor) -> Self:
        occurrence = self.occurrence.widened(groups, places)
        return type(self)(occurrence, self.sizes.widened(groups, places), self.units)

    def _joined(self, occurrence: KnotLaws, sizes: KnotLaws) -> AmountLaws:
        """A running total does not go back to zero."""
        totals = self.sizes.review.findings.totals[:, None]
        return AmountLaws(
            replace(sizes, zero=sizes.zero.where(totals, occurrence.zero)), self.units
        )

    def one_step(self, y: Tensor, columns: Columns) -> AmountLaws:
        any_at_all, sizes = _split(y, self.units)
        occurrence = self.occurrence.one_step(any_at_all, columns)
        return self._joined(occurrence, self.sizes.one_step(sizes, columns))

    def marginals(self, unseen: Tensor, columns: Columns) -> AmountLaws:
        return self._joined(
            *(one.marginals(unseen, columns) for one in (self.occurrence, self.sizes))
        )

    def forecast(
        self, shape: tuple[int, int], columns: Columns, seed: int, progress: Progress
    ) -> Forecast:
        # The parts are independent, so their streams must differ.
        any_at_all = self.occurrence.drawer(shape, columns, seed ^ 0x5DEECE66D)
        sizes, totals = self.sizes.drawer(shape, columns, seed), self.sizes.review.findings.totals

        def paths(rows: slice) -> Tensor:
            amounts = (
                sizes(rows) * any_at_all(rows).masked_fill_(totals[rows, None], 1) / self.units
            )
            return amounts.to(self.options.dtype)

        size, chunks = (shape[1], self.series, shape[0]), self.sizes.path_chunks(shape)
        return drawn_forecast(paths, size, chunks, self.options.device, progress)

    def parts(self, question: Question) -> Parts:
        """Each factor is the product of the two parts' own."""
        first, second = (parts_of_panel(one, question) for one in (self.occurrence, self.sizes))

        def added(one: Effect, other: Effect) -> Effect:
            return Effect(one.mean + other.mean, one.variance + other.variance)

        y = (second.y / self.units).where(first.y > 0, first.y)
        seasons = {key: one * first.seasons[key] for key, one in second.seasons.items()}
        regressors = {key: one * first.regressors[key] for key, one in second.regressors.items()}
        events = (
            None if first.events is None or second.events is None else first.events * second.events
        )
        product = product_of([*seasons.values(), *regressors.values(), events], first.level)
        unit = y.nanmean(1, keepdim=True).nan_to_num() / _AS_COUNT + 1e-300
        level = smooth_level(y / unit, product[:, : y.shape[1]]) * unit
        return Parts(
            y, torch.cat([level, level[:, -1:].expand(-1, question.horizon)], 1),
            first.trend * second.trend, seasons, events, regressors, second.contrasts,
            {key: added(one, first.coefficients[key]) for key, one in second.coefficients.items()},
            second.event_keys, added(first.event_effects, second.event_effects),
        )  # fmt: skip

    def saved(self) -> Saved:
        (header, tensors), (_, others) = self.sizes.saved(), self.occurrence.saved()
        shared = "groups.", "regressor."
        own = {_marked(name): one for name, one in others.items() if not name.startswith(shared)}
        return header | {"units": self.units}, tensors | own

    @classmethod
    def restore(cls, model: Any, options: RunOptions, saved: Saved) -> Self:
        header, tensors = saved
        if not 0 < (units := float(header["units"])) < math.inf:
            raise InputError(f"the units are {units}")
        of_sizes = {name: one for name, one in tensors.items() if _OCCURRENCE not in name}
        others = {
            name: one
            for name, one in of_sizes.items()
            if name.startswith(("groups.", "regressor."))
        }
        others |= {
            name.replace(_OCCURRENCE, ""): one
            for name, one in tensors.items()
            if _OCCURRENCE in name
        }
        occurrence = Occurrence.restore(_for_occurrence(model), options, (header, others))
        return cls(occurrence, PanelForecaster.restore(model, options, (header, of_sizes)), units)
