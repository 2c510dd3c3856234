"""How a forecast's report opens: the totals, the trust that they deserve, and what moves most."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from gputensor.fits.evaluation import Evaluation
from gputensor.fits.horizon import Ahead
from gputensor.fits.sums import ALL
from gputensor.fits.table_fit import TableFit, forecast_table
from gputensor.reports.baselines import Baseline
from gputensor.reports.page import Page
from gputensor.reports.phrases import amount, change, counted, stretch
from gputensor.tables.cells.table import positions
from gputensor.tables.panel.panel import Panel

_LEVELS = 0.05, 0.95
_MOST_TOTALS, _MOST_LARGEST, _MOST_MOVERS, _DRAWN_OF_EACH = 12, 5, 5, 2
# Errors within this share of a baseline's count as equal.
_NO_DIFFERENCE = 0.02
_LOWEST_COVERAGE, _HIGHEST_COVERAGE = 0.8, 0.97
_FEW_COUNTS = 30


def _earlier_start(panel: Panel, horizon: int, season: int | None) -> int | None:
    """Of the last stretch that matches the horizon in its season, or else the very last one."""
    lags = [math.ceil(horizon / period) * period for period in (season or 1, 1)]
    return next((panel.steps - lag for lag in lags if lag <= panel.steps), None)


@dataclass(frozen=True)
class Answer:
    """Its tables have the columns name, expected, low, high and earlier: sums over the horizon."""

    series: pl.DataFrame
    groups: pl.DataFrame
    whole: dict[str, float]
    ahead: str  # the horizon, in words
    earlier: str | None  # likewise, the stretch with which it is compared
    has_gaps: bool  # whether that lacks counts

    @classmethod
    def of(
        cls, fitted: TableFit, panel: Panel, plain: pl.DataFrame, ahead: Ahead, season: int | None
    ) -> "Answer":
        """plain: the forecast table, with no sums."""
        horizon, sums = ahead.request.horizon, ahead.sums.with_grand_total()
        running = forecast_table(fitted, ahead.asking(sums, accumulate=True, quantiles=_LEVELS))
        ends = running.gather_every(horizon, horizon - 1)
        names = ends["unique_id"].cast(pl.String)
        means = plain["mean"].to_numpy().reshape(-1, horizon)
        rows = positions(names[: len(means)], panel.ids.cast(pl.String))

        past, compared = np.full_like(means, np.nan), None
        if (first := _earlier_start(panel, horizon, season)) is not None:
            past = panel.y[rows, first : first + horizon]
            compared = None if np.isnan(past).all() else stretch(panel.calendar, first, horizon)
        # A missing count must not read as a rise, so it stands at the forecast for its step.
        own = np.stack([means.sum(1), np.where(np.isnan(past), means, past).sum(1)], 1)
        added = np.zeros((len(sums), 2))
        for members in sums.members[:, (ahead.kept.cumsum() - 1)[rows]]:
            np.add.at(added, members, own)
        own[np.isnan(past).all(1), 1] = np.nan
        added[:, 1] = added[:, 1] if compared else np.nan
        expected, earlier = np.concatenate([own, added]).T
        low, high = (ends[f"q{level}"].cast(pl.Float64) for level in _LEVELS)
        columns = {"name": names, "expected": expected, "low": low, "high": high}
        table = pl.DataFrame(columns | {"earlier": earlier}).fill_nan(None)

        totals, grand = table[len(means) :].with_row_index(), sums.levels[ALL].start
        return cls(
            table[: len(means)],
            totals.filter(pl.col("index") != grand).drop("index"),
            totals.row(grand, named=True),
            stretch(panel.calendar, panel.steps, horizon),
            compared,
            bool(np.isnan(past).any()),
        )

    def largest(self) -> pl.DataFrame:
        return self.series.sort("expected", descending=True, maintain_order=True)

    def movers(self, sign: int) -> pl.DataFrame:
        """The series that rise (1) or fall (−1), from the largest change on."""
        moved = sign * (pl.col("expected") - pl.col("earlier"))
        clear = self.series.filter(moved > 0.005 * pl.col("earlier").abs())
        return clear.sort(moved, descending=True, maintain_order=True)

    def drawn(self) -> dict[str, str]:
        """The series to draw, each with the reason."""
        if len(self.series) <= 3 * _DRAWN_OF_EACH:
            return dict.fromkeys(self.largest()["name"], "")
        reasons: dict[str, str] = {}
        ranked = {"large": self.largest(), "rising": self.movers(1), "falling": self.movers(-1)}
        for reason, rows in ranked.items():
            new = [name for name in rows["name"][: 3 * _DRAWN_OF_EACH] if name not in reasons]
            reasons |= dict.fromkeys(new[:_DRAWN_OF_EACH], reason)
        return reasons


def _add_rows(page: Page, answer: Answer, first: str, rows: pl.DataFrame) -> None:
    cells = [
        {
            first: row["name"],
            "expected": amount(row["expected"]),
            "90% interval": f"{amount(row['low'])} to {amount(row['high'])}",
            "earlier": amount(row["earlier"]),
            "change": change(row["expected"], row["earlier"]),
        }
        for row in rows.iter_rows(named=True)
    ]
    table = pl.DataFrame(cells)
    page.table(table if answer.earlier else table.drop("earlier", "change"), figures_from=1)


def _headline(answer: Answer) -> str:
    whole, series = answer.whole, len(answer.series)
    subject = f"the {series:,} series are" if series > 1 else f"{answer.series['name'][0]} is"
    expected, low, high = (amount(whole[key]) for key in ("expected", "low", "high"))
    text = f"Over {answer.ahead}, {subject} expected to total {expected}."
    text += f" There is a 90% chance that the total lies between {low} and {high}."
    if answer.earlier:
        text += f" Over {answer.earlier} it was {amount(whole['earlier'])}"
        text += ", with missing counts taken at their forecast." if answer.has_gaps else "."
    return text


def _against(own: float, other: float, baseline: Baseline) -> str:
    gap = own / other - 1 if other else math.inf if own else 0
    size = "larger than" if gap > 0 else "smaller than"
    if abs(gap) <= _NO_DIFFERENCE:
        size = "about as large as"
    elif math.isfinite(gap):
        size = f"{abs(gap):.0%} {size}"
    return f"{size} those of a baseline that {baseline.does}"


def trust(evaluation: Evaluation, baselines: Mapping[str, Baseline]) -> str:
    """One sentence. It names the first baseline, and the best one if that is another."""
    table = evaluation.table(None)
    _, cells, own, coverage = table.select("model", "cells", "crps", "pit90").row(0)
    if not cells:
        return "The forecast is untested, because the last steps have no counts."
    errors = dict(zip(baselines, table["crps"][1:], strict=True))
    named = dict.fromkeys([*list(errors)[:1], *sorted(errors, key=errors.__getitem__)[:1]])
    chance = 2 * math.sqrt(0.09 / cells)  # by which the coverage of a sound forecast may stray
    if cells < _FEW_COUNTS:
        verdict = "There is too little data to say how far to trust it"
    elif errors and own > (1 + _NO_DIFFERENCE) * min(errors.values()):
        verdict = "Be wary of this forecast"
    elif coverage < min(_LOWEST_COVERAGE, 0.9 - chance):
        verdict = "Be wary of its intervals, which are too narrow"
    elif coverage > max(_HIGHEST_COVERAGE, 0.9 + chance):
        verdict = "Its intervals are wider than they need be"
    elif errors and own > (1 - _NO_DIFFERENCE) * min(errors.values()):
        verdict = "Trust it as far as a simple rule"
    else:
        verdict = "The method has held up"
    compared = " and ".join(_against(own, errors[name], baselines[name]) for name in named)
    span = counted(evaluation.panel.calendar, evaluation.panel.steps - evaluation.starts[0])
    found = f"its 90% intervals held {coverage:.0%} of {cells:,} counts"
    if compared:
        found = f"its errors were {compared}, and {found}"
    return f"{verdict}: tested on the last {span}, {found}."


def add_answer(page: Page, answer: Answer, how_far_to_trust: str) -> None:
    page.paragraph(_headline(answer), lead=True)
    page.paragraph(how_far_to_trust, lead=True)
    if len(answer.series) == 1:
        return
    page.heading("Totals over the horizon")
    earlier = f" The column “earlier” is the sum over {answer.earlier}." if answer.earlier else ""
    page.paragraph(f"Each row adds up the forecasts over {answer.ahead}.{earlier}")
    if len(answer.groups):
        largest = answer.groups.sort("expected", descending=True, maintain_order=True)
        more = len(largest) > _MOST_TOTALS
        _add_rows(page, answer, "largest totals" if more else "totals", largest[:_MOST_TOTALS])
    if len(answer.series) <= 2 * _MOST_LARGEST:
        _add_rows(page, answer, "series", answer.largest())
    else:
        _add_rows(page, answer, "largest series", answer.largest()[:_MOST_LARGEST])
    if answer.earlier:
        page.heading("What rises and falls most")
        page.paragraph(
            "These series differ most from their earlier sum. Where that was unusually high or "
            "low, a return to the usual level shows here too."
        )
        for sign, name, none in ((1, "rising most", "rise"), (-1, "falling most", "fall")):
            if len(rows := answer.movers(sign)):
                _add_rows(page, answer, name, rows[:_MOST_MOVERS])
            else:
                page.paragraph(f"No series is expected to {none}.")
