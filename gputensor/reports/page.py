"""An HTML page of text, tables and pictures. It has no script, and loads nothing."""

import base64
import html
import io
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib
import polars as pl
from matplotlib.figure import Figure

from gputensor.terminal import printable

_DPI = 130
# Text stays text, so the browser draws it in any script. The salt makes a page repeatable.
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "gputensor"}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))
_FONT_WARNINGS = "Glyph .* missing|Matplotlib currently does not support"
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; margin: 2rem auto;
  max-width: 68rem; padding: 0 1rem; overflow-wrap: anywhere; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dae2; }
p, ul { max-width: 50rem; }
.lead { font-size: 1.15rem; }
img { max-width: 100%; height: auto; display: block; margin: 1rem 0; }
.table { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .8rem; text-align: left; border-bottom: 1px solid #e4e8ee; }
th, .number { white-space: nowrap; }
td { min-width: 4rem; unicode-bidi: plaintext; }
td:first-child { min-width: 9rem; }
.number { text-align: right; }
"""


def _text(value: object) -> str:
    return html.escape(printable(str(value)))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.3f}" if 1e-3 <= abs(value) < 1e4 or value == 0 else f"{value:,.5g}"
    return "–" if value is None else _text(value)


class Page:
    def __init__(self) -> None:
        self.title, self._parts = "", list[str]()

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{_text(text)}</h2>")

    def paragraph(self, text: str, *, lead: bool = False) -> None:
        kind = ' class="lead"' if lead else ""
        self._parts.append(f"<p{kind}>{_text(text)}</p>")

    def bullets(self, items: Iterable[str]) -> None:
        self._parts.append(f"<ul>{''.join(f'<li>{_text(item)}</li>' for item in items)}</ul>")

    def table(self, frame: pl.DataFrame, *, figures_from: float = math.inf) -> None:
        """figures_from: the first of the columns whose text is aligned as numbers are."""
        kinds = [
            ' class="number"' if dtype.is_numeric() or position >= figures_from else ""
            for position, dtype in enumerate(frame.dtypes)
        ]

        def row(tag: str, values: Sequence[Any]) -> str:
            pairs = zip(kinds, values, strict=True)
            cells = "".join(f"<{tag}{kind}>{_cell(value)}</{tag}>" for kind, value in pairs)
            return f"<tr>{cells}</tr>"

        rows = row("th", frame.columns) + "".join(row("td", values) for values in frame.rows())
        self._parts.append(f'<div class="table"><table>{rows}</table></div>')

    def figure(self, figure: Figure, description: str) -> None:
        content = io.BytesIO()
        with warnings.catch_warnings(), matplotlib.rc_context(_SVG):
            warnings.filterwarnings("ignore", _FONT_WARNINGS)
            figure.savefig(content, format="svg", dpi=_DPI, metadata=_NO_METADATA)
        source = "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()
        width = round(96 * figure.get_figwidth())
        self._parts.append(f'<img alt="{_text(description)}" width="{width}" src="{source}">')

    def html(self) -> str:
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            f"<title>{_text(self.title)}</title><style>{_STYLE}</style>"
        )
        body = "\n".join([f"<h1>{_text(self.title)}</h1>", *self._parts])
        document = f'<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>'
        return f"<!DOCTYPE html>\n{document}\n"
