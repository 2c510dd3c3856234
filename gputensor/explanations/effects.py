"""The size of each effect in each series, with a 90% interval and a sentence."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from gputensor.explanations.steps import EVENTS, Season, Steps, as_numpy, days_per_step
from gputensor.models.inputs.batch import EventLabel

_Z = 1.645
_TINY = 1e-12
# By the most days in a step: the span that a trend is told for, its days, and the days it is of.
_TRENDS = ((0.99, "a week", 7, 56), (2, "a month", 30.44, 182), (math.inf, "a year", 365.25, 1096))
_TREND_STEPS, _TREND_BLOCKS, _NEWTON_STEPS = 60, 10, 12
# A season's error is that of so many turns, as older ones count little.
_TURNS = 40


class Rows(NamedTuple):
    """One effect, in each series."""

    part: str
    name: str
    values: np.ndarray  # [value, low or high; series]. NaN leaves a series out
    sentence: str  # with a {} for each of those


def _factors(logs: np.ndarray, variances: np.ndarray) -> np.ndarray:
    spread = _Z * np.sqrt(variances)
    return np.exp(np.clip([logs, logs - spread, logs + spread], -30, 30))


def _multiplies(subject: str) -> str:
    return subject.replace("{}", "{ }") + " multiplies it by {}, between {} and {}"


def _seen(steps: Steps, last: int) -> tuple[np.ndarray, np.ndarray]:
    """[series, time]: the last counts and fitted values, both 0 where the count is missing."""
    y, fitted = steps.y[:, -last:], steps.fitted[:, : steps.past][:, -last:]
    return np.nan_to_num(y), fitted * ~np.isnan(y)


def _block_sums(values: np.ndarray, size: int) -> np.ndarray:
    return np.add.reduceat(values, np.arange(0, values.shape[1], max(size, 1)), 1)


def _level(steps: Steps) -> Rows:
    values = np.stack([steps.level[:, -1], *np.full((2, len(steps.y)), np.nan)])
    of_totals = " (a running total is explained by its rises)" if steps.parts.totals.any() else ""
    return Rows("level", "now", values, "an ordinary step now has a mean of {}" + of_totals)


def _trend(steps: Steps) -> Rows:
    """A Poisson regression of the last counts on time, given their other effects."""
    span, length, last = "a step", 1.0, _TREND_STEPS
    if days := days_per_step(steps.calendar):
        _, span, length, of_days = next(one for one in _TRENDS if days <= one[0])
        length, last = length / days, max(round(of_days / days), 8)
    y, fitted = _seen(steps, last)
    exposure = fitted / (steps.level[:, : steps.past][:, -last:] + _TINY)
    time, slope = np.linspace(-1, 1, y.shape[1]), np.zeros((len(y), 1))
    for _ in range(_NEWTON_STEPS):
        shares = exposure * np.exp(slope * time)
        shares /= shares.sum(1, keepdims=True) + _TINY
        centred, means = time - (shares @ time)[:, None], shares * y.sum(1, keepdims=True)
        information = (means * centred**2).sum(1, keepdims=True) + 1e-6
        scores = centred * (y - means)
        slope = (slope + (scores.sum(1, keepdims=True) / information).clip(-1, 1)).clip(-12, 12)
    # Neighbouring errors are alike, so they are added up in blocks.
    blocks = (_block_sums(scores, y.shape[1] // _TREND_BLOCKS) ** 2).sum(1) * 1.5
    variance = np.maximum(blocks, (scores**2).sum(1)) / information[:, 0] ** 2
    scale = 2 * length / max(y.shape[1] - 1, 1)
    values = _factors(slope[:, 0] * scale, variance * scale**2)
    values[:, (y > 0).sum(1) < 4] = np.nan
    return Rows("trend", span, values, _multiplies(f"over the last {y.shape[1]} steps, {span}"))


def _season(steps: Steps, season: Season) -> Iterator[Rows]:
    last = min(round(_TURNS * season.period), steps.past)
    (y, fitted), first = _seen(steps, last), steps.past - last
    times = steps.times[first : steps.past]
    if season.pattern is None:
        phases = (np.arange(last) - last) % season.period
        labels = pl.Series([f"step {int(one) + 1} of the next {season.period:g}" for one in phases])
        order = phases
    else:
        labels = times.dt.strftime(season.pattern)
        ranks = {"%H:00": times.dt.hour, "%A": times.dt.weekday, "%B": times.dt.month}
        order = ranks.get(season.pattern, times.dt.day)().to_numpy()
    factors = steps.factors[season.name][:, first : steps.past]
    recent = np.arange(last) >= last - math.ceil(season.period)
    for label in labels.gather(order.argsort()).unique(maintain_order=True):
        own = (labels == label).to_numpy()
        errors, total = (y - fitted) * own, (fitted * own).sum(1)
        by_turn = _block_sums(errors, round(season.period))
        squares = np.maximum((by_turn**2).sum(1), (errors**2).sum(1))
        # One count more keeps the interval of a phase with none finite.
        mean = factors[:, own & recent if (own & recent).any() else own].mean(1)
        values = _factors(np.log(mean + _TINY), (squares + 1) / (total + 1) ** 2)
        values[:, np.isnan(steps.y[:, first:][:, own]).all(1)] = np.nan
        yield Rows(season.name, label, values, _multiplies(label))


def _around(event: EventLabel, unit: str) -> str:
    if not event.offset:
        return event.name
    steps = f"{abs(event.offset)} {unit}{'s' if abs(event.offset) > 1 else ''}"
    return f"{steps} {'before' if event.offset < 0 else 'after'} {event.name}"


def _events(steps: Steps, events: Sequence[EventLabel]) -> Iterator[Rows]:
    """The steps around an event are listed where they clearly differ from others."""
    if (learnt := steps.parts.events) is None:
        return
    days, every = days_per_step(steps.calendar) or 1, _factors(*map(as_numpy, learnt.effects))
    longer = {"1w": "week", "1mo": "month"}.get(steps.calendar.frequency, "step")
    unit = "day" if days < 2 else longer
    for event in sorted(events, key=lambda one: (one.name, one.offset)):
        if (index := learnt.index_of(event)) is not None:
            values, label = every[..., index], _around(event, unit)
            unclear = (values[1] <= 1) & (values[2] >= 1) & bool(event.offset)
            yield Rows(EVENTS, label, np.where(unclear, np.nan, values), _multiplies(label))


def _regressors(steps: Steps) -> Iterator[Rows]:
    for part, names in steps.regressors.items():
        for name in names:
            contrast = steps.parts.contrasts[name]
            values = _factors(*map(as_numpy, steps.parts.coefficients[name]))
            column = next((one for one in steps.categories if name.startswith(f"{one}=")), None)
            if column is not None:
                label = name.removeprefix(f"{column}=")
                subject = f"{label!r} in place of {steps.categories[column][0]!r}"
            elif contrast.is_flag:
                label, subject = "1", name
            else:
                label, subject = f"+{contrast.change:g}", f"each {contrast.change:g} more of {name}"
            yield Rows(part, label, values, _multiplies(subject))


def _unexplained(steps: Steps) -> Rows:
    errors = pl.DataFrame(steps.unexplained[:, : steps.past].T, nan_to_null=True).fill_nan(None)
    each = pl.all().abs().mean(), pl.all().quantile(0.05), pl.all().quantile(0.95)
    values = np.vstack([errors.select(one).to_numpy() for one in each])
    sentence = "the parts miss a step by {} on average; nine counts in ten are {} to {} from them"
    return Rows("unexplained", "a step", values, sentence)


def _shown(column: str) -> pl.Expr:
    """In three digits, or as many as a whole number has."""
    value = pl.col(column)
    short = value.round_sig_figs(3).round(4).cast(pl.String).str.strip_suffix(".0")
    whole = value.round().cast(pl.Int64, strict=False).cast(pl.String)
    return pl.when(value.abs() < 100).then(short).otherwise(whole)


def effects_table(steps: Steps, events: Sequence[EventLabel]) -> pl.DataFrame:
    every = [_level(steps), _trend(steps)]
    every += [rows for season in steps.seasons for rows in _season(steps, season)]
    every += [*_events(steps, events), *_regressors(steps), _unexplained(steps)]
    series, effects = np.indices((len(steps.ids), len(every))).reshape(2, -1)
    value, low, high = np.stack([rows.values for rows in every], 2).reshape(3, -1)
    texts = [(rows.part, rows.name, rows.sentence) for rows in every]
    part, name, meaning = pl.DataFrame(texts, orient="row")[effects]
    columns = {"unique_id": steps.ids.gather(series), "part": part, "name": name}
    figures = {"value": value, "low": low, "high": high}
    table = pl.DataFrame({**columns, **figures, "meaning": meaning}, nan_to_null=True)
    pieces = pl.col("meaning").str.split_exact("{}", 3).struct
    filled = [text for index, key in enumerate(figures) for text in (pieces[index], _shown(key))]
    sentences = pl.concat_str(*filled, pieces[3], ignore_nulls=True)
    return table.drop_nulls("value").with_columns(meaning=sentences)
