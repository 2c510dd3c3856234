"""What a forecast's report says first, against sums worked out by hand."""

import base64
import html
import re
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
import torch
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from scipy import stats
from typer.testing import CliRunner

import gputensor as gt
from gputensor.cli import app
from gputensor.plot import canvas
from gputensor.reports.baselines import SeasonalBaseline

DAYS = [date(2024, 1, 1) + timedelta(day) for day in range(140)]


@pytest.fixture
def report(tmp_path):
    def write(frame, model, **options):
        gt.forecast(frame, model, report=tmp_path / "page.html", **{"horizon": 7} | options)
        return (tmp_path / "page.html").read_text("utf-8")

    return write


def opening(page):
    return [html.unescape(one) for one in re.findall(r'<p class="lead">(.*?)</p>', page)]


def rows(page, first):
    table = re.search(f"<table><tr><th>{first}</th>.*?</tr>(.*?)</table>", page)[1]
    return [re.findall(r"<td.*?>(.*?)</td>", row) for row in table.split("</tr>")[:-1]]


def drawn_text(page):
    picture = base64.b64decode(re.search(r"base64,(.*?)\"", page)[1]).decode()
    return [html.unescape(one) for one in re.findall(r"<text.*?>(.*?)</text>", picture)]


def test_totals_risers_and_fallers_are_those_of_the_table(report):
    """Each is forecast at its last value, which follows six days of another."""
    ends = {"up": (10, 20), "down": (30, 9), "bit": (5, 6), "big": (90, 90), "牛乳": (80, 80)}
    ends |= {f"flat {number}": (1, 1) for number in range(7)}
    frame = pl.DataFrame(
        {"unique_id": name, "ds": day, "y": last if day == DAYS[-1] else usual, "shop": name[0]}
        for name, (usual, last) in ends.items()
        for day in DAYS
    )
    page = report(frame, gt.Empirical(window=1), totals="shop")
    assert opening(page)[0] == (
        "Over the 7 days from 2024-05-20 to 2024-05-26, the 12 series are expected to total 1,484. "
        "There is a 90% chance that the total lies between 1,484 and 1,484. "
        "Over the 7 days from 2024-05-13 to 2024-05-19 it was 1,544."
    )
    assert rows(page, "totals")[0] == ["shop=b", "672", "672 to 672", "666", "+6 (+1%)"]
    assert [row[0] for row in rows(page, "largest series")] == ["big", "牛乳", "up", "down", "bit"]
    assert [row[0] for row in rows(page, "rising most")] == ["up", "bit"]
    assert rows(page, "falling most") == [["down", "63", "63 to 63", "189", "−126 (−67%)"]]
    assert {"large: 牛乳", "rising: up", "falling: down"} <= set(drawn_text(page))


def test_the_interval_of_a_total_is_that_of_the_sum(report):
    frame = pl.DataFrame({"ds": DAYS} | {name: [0, 1] * 70 for name in "abcdefgh"})
    low, high = re.search(
        r"between (\d+) and (\d+)", report(frame, gt.Empirical(), samples=20_000)
    ).groups()
    assert [int(low), int(high)] == stats.binom(56, 0.5).ppf([0.05, 0.95]).tolist()


def test_a_short_horizon_is_compared_with_the_same_weekdays_and_a_gap_is_no_rise(report):
    y = [day.weekday() + 1 if day != DAYS[-7] else None for day in DAYS]
    headline, _ = opening(
        report(pl.DataFrame({"ds": DAYS, "a": y}), gt.Empirical(window=1), horizon=2)
    )
    assert "a is expected to total 14." in headline
    assert "2024-05-13 to 2024-05-14 it was 9, with missing counts taken at" in headline


def test_a_model_that_misses_the_season_is_not_trusted(report):
    random = np.random.default_rng(0)
    weekly = random.poisson(np.resize([5, 5, 5, 5, 20, 40, 2], (6, 140)))
    frame = pl.DataFrame({"ds": DAYS} | dict(zip("abcdef", weekly, strict=True)))
    blind, seeing = (opening(report(frame, one))[1] for one in (gt.Empirical(), gt.PoissonDGLM()))
    assert re.match(r"Be wary of this forecast: .* last 28 days, .*% larger .* same weekday", blind)
    assert re.match(r"The method has held up: .* smaller than .* of 168 counts\.", seeing)


def test_a_saved_fit_has_the_answer_and_says_that_it_is_untested(tmp_path):
    gt.fit(pl.DataFrame({"ds": DAYS, "all": 3, "b": 4}), gt.Empirical()).save(tmp_path / "a.fit")
    arguments = f"forecast --from {tmp_path}/a.fit --horizon 2 --report {tmp_path}/page.html"
    CliRunner().invoke(app, f"{arguments} --closed 2024-05-20", catch_exceptions=False)
    headline, trust = opening((tmp_path / "page.html").read_text("utf-8"))
    assert "the 2 series are expected to total 7." in headline
    assert trust.startswith("The forecast is untested")


def test_the_seasonal_baseline_draws_each_step_from_its_own_place():
    y = torch.arange(10.0).double().repeat(2, 1)
    y[1, [5, 8]] = torch.nan
    paths = SeasonalBaseline(3, 2).fit(y).forecast(4, samples=10, seed=0).samples
    values = [[set(paths[:, row, step].tolist()) for step in range(4)] for row in range(2)]
    assert values == [[{4, 7}, {5, 8}, {6, 9}, {4, 7}], [{4, 7}, {3}, {6, 9}, {4, 7}]]


def test_a_picture_takes_a_letter_from_whichever_font_has_it(tmp_path, monkeypatch):
    """The letter is a private one, which no real font has. A missing glyph would warn."""
    letter, pen, font = "\U000f1234", TTGlyphPen(None), FontBuilder(1000)
    pen.moveTo((0, 0))
    pen.lineTo((500, 700))
    pen.lineTo((900, 0))
    pen.closePath()
    font.setupGlyphOrder([".notdef", "own"])
    font.setupCharacterMap({ord(letter): "own"})
    font.setupGlyf(dict.fromkeys((".notdef", "own"), pen.glyph()))
    font.setupHorizontalMetrics(dict.fromkeys((".notdef", "own"), (1000, 0)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Private", "styleName": "Regular"})
    font.setupOS2()
    font.setupPost()
    font.save(tmp_path / "private.ttf")
    monkeypatch.setattr(font_manager.fontManager, "ttflist", [*font_manager.fontManager.ttflist])
    font_manager.fontManager.addfont(tmp_path / "private.ttf")
    frame = pl.DataFrame({"ds": DAYS, f"a{letter}": 1})
    figure = gt.plot.fan(frame, gt.forecast(frame, gt.Empirical(), horizon=1))
    figure.savefig(tmp_path / "fan.png")
    canvas._family_with.cache_clear()
    assert figure.axes[0]._left_title.get_fontfamily()[-1] == "Private"
