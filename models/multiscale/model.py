"""The multi-scale DCMM."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import torch
from torch import Tensor

from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.dglm.models import DCMM, PoissonDGLM, parts_of
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.checks import flag, number, one_of, set_fields, whole_number
from gputensor.models.inputs.groups import Groups, read_groups, saved_groups
from gputensor.models.inputs.help_texts import with_model_help
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.multiscale.aggregate import Aggregate
from gputensor.models.multiscale.family import Family, with_loadings
from gputensor.models.multiscale.fit import MultiScaleBank, MultiScaleFit, read_samples
from gputensor.models.multiscale.settings import LOADING_DISCOUNT, Sharing, loadings_on
from gputensor.models.storage.file_format import stored


@dataclass(frozen=True, kw_only=True)
class MultiScale(Sharing):
    """Dynamic models of many series that share the seasons of their group's total.

    A normal model follows the log of each total, and its seasons become factors. Each series has a
    dynamic model of its own, with a drifting loading on each factor.

    seasons: of the aggregate model. None means none for a tensor, and the frequency's for a table.
    factors: "season", the sum of the aggregate's seasons; one of them, such as "season_7"; and
        "noise", its irregular part.
    aggregate: the model of each group's log total.
    series_model: the `DCMM` or `PoissonDGLM` of each series, without the loadings.
    update: "sampled" weighs `samples` draws of the factors; "moments" is many times as fast.
    loading_discount: δ of β.
    """

    series_model: DCMM | PoissonDGLM = field(default_factory=DCMM)
    update: Literal["sampled", "moments"] = "sampled"
    samples: int = 32
    loading_discount: float = LOADING_DISCOUNT

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("update", self.update, ("sampled", "moments"))
        if not isinstance(self.series_model, DCMM | PoissonDGLM):
            raise InputError(
                f"series_model must be a DCMM or a PoissonDGLM, not {self.series_model!r}"
            )
        set_fields(self, samples=whole_number("samples", self.samples))
        discount = number("loading_discount", self.loading_discount, "(0, 1]")
        set_fields(self, loading_discount=discount)

    def _before_data(
        self,
        options: RunOptions,
        groups: Groups,
        regressors: Sequence[str],
        own_factors: int | None,
        keep: bool,
    ) -> MultiScaleBank:
        aggregate = None if own_factors else Aggregate.start(self, groups, regressors, options)
        width, series = aggregate.width if aggregate else own_factors or 0, len(groups.sources)
        loadings = loadings_on(width, groups, self.loading_discount)
        specs = with_loadings(parts_of(self.series_model), loadings)
        family = Family.start(specs, regressors, 1, series, options.device)
        totals = torch.zeros(series, 2, dtype=torch.float64, device=options.device)
        history = {name: totals.new_zeros(series, 0, 2, width) for name in specs} if keep else None
        return MultiScaleBank(
            self, 0, options, tuple(regressors), groups, aggregate, [family], totals, history
        )

    @with_model_help
    def fit(
        self,
        y: Any,
        *,
        groups: Any = None,
        regressors: Any = None,
        factor_samples: Any = None,
        keep_loadings: bool = False,
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
        backend: Backend = "auto",
        progress: Progress = False,
    ) -> MultiScaleFit:
        """Filter the totals and then the series, and return a `MultiScaleFit`.

        groups: a label for each series; or several groupings, as {"store": …, "category": …}, each
            with factors of its own. Default: one group.
        regressors: a mapping from names to values, each [time] or [series, time]. The aggregate
            model gets their means over each group.
        factor_samples: in place of the aggregate model: [sample, time], [sample, time, factor] or
            [sample, group, time, factor], the groups in sorted order.
        keep_loadings: keep each step's β, for `MultiScaleFit.loadings`.
        seed: of the factors' samples, and the default of the fit's forecasts.
        """
        options = RunOptions.resolve(y, device, dtype, backend, seed)
        given = Batch.given(y, regressors=regressors, groups=groups)
        batch = given.checked(options, "count")
        options = options.in_process_group(batch.series)
        options = replace(options, seed=options.seed_for(None))
        grouped, own = read_groups(given.groups, batch.series, options), None
        if factor_samples is not None:
            own = read_samples(factor_samples, grouped, batch.steps, None)
        width, keep = None if own is None else own.shape[3], flag("keep_loadings", keep_loadings)
        bank = self._before_data(options, grouped, list(batch.regressors), width, keep)
        fit = MultiScaleFit(bank.advance(batch, own, progress))
        bank.check_intervals(batch, own)
        return fit

    def _restore(
        self, options: RunOptions, header: Mapping[str, Any], tensors: Mapping[str, Tensor]
    ) -> MultiScaleFit:
        groups, keep = saved_groups(tensors), "count.history" in tensors
        bank = self._before_data(options, groups, header["regressors"], header["own_factors"], keep)
        shape = bank.series, header["steps"], 2, bank.width
        history = bank.history and {
            name: stored(tensors, f"{name}.history", shape) for name in bank.history
        }
        return MultiScaleFit(replace(bank, history=history).restored(header, tensors))
