"""What the report of each job holds. Its length does not depend on the number of series."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gputensor.fitting.evaluation import Evaluation, Origins
from gputensor.fitting.horizon import Request
from gputensor.fitting.job import Job
from gputensor.fitting.table_fit import TableFit, job_of
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.empirical.model import Empirical
from gputensor.models.inputs.traits import is_filter
from gputensor.models.running.progress import Progress
from gputensor.plot.canvas import Named
from gputensor.plot.forecasts import draw_fans
from gputensor.reports.diagnostics import add_fit
from gputensor.reports.page import Page
from gputensor.reports.scoring import add_backtest, add_hidden_cells
from gputensor.tables.panel.context import as_known
from gputensor.tables.panel.panel import Panel

_WINDOWS, _MOST_NOTES = 4, 20
_FANS = "Fan charts of up to six series, from the largest forecast to the smallest"


@contextmanager
def _refitting() -> Iterator[None]:
    """Its notes would pass for those of the user's own fit."""

    def label(record: logging.LogRecord) -> bool:
        record.msg = f"in the fit for the report's scores: {record.msg}"
        return True

    logger = logging.getLogger("gputensor")
    logger.addFilter(label)
    try:
        yield
    finally:
        logger.removeFilter(label)


class Report:
    def __init__(self) -> None:
        self.page = Page()

    def _begin(self, job: str, panel: Panel, steps: int) -> None:
        calendar, last = panel.calendar, panel.steps - 1
        self.page.title = f"{job} of {Path(panel.source).name}"
        self.page.paragraph(
            f"{len(panel.y):,} series over {steps:,} steps of {calendar.frequency}, from "
            f"{calendar.time(last + 1 - steps)} to {calendar.time(last)}."
        )

    def _against_baselines(
        self, job: Job, panel: Panel, request: Request, updates: bool, progress: Progress
    ) -> Evaluation | None:
        """A model that is fitted anew for each window gets only one."""
        windows = min(_WINDOWS if updates else 1, panel.steps // (2 * request.horizon))
        runs: dict[str, Any] = {type(job.model).__name__: (job.model, job.refit_options)}
        if (np.nan_to_num(panel.y) >= 0).all():
            runs |= {
                "naive: last 112 steps": (Empirical(amounts=True), {}),
                "naive: last step": (Empirical(window=1, amounts=True), {}),
            }
        try:
            if not windows:
                raise InputError("the counts span less than twice the horizon")
            plan = Origins(request.horizon, windows, None, request.samples)
            evaluation = Evaluation(panel, job.wanted.context, runs, plan, job.options, True)
            with _refitting():
                evaluation.run(progress)
        except InputError as error:
            self.page.heading("Scores")
            self.page.paragraph(f"There is no backtest: {error}.")
            return None
        add_backtest(self.page, evaluation)
        return evaluation

    def forecast(
        self,
        fitted: TableFit,
        result: pl.DataFrame,
        job: Job | None,
        request: Request,
        progress: Progress,
    ) -> Evaluation | None:
        """Returns its backtest. job: None for a saved fit, which may not hold all its counts."""
        named, own = Named.of(fitted, object, "a fit"), job or job_of(fitted)
        panel = as_known(own.panel, own.wanted.context, own.panel.steps)
        self._begin(
            f"{type(own.model).__name__} forecast", panel, getattr(fitted.fit, "steps", panel.steps)
        )
        self.page.heading("Forecast")
        self.page.figure(draw_fans(panel, result, None, max(56, 2 * request.horizon)), _FANS)
        updates, evaluation = is_filter(fitted.fit), None
        if job or not updates:
            evaluation = self._against_baselines(own, panel, request, updates, progress)
            named = Named(fitted.fit, panel)
        else:
            self.page.paragraph(
                "This saved fit holds only its last counts, and so has no backtest."
            )
        add_fit(self.page, named)
        return evaluation

    def backtest(self, evaluation: Evaluation) -> None:
        panel = evaluation.panel
        self._begin("Backtest", panel, panel.steps)
        add_backtest(self.page, evaluation)
        self.page.heading("The last window")
        history = max(56, 3 * evaluation.plan.horizon)
        self.page.figure(draw_fans(panel, evaluation.bands, None, history), _FANS)
        add_fit(self.page, Named(evaluation.fit, panel))

    def imputation(
        self, panel: Panel, name: str, fit: Any, refit: Callable[[np.ndarray], Any]
    ) -> None:
        """fit: None if the table has no gaps. refit: fits other counts."""
        self._begin(f"{name} imputation", panel, panel.steps)
        self.page.paragraph(f"{np.isnan(panel.y).sum():,} of {panel.y.size:,} cells were filled.")
        fits = [] if fit is None else [fit]

        def impute(y: np.ndarray) -> np.ndarray:
            with _refitting():
                fits.append(refit(y))
            return fits[-1].impute().cpu().numpy()

        add_hidden_cells(self.page, panel.y, name, impute)
        if fits:
            add_fit(self.page, Named(fits[0], panel))

    def finished(self, notes: Sequence[str]) -> str:
        if distinct := list(dict.fromkeys(notes)):
            self.page.heading("Notes")
            self.page.bullets(distinct[:_MOST_NOTES])
        return self.page.html()
