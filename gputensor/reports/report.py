"""What the report of each job holds. Its length does not depend on the number of series."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gputensor.fits.evaluation import Evaluation
from gputensor.fits.horizon import Ahead, Request
from gputensor.fits.job import Job
from gputensor.fits.table_fit import TableFit, job_of, plain_table
from gputensor.kernels.runtime.errors import InputError, logger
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

_WINDOWS, _MOST_NOTES = 4, 20
_WHY_DRAWN = "These series are drawn because they have the largest forecasts, or rise or fall most."
_WHY_SPREAD = "Up to six series are drawn, evenly spread from the largest forecast to the smallest."
_HOW_DRAWN = (
    "The dots are the counts, the dark line is the expected value, and bands are intervals."
)


@contextmanager
def _refitting() -> Iterator[None]:
    """Its notes would pass for those of the user's own fit."""

    def label(record: logging.LogRecord) -> bool:
        record.msg = f"in the fit for the report's scores: {record.msg}"
        return True

    logger.addFilter(label)
    try:
        yield
    finally:
        logger.removeFilter(label)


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
    evaluation = Evaluation(panel, job.wanted.context, runs, plan, job.options, True)
    with _refitting():
        evaluation.run(progress)
    return evaluation, baselines


class Report:
    def __init__(self) -> None:
        self.page = Page()

    def _begin(self, job: str, panel: Panel) -> None:
        self.page.title = f"{job} of {Path(panel.source).name}"

    def _describe_data(self, panel: Panel, steps: int) -> None:
        span = stretch(panel.calendar, panel.steps - steps, steps)
        self.page.paragraph(f"The data are {len(panel.y):,} series over {span}.")

    def _fans(self, panel: Panel, plain: pl.DataFrame, drawn: dict[str, str], horizon: int) -> None:
        figure = draw_fans(panel, plain, list(drawn), max(56, 2 * horizon))
        for axes, (name, reason) in zip(figure.axes, drawn.items(), strict=True):
            title(axes, f"{reason}: {name}" if reason else name)
        self.page.heading("The forecasts in pictures")
        self.page.paragraph(
            (_WHY_DRAWN if any(drawn.values()) else "Every series is drawn.") + " " + _HOW_DRAWN
        )
        self.page.figure(figure, "The last counts and the forecast of each of those series")

    def forecast(
        self,
        fitted: TableFit,
        result: pl.DataFrame,
        job: Job | None,
        request: Request,
        ahead: Ahead,
        seed: int | None,
        progress: Progress,
    ) -> Evaluation | None:
        """Returns its backtest. job: None for a saved fit, which may not hold all its counts."""
        named, own = Named.of(fitted, object, "a fit"), job or job_of(fitted)
        panel = as_known(own.panel, own.wanted.context, own.panel.steps)
        plain = plain_table(fitted, request, ahead, seed) if request.has_sums else result
        season = season_of(panel, own.model, panel.steps)
        answer = Answer.of(fitted, panel, plain, request, ahead, seed, season)
        updates, evaluation, baselines = (
            traits_of_fit(fitted.fit).is_filter,
            None,
            dict[str, Baseline](),
        )
        try:
            if updates and not job:
                raise InputError("a saved fit holds only its last counts")
            named = Named(fitted.fit, panel)
            evaluation, baselines = _against_baselines(own, panel, request, updates, progress)
            how_far = trust(evaluation, baselines)
        except InputError as error:
            how_far = f"The forecast is untested, because there is no backtest: {error}."

        self._begin(f"{type(own.model).__name__} forecast", panel)
        add_answer(self.page, answer, how_far)
        self._fans(panel, plain, answer.drawn(), request.horizon)
        if evaluation:
            add_backtest(self.page, evaluation, baselines)
        add_fit(self.page, named)
        self.page.heading("Data")
        self._describe_data(panel, getattr(fitted.fit, "steps", panel.steps))
        return evaluation

    def backtest(self, evaluation: Evaluation) -> None:
        panel = evaluation.panel
        self._begin("Backtest", panel)
        self._describe_data(panel, panel.steps)
        add_backtest(self.page, evaluation, {})
        self.page.heading("The last window")
        self.page.paragraph(f"{_WHY_SPREAD} {_HOW_DRAWN}")
        history = max(56, 3 * evaluation.plan.horizon)
        figure = draw_fans(panel, evaluation.bands, None, history)
        self.page.figure(figure, "The counts and the last window's forecast of those series")
        add_fit(self.page, Named(evaluation.fit, panel))

    def imputation(
        self, panel: Panel, name: str, fit: Any, refit: Callable[[np.ndarray], Any]
    ) -> None:
        """fit: None if the table has no gaps. refit: fits other counts."""
        self._begin(f"{name} imputation", panel)
        self._describe_data(panel, panel.steps)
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
