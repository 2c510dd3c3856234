"""The structure that a model has found: components, seasons, lags and weights."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.auto.filters.bank import FILTERS
from gputensor.models.auto.fit import AutoFit
from gputensor.models.blrhs.fit import BLRHSFit
from gputensor.models.blrhs.structure import COMPONENT
from gputensor.models.btf.fit import BTFFit
from gputensor.models.dglm.fit import DGLMFit
from gputensor.models.inputs.checks import listed, whole_number
from gputensor.models.pgds.fit import PGDSFit
from gputensor.plot import canvas
from gputensor.plot.canvas import MAX_PANELS, Named, as_numpy, heat, panels, short, time_axis, title

_WEEKDAYS = "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"
_MAP_MODES = ("weekday", "hour"), ("season2", "season1"), ("cycle", "season1")
_NORMAL_90 = 1.6448536269514722


def _filtered_components(named: Named, series: Any, part: str | None) -> Figure:
    terms, position = named.fit.components(part=part), named.position(series, named.fit.series)
    figure, every = panels(min(len(terms), MAX_PANELS), 1, (10, 1.8), sharex=True)
    for axes, (name, moments) in zip(every, terms.items(), strict=False):
        mean, variance = (as_numpy(one[position]) for one in moments)
        times, half = time_axis(axes, named.times(len(mean))), _NORMAL_90 * np.sqrt(variance)
        axes.fill_between(times, mean - half, mean + half, alpha=0.25, lw=0)
        axes.plot(times, mean, lw=1)
        title(axes, f"{name} of {short(named.name(position))}")
    figure.supylabel("linear predictor, with 90% bands", fontsize="medium")
    return figure


def _time_courses(named: Named, top: int) -> Figure:
    found = named.fit.components(top=5)
    courses, shares = as_numpy(found.time_courses), as_numpy(found.shares)
    heaviest = np.argsort(-shares)[: min(top, MAX_PANELS)]
    figure, every = panels(len(heaviest), size=(5.5, 1.9))
    for axes, component in zip(every, heaviest, strict=True):
        axes.fill_between(time_axis(axes, named.times(len(courses))), courses[:, component], lw=0)
        leading = found.top_features[component].tolist()
        names = ", ".join(short(named.name(series), 14) for series in leading)
        title(axes, f"{component + 1} ({shares[component]:.0%}): {names}", 62)
    figure.supylabel("expected total", fontsize="medium")
    return figure


def components(fit: Any, *, series: Any = None, part: str | None = None, top: int = 8) -> Figure:
    """Of a dynamic model with `keep_components`, one series' filtered components.

    Of a PGDS, the time courses of the `top` largest components, each with its leading series.
    """
    named = Named.of(fit, DGLMFit | PGDSFit, "the fit of a dynamic model or a PGDS")
    if isinstance(named.fit, PGDSFit):
        return _time_courses(named, whole_number("top", top))
    return _filtered_components(named, series, part)


def transitions(fit: Any, *, top: int = 10) -> Figure:
    """What share of each of a PGDS's largest components passes to each in the next step."""
    found = Named.of(fit, PGDSFit, "a PGDS fit").fit.components()
    kept = np.sort(np.argsort(-as_numpy(found.shares))[: whole_number("top", top)])
    figure, (axes,) = panels(1, size=(5.2, 3.9))
    shares, labels = as_numpy(found.transition)[np.ix_(kept, kept)], list(kept + 1)
    figure.colorbar(heat(axes, shares, labels, labels, 1), label="share")
    axes.set(xlabel="from component", ylabel="to component")
    title(axes, "Transitions")
    return figure


def _by_the_clock(
    named: Named, maps: np.ndarray, modes: Sequence[str]
) -> tuple[np.ndarray, canvas.Labels, canvas.Labels, Sequence[str]]:
    """The maps, and the labels of their rows, columns and axes. Folds start at the first step."""
    rows, columns = maps.shape[1:]
    if tuple(modes) == _MAP_MODES[0] and rows == 7:
        return maps, _WEEKDAYS, range(columns), modes
    seasons = None if named.panel is None else named.panel.calendar.seasons
    if tuple(modes) != _MAP_MODES[1] or seasons != (columns, rows * columns):
        return maps, range(rows), range(columns), modes
    monday = np.datetime64("1970-01-05")
    days = (named.times(1)[0] - monday) / np.timedelta64(1, "D") % 7
    rolled = np.roll(maps.reshape(len(maps), -1), round(days * columns), 1).reshape(maps.shape)
    hours = [f"{24 * step / columns:.3g}" for step in range(columns)]
    return rolled, _WEEKDAYS, hours, _MAP_MODES[0]


