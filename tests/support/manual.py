"""Run the manual's examples, and compare what they print and draw with what the pages show.

A `python` block is followed by a `text` block if it prints anything, and a `console` block holds
commands with their output. After a deliberate change, run this file to rewrite those outputs and
the pictures: `python tests/support/manual.py [PAGE ...]`.
"""

import contextlib
import io
import logging
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.image import imread
from typer.testing import CliRunner

from gputensor.cli import app

ROOT = Path(__file__).parents[2]
_EXAMPLE = re.compile(
    r"```python\n(?P<code>(?:(?!```).)*)```\n(?:\n```text\n(?P<output>.*?)```\n)?"
    r"|```console\n(?P<session>.*?)```\n",
    re.DOTALL,
)
# A date is one word, and must be exact.
_WORD = re.compile(r"\d{4}-\d\d-\d\d|-?\d+(?:\.\d+)?|[^\W\d]+")
# Another processor rounds differently, which training and sampling enlarge.
_TOLERANCE = 0.05
_PICTURE_TOLERANCE = 0.01

EVERY_PAGE = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [page for page in EVERY_PAGE if _EXAMPLE.search(page.read_text("utf-8"))]


def _printed_by(code, names):
    """Standard output and the warnings, which is what an interpreter shows."""
    printed = io.StringIO()
    handler, logger = logging.StreamHandler(printed), logging.getLogger("gputensor")
    handler.setLevel(logging.WARNING)
    logger.addHandler(handler)
    try:
        with contextlib.redirect_stdout(printed):
            exec(compile(code, "the example", "exec"), names)
    finally:
        logger.removeHandler(handler)
    return printed.getvalue()


def _replayed(session):
    lines = []
    for command in re.findall(r"^\$ (.*)", session, re.MULTILINE):
        output = CliRunner().invoke(app, shlex.split(command)[1:], catch_exceptions=False).output
        lines += [f"$ {command}", *(one for one in output.splitlines() if "compiling" not in one)]
    return "\n".join(lines) + "\n"


def _trimmed(text):
    return "".join(f"{line.rstrip()}\n" for line in text.splitlines())


def rerun(text):
    """The page as it would be with today's outputs. The examples write into the current folder."""
    names = {}

    def run(example):
        if example["session"]:
            return f"```console\n{_trimmed(_replayed(example['session']))}```\n"
        printed = _trimmed(_printed_by(example["code"], names))
        return f"```python\n{example['code']}```\n" + (
            f"\n```text\n{printed}```\n" if printed else ""
        )

    return _EXAMPLE.sub(run, text)


def _agree(shown, printed):
    try:
        last_digit = 10.0 ** -len(shown.partition(".")[2])
        allowed = max(_TOLERANCE * abs(float(shown)), 1.01 * last_digit)
        return shown == printed or abs(float(shown) - float(printed)) <= allowed
    except ValueError:
        return shown == printed


def differences(shown, printed):
    """The pairs of lines whose words differ, or whose numbers do by more than the tolerance."""
    lines = shown.splitlines(), printed.splitlines()
    if len(lines[0]) != len(lines[1]):
        return sorted(set(lines[0]) ^ set(lines[1])) or ["the numbers of lines differ"]
    words = [[_WORD.findall(line) for line in one] for one in lines]
    return [
        pair
        for pair, old, new in zip(zip(*lines, strict=True), *words, strict=True)
        if len(old) != len(new) or not all(map(_agree, old, new))
    ]


def pictures(page):
    """Those in the page's own folder, each of which one of its examples must save."""
    names = re.findall(r"!\[.*?\]\(([^/)]*)\)", page.read_text("utf-8"))
    return [page.parent / name for name in names]


def look_alike(shown, drawn):
    """Blocks of 16 pixels are averaged, so that a line or a letter may move a little."""
    old, new = (imread(one)[..., :3] for one in (shown, drawn))
    if old.shape != new.shape:
        return False
    rows, columns = (size // 16 for size in old.shape[:2])
    blocks = (old - new)[: 16 * rows, : 16 * columns].reshape(rows, 16, columns, 16, 3)
    return np.abs(blocks.mean((1, 3))).mean() < _PICTURE_TOLERANCE


if __name__ == "__main__":
    for page in [Path(one).resolve() for one in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page.write_text(rerun(page.read_text("utf-8")), "utf-8")
            for picture in pictures(page):
                shutil.copy(picture.name, picture)
