"""Draw names in any script, with whichever installed fonts have their letters."""

from functools import cache
from typing import Any

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

# matplotlib's own last choice has a box for every letter.
_PLACEHOLDERS = "Last Resort"


def _has(path: str, letter: str) -> bool:
    try:
        return bool(font_manager.get_font(path).get_char_index(ord(letter)))
    except (OSError, RuntimeError):  # it was removed since matplotlib listed it
        return False


@cache
def _family_with(letter: str) -> str | None:
    upright = [
        font
        for font in font_manager.fontManager.ttflist
        if font.style == "normal" and not font.name.startswith(_PLACEHOLDERS)
    ]
    upright.sort(key=lambda font: (font.weight != 400, "Sans" not in font.name, font.name))
    return next((font.name for font in upright if _has(font.fname, letter)), None)


def _add_fallbacks(text: Text) -> None:
    own = font_manager.findfont(text.get_fontproperties())
    lacking = (letter for letter in text.get_text() if not _has(own, letter) and letter != "\n")
    families = [*text.get_fontfamily(), *filter(None, map(_family_with, lacking))]
    text.set_fontfamily(list(dict.fromkeys(families)))


class AnyScriptFigure(Figure):
    def draw(self, renderer: Any) -> None:
        for text in self.findobj(Text):
            if not text.get_text().isascii():
                _add_fallbacks(text)
        super().draw(renderer)
