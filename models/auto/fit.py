"""The fit of `Auto`, whichever method made it."""

from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

from gputensor.models.auto.amounts.explanation import parts_of_amounts
from gputensor.models.auto.amounts.two_parts import TwoParts
from gputensor.models.auto.events.keys import with_unnamed_holidays
from gputensor.models.auto.panel.explanation import parts_of_panel
from gputensor.models.auto.panel.forecaster import PanelForecaster
from gputensor.models.execution.progress import Progress
from gputensor.models.filter_fit import Horizon, MethodFit
from gputensor.models.inputs.batch import HOLIDAYS, Batch
from gputensor.models.mixture.bank import Mixture
from gputensor.models.mixture.candidates import Candidate
from gputensor.models.predictions.forecast import Forecast, check_size
from gputensor.models.predictions.marginals import Marginals
from gputensor.models.predictions.parts import Parts, Question

Method = PanelForecaster | TwoParts | Mixture


def _of_counts(method: PanelForecaster | TwoParts) -> PanelForecaster:
    return method.sizes if isinstance(method, TwoParts) else method


class AutoFit(MethodFit):
    """A fit of `Auto`, from which to `forecast`, and which `update` continues by new counts.

    It never changes: `update` returns a new fit. `save` writes it for `gt.load`.
    """

    _method: Method

    @property
    def candidates(self) -> tuple[Candidate, ...]:
        """A description of each of the filters whose forecasts are weighed, as in `weights`."""
        return self._method.candidates

    @property
    def weights(self) -> Tensor:
        """[series, candidate]: each series' weights on `candidates`.

        Where they depend on the lead, these are for the middle of the scored horizon.
        """
        return self._method.weights().to(self._options.dtype)

    @property
    def member_weights(self) -> dict[str, Tensor]:
        """Each series' weight on each member of the pool, by name, in the middle of the horizon.

        These are by its record. In a forecast, a member that resamples passes a part of its weight
        to "filters": most where it has few counts, or where an effect is uncertain.
        The method "mixture" has the one member "filters".
        """
        if isinstance(self._method, Mixture):
            return {"filters": self.weights.sum(1)}
        weights = self._method.member_weights()
        return {name: one.to(self._options.dtype) for name, one in weights.items()}

    def _completed(self, given: Batch) -> Batch:
        """The user's own events may come and go, but holidays are always needed."""
        if isinstance(self._method, Mixture) or HOLIDAYS in given.events.layers:
            return given
        if not _of_counts(self._method).clock.has_holidays:
            return given
        return with_unnamed_holidays(given, self._options.device)

    def update(self, y: Any, *, regressors: Any = None, progress: Progress = False) -> "AutoFit":
        """The fit on the series continued by y [series, time].

        It is the same as fitting them whole, but that the network is trained again less often.
        """
        return AutoFit(self._method.advance(self._read(y, regressors), progress))

    def one_step(self, y: Any, *, regressors: Any = None) -> Marginals:
        """The distribution of each step of a continuation y, given all before it.

        Each series' filters and their weights move on. What was learnt from the whole history, or
        from the other series, stays as it is.
        """
        return self._method.one_step(self._read(y, regressors))

    def log_prob(self, y: Any, *, regressors: Any = None) -> Tensor:
        """The log probability of each count in y, given all the counts before it.

        y [series, time] continues the fitted series. The result has its shape, and NaN where it
        has.
        """
        batch = self._read(y, regressors)
        return self._method.one_step(batch).log_prob(batch.y).to(self._options.dtype)

    def marginals(self, horizon: Horizon, *, regressors: Any = None) -> Marginals:
        """The distribution of each of the next steps on its own, [series, horizon]."""
        return self._method.marginals(self._read_future(horizon, regressors))

    def forecast(
        self,
        horizon: Horizon,
        *,
        samples: int = 1000,
        seed: int | None = None,
        regressors: Any = None,
        progress: Progress = False,
    ) -> Forecast:
        """Joint paths. Within a sample, the series share the shocks that they have in common."""
        seed = self._options.seed_for(seed)
        future = self._read_future(horizon, regressors, samples)
        return self._method.forecast(future, check_size(future.steps, samples)[1], seed, progress)


def _default_method(fit: AutoFit) -> PanelForecaster | TwoParts:
    method = fit._method  # noqa: SLF001
    assert not isinstance(method, Mixture)
    return method


def widened_panel(fit: AutoFit, blank: AutoFit, positions: Tensor) -> AutoFit:
    """See `widened`."""
    groups = _of_counts(_default_method(blank)).groups
    return AutoFit(_default_method(fit).widened(groups, positions))


def parts_of_auto(fit: AutoFit, question: Question) -> Parts:
    method = _default_method(fit)
    if isinstance(method, TwoParts):
        return parts_of_amounts(method, question)
    return parts_of_panel(method, question)


def marginal_chunks(fit: AutoFit, future: Batch, progress: Progress) -> Iterator[Marginals]:
    method = _default_method(fit)
    assert isinstance(method, PanelForecaster)
    return method.marginal_chunks(fit._read_future(future, None), progress)  # noqa: SLF001


def with_shocks(fit: AutoFit, groupings: Mapping[str, Any]) -> AutoFit:
    return AutoFit(_default_method(fit).with_shocks(groupings))
