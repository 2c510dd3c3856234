"""A report's scores against baselines."""

from collections.abc import Callable, Mapping

import numpy as np
import polars as pl
import torch

from gputensor import scores
from gputensor.fits.evaluation import Evaluation
from gputensor.models.inputs.observations import interpolated
from gputensor.plot import reliability
from gputensor.plot.canvas import legend_below, panels, short, title, whole_ticks
from gputensor.reports.baselines import Baseline
from gputensor.reports.page import Page
from gputensor.reports.phrases import counted

_SHOWN = {
    "model": "model",
    "crps": "CRPS",
    "rmse": "RMSE",
    "mad": "MAD",
    "log_score": "log score",
    "pit90": "90% coverage",
}
_MEANINGS = (
    "CRPS is the average distance from the whole forecast distribution to the count, in the "
    "units of the data. It rewards a forecast that is both close and honest about its spread.",
    "RMSE is the typical error of the expected value. A few large misses weigh heavily in it.",
    "MAD is the average error of the median forecast.",
    "The log score is the average surprise at the counts that came. Not every model has one.",
    "The 90% coverage is the share of counts inside their 90% intervals.",
)
_MEANINGS_OF_FILLING = (
    "RMSE is the typical error of a filled value. A few large misses weigh heavily in it.",
    "MAE is the average error of a filled value.",
)
_MOST_ROWS, _HIDDEN_SHARE = 10, 0.1


def _verdict(name: str, own: float, other_name: str, other: float, score: str) -> str:
    if not own or not other:
        return ""
    side = "better" if own < other else "worse"
    return (
        f" By {score}, {name} is {abs(own / other - 1):.1%} {side} than the best of the others, "
        f"“{other_name}”."
    )


def _by_horizon(page: Page, evaluation: Evaluation) -> None:
    figure, (axes,) = panels(1, size=(7, 2.8))
    for (name,), rows in evaluation.table("horizon").group_by("model", maintain_order=True):
        axes.plot(rows["horizon"], rows["crps"], ".-", lw=1, label=short(name))
    axes.set(xlabel="steps ahead", ylabel="CRPS", ylim=(0, None))
    whole_ticks(axes.xaxis)
    title(axes, "Error by horizon")
    legend_below(figure, axes)
    page.figure(figure, "Each model's CRPS by horizon")


def _by_series(page: Page, evaluation: Evaluation, name: str, rival: str) -> None:
    table = evaluation.table("series")
    own, other = (table.filter(pl.col("model") == one) for one in (name, rival))
    ids = own["unique_id"].cast(pl.String)
    both = pl.DataFrame({"series": ids, name: own["crps"], f"{rival} ": other["crps"]}).drop_nulls()
    excess = both[:, 1] - both[:, 2]
    behind = int((excess > 0).sum())
    page.paragraph(
        f"{name} has a higher CRPS than “{rival}” on {behind:,} of {len(both):,} series."
        + (" These are the largest gaps:" if behind else "")
    )
    if behind:
        page.table(both[excess.arg_sort(descending=True)[: min(behind, _MOST_ROWS)]])


def _calibration(page: Page, evaluation: Evaluation, name: str) -> None:
    pit, chance, y = torch.cat(evaluation.details, 2)
    zeros = bool((y == 0).any() and (y > 0).any())
    figure, every = panels(2 + zeros, 3, reliability.SQUARE)
    reliability.draw_coverage(every[0], pit.numpy())
    reliability.draw_pit(every[1], pit.numpy(), 10)
    if zeros:
        reliability.draw_calibration(every[2], scores.binary_calibration(chance, y))
    page.heading(f"Calibration of {name}")
    page.paragraph(
        "If the forecast's chances are right, the curves follow the diagonal and the bars are "
        "level. The bars (PIT) show where in its forecast each count fell: high bars at both ends "
        "mean that the intervals are too narrow, and at one end that the forecast is biased."
    )
    page.figure(figure, "Coverage of intervals, PIT histogram and the chance of a count above zero")


def add_backtest(page: Page, evaluation: Evaluation, baselines: Mapping[str, Baseline]) -> None:
    table, calendar = evaluation.table(None), evaluation.panel.calendar
    name, rivals = table["model"][0], table[1:].sort("crps", nulls_last=True)
    page.heading("Scores")
    if not table["cells"][0]:
        page.paragraph("The last windows have no counts to score.")
        return
    first, windows = calendar.time(evaluation.starts[0] - 1), len(evaluation.starts)
    when = f"that followed {first}" if windows == 1 else f"ahead {windows} times, first on {first}"
    verdict = ""
    if len(rivals):
        verdict = _verdict(name, table["crps"][0], rivals["model"][0], rivals["crps"][0], "CRPS")
    page.paragraph(
        f"Each model forecast the {counted(calendar, evaluation.plan.horizon)} {when}, knowing "
        f"only the counts before. Lower scores are better, but the coverage should be 0.9.{verdict}"
    )
    page.table(table.select(*_SHOWN).rename(_SHOWN))
    page.bullets([*_MEANINGS, *(f"“{key}” {one.does}." for key, one in baselines.items())])
    if evaluation.plan.accumulate:
        page.paragraph("The scores are those of running totals over each window.")
    if evaluation.plan.totals:
        sums = evaluation.table(None, totals=True).filter(pl.col("level") != "series")
        page.table(sums.select("level", *_SHOWN).drop("log_score").rename(_SHOWN, strict=False))
    if evaluation.plan.horizon > 1:
        _by_horizon(page, evaluation)
    if len(rivals) and len(evaluation.panel.y) > 1:
        _by_series(page, evaluation, name, rivals["model"][0])
    _calibration(page, evaluation, name)


def add_hidden_cells(
    page: Page, y: np.ndarray, name: str, impute: Callable[[np.ndarray], np.ndarray]
) -> None:
    """Score an imputation of random observed cells. Every series keeps its first."""
    observed = ~np.isnan(y)
    drawn = np.random.default_rng(0).random(y.shape) < _HIDDEN_SHARE
    hidden = (observed.cumsum(1) > 1) & observed & drawn
    page.heading("Scores")
    if not hidden.any():
        page.paragraph("There are too few counts to hide any.")
        return
    rest = np.where(hidden, np.nan, y)
    means = torch.from_numpy(rest).nanmean(1, keepdim=True).expand(y.shape)
    guesses = {
        name: impute(rest),
        "the series' mean": means.numpy(),
        "a line between neighbours": interpolated(torch.from_numpy(rest)).numpy(),
    }
    errors = np.stack([guess[hidden] - y[hidden] for guess in guesses.values()])
    rmse, mae = np.sqrt((errors**2).mean(1)), np.abs(errors).mean(1)
    table = pl.DataFrame({"method": list(guesses), "RMSE": rmse, "MAE": mae})
    rival, error, _ = table[1:].sort("RMSE").row(0)
    page.paragraph(
        f"{hidden.sum():,} observed cells were hidden at random, and filled by another fit. Long "
        f"gaps are harder.{_verdict(name, table['RMSE'][0], rival, error, 'RMSE')}"
    )
    page.table(table)
    page.bullets(_MEANINGS_OF_FILLING)
