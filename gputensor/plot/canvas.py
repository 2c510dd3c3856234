"""What all pictures share: their panels, their labels, and a fit's names and times."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import dates, font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import listed, position
from gputensor.terminal import printable

if TYPE_CHECKING:  # tables need polars, and the pictures of a tensor's fit do not
    from gputensor.tables.panel.panel import Panel

Labels = Sequence[object]
MAX_PANELS = 24
# matplotlib's own last choice has a box for every letter.
_PLACEHOLDERS = "Last Resort"


def _has(path: str, letter: str) -> bool:
    try:
        return bool(font_manager.get_font(path).get_char_index(ord(letter)))
    except (OSError, RuntimeError):  # it was removed since matplotlib listed it
        return False


@cache
def _family_with(letter: str) -> str | None:
    fonts = (font for font in font_manager.fontManager.ttflist if font.style == "normal")
    upright = [font for font in fonts if not font.name.startswith(_PLACEHOLDERS)]
    upright.sort(key=lambda font: (font.weight != 400, "Sans" not in font.name, font.name))
    return next((font.name for font in upright if _has(font.fname, letter)), None)


def _add_fallbacks(text: Text) -> None:
    own = font_manager.findfont(text.get_fontproperties())
    lacking = (letter for letter in text.get_text() if not _has(own, letter) and letter != "\n")
    families = [*text.get_fontfamily(), *filter(None, map(_family_with, lacking))]
    text.set_fontfamily(list(dict.fromkeys(families)))


class AnyScriptFigure(Figure):
    """It draws names in any script, with whichever installed fonts have their letters."""

    def draw(self, renderer: Any) -> None:
        for text in self.findobj(Text):
            if not text.get_text().isascii():
                _add_fallbacks(text)
        super().draw(renderer)


def as_numpy(values: Tensor) -> np.ndarray:
    return values.detach().double().cpu().numpy()


def short(text: object, longest: int = 40) -> str:
    """A user's text as a label. Draw it with parse_math=False, or $x_1$ would be a formula."""
    shown = printable(str(text))
    return shown if len(shown) <= longest else f"{shown[: longest - 1]}…"


def panels(
    count: int, columns: int = 2, size: tuple[float, float] = (5.5, 2.4), **shared: Any
) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    inches = size[0] * columns, size[1] * rows + 0.5
    figure = AnyScriptFigure(figsize=inches, layout="constrained")
    every = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for axes in every:
        axes.spines[["top", "right"]].set_visible(False)
    for unused in every[count:]:
        unused.remove()
    return figure, every[:count]


def title(axes: Axes, text: object, longest: int = 60) -> None:
    axes.set_title(short(text, longest), loc="left", fontsize="medium", parse_math=False)


def legend_below(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    legend = figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)


def whole_ticks(axis: Any, most: int = 8) -> None:
    axis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=1))


def time_axis(axes: Axes, times: np.ndarray) -> np.ndarray:
    """The times as positions on the axis."""
    if times.dtype.kind != "M":
        whole_ticks(axes.xaxis, 6)
        return times
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    return dates.date2num(times)


def heat(
    axes: Axes, values: np.ndarray, rows: Labels, columns: Labels, top: float | None = None
) -> Any:
    """A matrix from zero up, with at most about twenty labels on each side."""
    image = axes.imshow(
        values, cmap="Blues", vmin=0, vmax=top, aspect="auto", interpolation="nearest"
    )
    for set_ticks, labels, most in ((axes.set_yticks, rows, 24), (axes.set_xticks, columns, 12)):
        positions = range(0, len(labels), math.ceil(len(labels) / most))
        set_ticks(positions, [short(labels[position]) for position in positions], parse_math=False)
    return image


@dataclass(frozen=True)
class Named:
    """A model's fit, with its table if it has one. first_step: the fit's first, in that table."""

    fit: Any
    panel: "Panel | None" = None
    first_step: int = 0

    @classmethod
    def of(cls, given: Any, kinds: Any, what: str) -> "Named":
        named = given if isinstance(given, Named) else cls(given)
        # No fit of a table exists before its module is loaded.
        fits = sys.modules.get("gputensor.fits.table_fit")
        if fits and isinstance(given, fits.TableFit):
            panel = fits.job_of(given).panel
            named = cls(given.fit, panel, panel.steps - getattr(given.fit, "steps", panel.steps))
        if not isinstance(named.fit, kinds):
            raise InputError(f"this picture needs {what}, not {type(named.fit).__name__}")
        return named

    def name(self, series: int) -> str:
        return f"series {series}" if self.panel is None else str(self.panel.ids[int(series)])

    def times(self, steps: int) -> np.ndarray:
        if self.panel is None:
            return np.arange(steps)
        return wall_clock(self.panel.calendar.times(self.first_step + np.arange(steps)))

    def position(self, series: Any, count: int) -> int:
        """Of a series' ID, or without a table of its index. None is the first."""
        if series is None or self.panel is None:
            return position("series", series or 0, count)
        ids = list(map(str, self.panel.ids))
        if str(series) not in ids:
            raise InputError(f"the fit has no series {series!r}")
        return ids.index(str(series))

    def positions(self, series: Any, count: int, default: int) -> list[int]:
        if series is None:
            chosen = list(range(min(count, default)))
        else:
            chosen = [self.position(name, count) for name in listed(series)]
        if not 1 <= len(chosen) <= MAX_PANELS:
            raise InputError(f"a picture shows 1 to {MAX_PANELS} series, not {len(chosen)}")
        return chosen


def wall_clock(times: Any) -> np.ndarray:
    from gputensor.tables.calendar.calendars import without_zone

    return without_zone(times).to_numpy()
