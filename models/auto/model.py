"""The settings of the default forecaster."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Literal, Self

import torch
from torch import Tensor

from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.auto.amounts.two_parts import TwoParts
from gputensor.models.auto.clock import YEAR_OF_DAYS
from gputensor.models.auto.fit import (
    AutoFit,
    marginal_chunks,
    parts_of_auto,
    widened_panel,
    with_shocks,
)
from gputensor.models.auto.panel.forecaster import PanelForecaster
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.checks import flag, one_of, set_fields, whole_number
from gputensor.models.inputs.groups import read_groups
from gputensor.models.inputs.help_texts import with_model_help
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import DRAWS, Traits
from gputensor.models.mixture.bank import Mixture
from gputensor.models.mixture.candidates import OF_THE_MIXTURE, MixtureSettings

# A table sets first_day by itself, so the mixture lets that pass.
_OF_THE_PANEL = "cumulative", "amounts"
# 1 January of the year 1.
_FIRST_DAY = -719_162


@dataclass(frozen=True, kw_only=True)
class Auto(MixtureSettings):
    """The default forecaster. It needs no settings.

    It learns each series' seasons, and then pools six predictive distributions by their past
    forecasts: that of 16 Kalman filters, that as a small network corrects it, and four that
    resample the series' own counts.

    seasons: their periods in steps. For a table, the default is those of its frequency.
    network: False leaves the network out.
    cumulative: whether the series are running totals. By default that is seen from the counts.
    amounts: whether the values need not be whole, as kilograms. A table decides that by itself.
    first_day: the day of the first step, counted from 1 January 1970, if the steps are days. With
        the season 365.25, dates and days of the month then have effects. A table sets it.
    method: "panel", as above, or "mixture", a mixture of DGLMs and DCMMs by their one-step records.
        The default is "panel", unless one of the following settings of the mixture is changed.

    candidates: in place of the default ones.
    factors, aggregate: the seasons that a group shares, and the `NormalDLM` of its log total.
    memory: the share of its record that a candidate keeps at each observation.
    tempering: the power of the likelihood in the weights. Below 1, they are more even.
    haste_penalty: each observation costs a candidate this times 1 − δ. On bursty sales a short
        memory wins the next step, and loses the next week.
    """

    network: bool = True
    cumulative: bool | None = None
    amounts: bool | None = None
    first_day: int | None = None
    method: Literal["panel", "mixture"] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in _OF_THE_PANEL:
            if (given := getattr(self, name)) is not None:
                set_fields(self, **{name: flag(name, given)})
        if self.first_day is not None:
            set_fields(self, first_day=whole_number("first_day", self.first_day, _FIRST_DAY))
        if self.method is not None:
            one_of("method", self.method, ("panel", "mixture"))
        set_fields(self, network=flag("network", self.network))
        for name in self._changed(_OF_THE_PANEL if self._is_mixture else OF_THE_MIXTURE):
            own, other = ("mixture", "panel") if self._is_mixture else ("panel", "mixture")
            raise InputError(
                f"{name} is a setting of the method {other!r}, but the others choose {own!r}"
            )

    def _changed(self, names: Sequence[str]) -> list[str]:
        defaults = {one.name: one.default for one in fields(self)}
        return [name for name in names if getattr(self, name) != defaults[name]]

    @property
    def _is_mixture(self) -> bool:
        return self.method == "mixture" if self.method else bool(self._changed(OF_THE_MIXTURE))

    @property
    def _traits(self) -> Traits:
        if self._is_mixture:
            return super()._traits._replace(kernels=("dglm_filter", "dglm_paths", *DRAWS))
        return super()._traits._replace(
            support="nonnegative" if self.amounts else "count",
            inputs=("regressors", "events", "groups"),
            with_first_day=self._with_first_day,
            with_amounts=partial(replace, self, amounts=True) if self.amounts is None else None,
            widen=widened_panel,
            with_shocks=with_shocks,
            explain=parts_of_auto,
            exact_marginals=None if self.amounts else marginal_chunks,
            kernels=("auto_cycle", "auto_filter", "auto_paths", *DRAWS),
        )

    @property
    def _default_method(self) -> type[PanelForecaster | TwoParts]:
        return TwoParts if self.amounts else PanelForecaster

    def _with_first_day(self, day: int) -> Self:
        seasons = (7, YEAR_OF_DAYS) if self.seasons is None else self.seasons
        return replace(self, seasons=seasons, first_day=day)

    @with_model_help
    def fit(
        self,
        y: Any,
        *,
        groups: Any = None,
        regressors: Any = None,
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
        backend: Backend = "auto",
        progress: Progress = False,
    ) -> AutoFit:
        """Learn the seasons, filter the series, and return an `AutoFit`."""
        options = RunOptions.resolve(y, device, dtype, backend, seed)
        given = Batch.given(y, regressors=regressors, groups=groups)
        batch = given.checked(options, self._traits.support)
        options = options.in_process_group(batch.series)
        grouped = read_groups(given.groups, batch.series, options)
        method = Mixture if self._is_mixture else self._default_method
        return AutoFit(method.fit(self, options, grouped, batch, progress))

    def _restore(
        self, options: RunOptions, header: Mapping[str, Any], tensors: Mapping[str, Tensor]
    ) -> AutoFit:
        saved = dict(header), dict(tensors)
        if "candidates" not in header:
            return AutoFit(self._default_method.restore(self, options, saved))
        # In format 1 every Auto is a mixture, and its settings do not say so.
        model = self if self._is_mixture else replace(self, method="mixture")
        return AutoFit(Mixture.restore(model, options, saved))