def season_map(fit: Any, *, modes: Sequence[str] | None = None, top: int = 5) -> Figure:
    """A BLRHS fit's share of the total by weekday and hour, or by any two modes.

    With a CP rank, the `top` largest components follow.
    """
    named = Named.of(fit, BLRHSFit, "a BLRHS fit")
    known = list(named.fit.modes)
    if modes is None:
        modes = next((pair for pair in _MAP_MODES if set(pair) <= set(known)), known[-2:])
    if len(modes := listed(modes)) != 2:
        raise InputError(f"a map needs two of the modes {known}, not {modes}")
    query = ", ".join(modes)
    maps, titles = as_numpy(named.fit.conditional(query))[None], ["All"]
    if isinstance(named.fit.rank, int) and named.fit.rank > 1:
        shares = as_numpy(named.fit.conditional(COMPONENT))
        largest = np.argsort(-shares)[: min(whole_number("top", top, 0), MAX_PANELS - 1)]
        each = as_numpy(named.fit.conditional(f"{query} | {COMPONENT}"))
        maps = np.concatenate([maps, np.moveaxis(each, 2, 0)[largest]])
        titles += [f"Component {one + 1}: {shares[one]:.0%} of the total" for one in largest]
    maps, rows, columns, labels = _by_the_clock(named, maps, modes)
    figure, every = panels(len(maps), size=(5.5, 2.3))
    for axes, values, text in zip(every, maps, titles, strict=True):
        figure.colorbar(heat(axes, 100 * values, rows, columns), label="%")
        title(axes, text)
    figure.supylabel(short(labels[0]), fontsize="medium", parse_math=False)
    figure.supxlabel(short(labels[1]), fontsize="medium", parse_math=False)
    return figure


def elbo(fit: Any) -> Figure:
    """How far each restart of a BLRHS fit lay below the best ELBO, over its last run."""
    history = as_numpy(Named.of(fit, BLRHSFit, "a BLRHS fit").fit.elbo_history)
    figure, (axes,) = panels(1, size=(5.5, 2.8))
    axes.plot(np.arange(1, history.shape[1] + 1), (history.max() - history).T, ".-", lw=1, ms=3)
    axes.set_yscale("symlog")
    axes.set(xlabel="check; one line for each restart", ylabel="below the best", ylim=(0, None))
    canvas.whole_ticks(axes.xaxis)
    title(axes, f"ELBO: the best is {history.max():,.1f}")
    return figure


def lag_inclusion(fit: Any, *, series: Any = None) -> Figure:
    """The probability that each lag matters in a BTF. Default: for the first series that fit."""
    named = Named.of(fit, BTFFit, "a BTF fit")
    inclusion = as_numpy(named.fit.lag_inclusion)
    count, sources, lags = inclusion.shape
    positions = named.positions(series, count, MAX_PANELS if sources == 1 else 6)
    maps = {"Lags of each series itself": (inclusion[positions, 0], positions)}
    if sources > 1:
        maps = {
            f"Lags behind {short(named.name(one))}": (inclusion[one], list(range(count)))
            for one in positions
        }
    height = 1 + 0.22 * min(len(positions) if sources == 1 else sources, MAX_PANELS)
    figure, every = panels(len(maps), size=(5.5 if len(maps) > 1 else 8, height))
    for axes, (text, (values, rows)) in zip(every, maps.items(), strict=True):
        names = [short(named.name(row), 20) for row in rows]
        image = heat(axes, values, names, range(1, lags + 1), 1)
        axes.set_xlabel("lag")
        title(axes, text)
    figure.colorbar(image, ax=every, label="probability")
    return figure


def weights(fit: Any) -> Figure:
    """The mean weight that Auto's series give to each value of each of its candidates' settings."""
    auto = Named.of(fit, AutoFit, "an Auto fit").fit
    mean = as_numpy(auto.weights.mean(0))
    settings = "model", "season", "discount", "random_effect_variance"
    if auto.candidates == FILTERS:
        settings = "season", "discount", "slope", "transient"
    figure, every = panels(len(settings), 4, (2.75, 2.8), sharex=True)
    for axes, setting in zip(every, settings, strict=True):
        each = [getattr(candidate, setting) for candidate in auto.candidates]
        values, index = np.unique(each, return_inverse=True)
        axes.barh([str(value) for value in values], np.bincount(index, mean))
        axes.tick_params("y", labelsize=min(10, math.ceil(130 / len(values))))
        title(axes, setting.replace("_", " "))
    figure.supxlabel("mean weight over the series", fontsize="medium")
    return figure
