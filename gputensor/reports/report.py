"""What the report of each job holds. Its length does not depend on the number of series."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gputensor.fits.evaluation import Evaluation
from gputensor.fits.horizon import Ahead, Request
from gputensor.fits.job import Job
from gputensor.fits.sums import Sums
from gputensor.fits.table_fit import TableFit, forecast_table, job_of
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.contract import traits_of_fit
from gputensor.models.execution.progress import Progress
from gputensor.models.rolling_origins import Origins
from gputensor.plot.canvas import Named, title
from gputensor.plot.forecasts import draw_fans
from gputensor.reports.answer import Answer, add_answer, trust
from gputensor.reports.baselines import Baseline, baselines_for, season_of
from gputensor.reports.comparison import add_backtest, add_hidden_cells
from gputensor.reports.diagnostics import add_fit
from gputensor.reports.page import Page
from gputensor.reports.phrases import stretch
from gputensor.tables.panel.context import as_known
from gputensor.tables.panel.panel import Panel
from gputensor.terminal import filtering_notes

_WINDOWS, _MOST_NOTES = 4, 20
_WHY_DRAWN = "These series are drawn because they have the largest forecasts, or rise or fall most."
_WHY_SPREAD = "Up to six series are drawn, evenly spread from the largest forecast to the smallest."
_HOW_DRAWN = (
    "The dots are the counts, the dark line is the expected value, and bands are intervals."
)


def _label_as_refit(record: logging.LogRecord) -> bool:
    """Its notes would pass for those of the user's own fit."""
    record.msg = f"in the fit for the report's scores: {record.msg}"
    return True


def _against_baselines(
    job: Job, panel: Panel, request: Request, updates: bool, progress: Progress
) -> tuple[Evaluation, dict[str, Baseline]]:
    """A model that is fitted anew for each window gets only one."""
    windows = min(_WINDOWS if updates else 1, panel.steps // (2 * request.horizon))
    if not windows:
        raise InputError("the counts span less than twice the horizon")
    baselines = baselines_for(panel, job.model, panel.steps - windows * request.horizon)
    runs = {type(job.model).__name__: (job.model, job.refit_options)}
    runs |= {name: (baseline.model, {}) for name, baseline in baselines.items()}
    plan = Origins(request.horizon, windows, None, request.samples)
    evaluation = Evaluation(panel, job.wanted, runs, plan, job.options, True)
    with filtering_notes(_label_as_refit):
        evaluation.run(progress)
    return evaluation, baselines


class Report(Page):
    def _begin(self, job: str, panel: Panel) -> None:
        self.title = f"{job} of {Path(panel.source).name}"

    def _describe_data(self, panel: Panel, steps: int) -> None:
        span = stretch(panel.calendar, panel.steps - steps, steps)
        self.paragraph(f"The data are {len(panel.y):,} series over {span}.")

    def _fans(self, panel: Panel, plain: pl.DataFrame, drawn: dict[str, str], horizon: int) -> None:
        figure = draw_fans(panel, plain, list(drawn), max(56, 2 * horizon))
        for axes, (name, reason) in zip(figure.axes, drawn.items(), strict=True):
            title(axes, f"{reason}: {name}" if reason else name)
        self.heading("The forecasts in pictures")
        why = _WHY_DRAWN if any(drawn.values()) else "Every series is drawn."
        self.paragraph(f"{why} {_HOW_DRAWN}")
        self.figure(figure, "The last counts and the forecast of each of those series")

    def forecast(
        self,
        fitted: TableFit,
        result: pl.DataFrame,
        job: Job | None,
        ahead: Ahead,
        progress: Progress,
    ) -> Evaluation | None:
        """Returns its backtest. job: None for a saved fit, which may not hold all its counts."""
        named, own = Named.of(fitted, object, "a fit"), job or job_of(fitted)
        panel = as_known(own.panel, own.wanted.context, own.panel.steps)
        request, plain = ahead.request, result
        if request.has_sums:  # which a fan chart cannot set beside the counts
            plain = forecast_table(fitted, ahead.asking(Sums.of(own.panel, ()), accumulate=False))
        answer = Answer.of(fitted, panel, plain, ahead, season_of(panel, own.model, panel.steps))
        updates = traits_of_fit(fitted.fit).is_filter
        evaluation, baselines = None, dict[str, Baseline]()
        try:
            if updates and not job:
                raise InputError("a saved fit holds only its last counts")
            named = Named(fitted.fit, panel)
            evaluation, baselines = _against_baselines(own, panel, request, updates, progress)
            how_far = trust(evaluation, baselines)
        except InputError as error:
            how_far = f"The forecast is untested, because there is no backtest: {error}."

        self._begin(f"{type(own.model).__name__} forecast", panel)
        add_answer(self, answer, how_far)
        self._fans(panel, plain, answer.drawn(), request.horizon)
        if evaluation:
            add_backtest(self, evaluation, baselines)
        add_fit(self, named)
        self.heading("Data")
        self._describe_data(panel, getattr(fitted.fit, "steps", panel.steps))
        return evaluation

    def backtest(self, evaluation: Evaluation) -> None:
        panel = evaluation.panel
        self._begin("Backtest", panel)
        self._describe_data(panel, panel.steps)
        add_backtest(self, evaluation, {})
        self.heading("The last window")
        self.paragraph(f"{_WHY_SPREAD} {_HOW_DRAWN}")
        history = max(56, 3 * evaluation.plan.horizon)
        figure = draw_fans(panel, evaluation.bands, None, history)
        self.figure(figure, "The counts and the last window's forecast of those series")
        add_fit(self, Named(evaluation.fit, panel))

    def imputation(
        self, panel: Panel, name: str, fit: Any, refit: Callable[[np.ndarray], Any]
    ) -> None:
        """fit: None if the table has no gaps. refit: fits other counts."""
        self._begin(f"{name} imputation", panel)
        self._describe_data(panel, panel.steps)
        self.paragraph(f"{np.isnan(panel.y).sum():,} of {panel.y.size:,} cells were filled.")
        fits = [] if fit is None else [fit]

        def impute(y: np.ndarray) -> np.ndarray:
            with filtering_notes(_label_as_refit):
                fits.append(refit(y))
            return fits[-1].impute().cpu().numpy()

        add_hidden_cells(self, panel.y, name, impute)
        if fits:
            add_fit(self, Named(fits[0], panel))

    def finished(self, notes: Sequence[logging.LogRecord]) -> str:
        if distinct := list(dict.fromkeys(note.getMessage() for note in notes)):
            self.heading("Notes")
            self.bullets(distinct[:_MOST_NOTES])
        return self.html()
