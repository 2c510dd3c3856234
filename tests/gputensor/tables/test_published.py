"""Tables as offices and shops publish them: spread times and IDs, totals, notes and footers."""

import ast
import calendar
import csv
import io
import re
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

import gputensor as gt
from gputensor.fits.table_job import open_grid
from gputensor.tables.files.formats import open_table
from gputensor.tables.options import reading_of
from gputensor.tables.panel.grid import Wanted, read_grid

NAN = np.nan


def panel_of(path, **options):
    return open_grid(path, reading_of(**options), Wanted(counts=True, signed=False)).panel


@pytest.fixture
def file(tmp_path):
    def written(content, name="file"):
        text = content if isinstance(content, bytes) else content.replace(" / ", "\n").encode()
        (tmp_path / name).write_bytes(text)
        return tmp_path / name

    return written


def series_of(panel):
    return {str(name): own.tolist() for name, own in zip(panel.ids, panel.y, strict=True)}


def advised(error):
    """Each set of options that a message offers, as keyword arguments."""
    offers = []
    for clause in re.split(r";|, or ", str(error).partition("set ")[2]):
        pairs = re.findall(r"(\w+)=('[^']*')", clause)
        if pairs:
            offers.append({name: ast.literal_eval(value) for name, value in pairs})
    return offers


def _months(start, count):
    return [date(start + step // 12, step % 12 + 1, 1) for step in range(count)]


def _weeks(start, count):
    return [date.fromisocalendar(start, 40, 1) + timedelta(7 * step) for step in range(count)]


def _iso(day):
    return day.isocalendar()[:2]


# Each way to write a time: the times from a year on, the columns' names, and a time's cells.
TIMES = {
    "date": (_weeks, ["date"], lambda day: [day]),
    "year, month": (_months, ["Year", "Month"], lambda day: [day.year, day.month]),
    "month's name, year": (_months, ["Month", "Jahr"], lambda day: [f"{day:%b}", day.year]),
    "year, quarter": (
        lambda start, count: _months(start, 3 * count)[::3],
        ["year", "Qtr"],
        lambda day: [day.year, f"Q{day.month // 3 + 1}"],
    ),
    "year, week": (_weeks, ["year", "week"], lambda day: list(_iso(day))),
    "year, month, day": (
        lambda start, count: [date(start, 12, 20) + timedelta(step) for step in range(count)],
        ["year", "month", "day"],
        lambda day: [day.year, day.month, day.day],
    ),
    "date, hour": (
        lambda start, count: [datetime(start, 3, 1) + timedelta(hours=h) for h in range(count)],
        ["date", "hour"],
        lambda time: [time.date(), time.hour],
    ),
    "202401, months": (_months, ["period"], lambda day: [f"{day:%Y%m}"]),
    "202401, weeks": (_weeks, ["period"], lambda day: ["{}{:02}".format(*_iso(day))]),
    "2024-01, weeks": (_weeks, ["period"], lambda day: ["{}-{:02}".format(*_iso(day))]),
}
# Each way to name four series: the columns' names, and each series' cells.
KEYS = {
    "words": (["Region"], [["North"], ["South"], ["East"], ["West"]]),
    "numbers": (["store"], [[1], [2], [5], [7]]),
    "bare numbers": (["Filiale"], [[101], [102], [105], [107]]),
    "two": (["Shop", "Product"], [["a", "milk"], ["a", "tea"], ["b", "milk"], ["b", "tea"]]),
    "two of numbers": (["Lager", "Ware"], [[1, 126], [1, 182], [2, 126], [2, 182]]),
    "an empty part": (["Province", "Country"], [["", "A"], ["", "B"], ["x1", "B"], ["x1", "C"]]),
}


def _long(key, form, times, y):
    (names, series), (_, clock, cells) = KEYS[key], TIMES[form]
    rows = [
        [*cells(time), *one, y[row][step]]
        for step, time in enumerate(times)
        for row, one in enumerate(series)
    ]
    return [[*clock, *names, "Nights"], *rows]


def _ids(key):
    return ["/".join(map(str, one)) for one in KEYS[key][1]]


def _wide(key, form, times, y):
    _, clock, cells = TIMES[form]
    rows = [[*cells(time), *(own[step] for own in y)] for step, time in enumerate(times)]
    return [[*clock, *(f"{name} " + "sold" for name in _ids(key))], *rows]


def _transposed(key, form, times, y):
    names, series = KEYS[key]
    header = [*names, *(TIMES[form][2](time)[0] for time in times)]
    return [header, *([*one, *own] for one, own in zip(series, y, strict=True))]


def _months_across(key, _, times, y):
    names, series = KEYS[key]
    rows = [
        [*one, times[first].year, *own[first : first + 12]]
        for one, own in zip(series, y, strict=True)
        for first in range(0, len(times), 12)
    ]
    return [[*names, "Year", *calendar.month_abbr[1:]], *rows]


def _years_across(key, _, times, y):
    names, series = KEYS[key]
    rows = [
        [*one, calendar.month_name[month + 1], *own[month::12]]
        for one, own in zip(series, y, strict=True)
        for month in range(12)
    ]
    return [[*names, "Month", *(time.year for time in times[::12])], *rows]


def _decorated(table, layout, extras, counts):
    """counts: how many of the last columns hold them."""
    header, *rows = table
    labels = len(header) - counts

    def total(cells):
        return sum(cell for cell in cells if isinstance(cell, int))

    if "total column" in extras and layout is not _long:
        header, rows = [*header, "Total"], [[*row, total(row[labels:])] for row in rows]
    if "total row" in extras:
        sums = [total(column) for column in zip(*rows, strict=True)][labels:]
        rows = [*rows, ["Total", *[""] * (labels - 1), *sums]]
    if "notes" in extras:
        header = [*header, "Notes"]
        rows = [[*row, "revised" if position % 5 == 1 else ""] for position, row in enumerate(rows)]
    if "units" in extras and layout is _wide:
        rows = [["Unit", *[""] * (labels - 1), *["Number"] * (len(header) - labels)], *rows]
    footer = [[], ["Source: the national office, 2024"], ["* provisional"]]
    title = [["Nights spent"], []] if "title" in extras else []
    return [*title, header, *rows, *(footer if "footer" in extras else [])]


@st.composite
def published(draw):
    layout = draw(
        st.sampled_from([_long, _long, _wide, _transposed, _months_across, _years_across])
    )
    forms = [name for name in TIMES if layout is not _transposed or len(TIMES[name][1]) == 1]
    form = "year, month" if "across" in layout.__name__ else draw(st.sampled_from(forms))
    key, times = (
        draw(st.sampled_from(list(KEYS))),
        TIMES[form][0](draw(st.integers(1995, 2030)), 36),
    )
    random = np.random.default_rng(draw(st.integers(0, 999)))
    y = random.poisson(draw(st.sampled_from([4, 30, 5000])) * random.gamma(5, 0.2, (4, 1)), (4, 36))
    cells, y = y.tolist(), y.astype(float)
    if marker := draw(st.sampled_from([None, "...", ":", "x"])):
        cells[1][7], y[1, 7] = marker, NAN
    extras = draw(
        st.sets(st.sampled_from(["total column", "total row", "notes", "units", "footer", "title"]))
    )
    counts = {_long: 1, _wide: 4, _transposed: 36, _months_across: 12, _years_across: 3}[layout]
    names = [f"{name} sold" if layout is _wide else name for name in _ids(key)]
    table = layout(key, form, times, cells)
    twice = draw(st.booleans()) and not {"total row", "total column"} & extras
    table = [*table, *table[3:4] * twice]
    return _decorated(table, layout, extras, counts), dict(zip(names, y, strict=True)), times


def as_csv(table):
    text = io.StringIO()
    csv.writer(text).writerows(table)
    return text.getvalue().encode()


def as_workbook(table):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"default_date_format": "dd/mm/yyyy"}) as book:
        sheet = book.add_worksheet()
        for position, row in enumerate(table):
            sheet.write_row(position, 0, [None if cell == "" else cell for cell in row])
    return content.getvalue()


def readings_by_advice(path, options, depth=3):
    """The panels that come of following every piece of advice. A repeated row is to be dropped."""
    try:
        return [panel_of(path, **options)]
    except gt.InputError as error:
        refusal = error
    offers = [one for one in advised(refusal) if not one.items() <= options.items()]
    assert offers, refusal
    assert depth, refusal
    for offer in offers:
        offer |= {"duplicates": "last"} if "duplicates" in offer else {}
    return [one for offer in offers for one in readings_by_advice(path, options | offer, depth - 1)]


@settings(max_examples=4 * settings.default.max_examples)
@given(published(), st.sampled_from([as_csv, as_workbook]))
def test_any_layout_is_read_back_and_so_is_it_by_any_advice(tmp_path_factory, case, saved):
    table, series, times = case
    (path := tmp_path_factory.getbasetemp() / "published").write_bytes(saved(table))
    for panel in readings_by_advice(path, {}):
        np.testing.assert_equal(series_of(panel), {name: list(y) for name, y in series.items()})
        assert panel.calendar.times(np.arange(panel.steps)).to_list() == times


@pytest.mark.parametrize(
    ("content", "expected", "said"),
    [
        (
            "id,item_id,store_id,d_1,d_2,d_3 / A_CA,A,CA,1,1,1 / A_TX,A,TX,9,9,9",
            {"A_CA": [1] * 3, "A_TX": [9] * 3},
            "transposed, with the series in 'id',",
        ),
        (
            "t,location,location_name,value"
            + "".join(
                f" / {t},01,North,3 / {t},02,South,{t} / {t},US,All,{t + 3}"
                for t in "1234"
                for t in [int(t)]
            ),
            {"01": [3] * 4, "02": [1, 2, 3, 4], "US": [4, 5, 6, 7]},
            "the series 'US' is the sum of the others",
        ),
        (
            'Day,Views / 1,"1,200" / 2,"1,300" / ,"2,500"',
            {"Views": [1200, 1300]},
            r"1 row\(s\) of totals are left out, from row 4",
        ),
        (
            "t,shop,item,y / 1,a,p,1 / 1,a,q,2 / 1,a,Total,3 / 1,b,p,4 / 1,b,Total,4 / 1,Total,,7",
            {"a/p": [1], "a/q": [2], "b/p": [4]},
            r"3 row\(s\) of totals of the other series",
        ),
        (
            "t,Colgate Total,Crest,Sensodyne / 1,5,1,1 / 2,6,2,1",
            {"Colgate Total": [5, 6], "Crest": [1, 2], "Sensodyne": [1, 1]},
            "a column for each series",
        ),
        (
            "unique_id,ds,y / a,1,1 / b,1,2 / total,1,3",
            {"a": [1], "b": [2], "total": [3]},
            "3 series",
        ),
        (
            "Year,Month,n / 2023,Nov,1 / ,Dec,2 / 2024,Jan,3 / ,Feb,4",
            {"n": [1, 2, 3, 4]},
            "from 2023-11-01 to 2024-02-01",
        ),
        (
            "State,Crop,2021,2022 / N,rye,1,2 / ,oats,3,4 / S,rye,5,6 / ,oats,7,8",
            {"N/rye": [1, 2], "N/oats": [3, 4], "S/rye": [5, 6], "S/oats": [7, 8]},
            "'State' and 'Crop'",
        ),
        (
            "YEAR,WEEK,ILI / 2014,52,1 / 2014,53,2 / 2015,1,3",
            {"ILI": [1, 2, 3]},
            "from 2014-12-21 to 2015-01-04",
        ),
        (
            "Week,2020,2021 / " + " / ".join(f"{week},1,2" for week in range(1, 53)) + " / 53,1,",
            {"y": [1] * 53 + [2] * 52},
            "'Week' down and years across",
        ),
        (
            "date,weekday,month,milk,tea / 2024-01-01,Mon,1,5,2 / 2024-01-02,Tue,1,6,3",
            {"milk": [5, 6], "tea": [2, 3]},
            "'weekday', 'month' are not used",
        ),
        (
            ",Cars,Vans / Unit,Number,Thousands / No. Obs,2,2 / 2022-01,1,2 / 2022-02,3,4",
            {"Cars": [1, 3], "Vans": [2, 4]},
            r"2 row\(s\) of metadata",
        ),
        (
            "item,2021,2022 / a,1,2 / new,, /  / Source: a survey,,",
            {"a": [1, 2], "new": [NAN, NAN]},
            "text below the data",
        ),
    ],
    ids=range(13),
)
def test_what_is_left_out_or_joined_is_said(file, caplog, content, expected, said):
    caplog.set_level("INFO", "gputensor")
    np.testing.assert_equal(series_of(panel_of(file(content))), expected)
    assert re.search(said, caplog.text)


STORES = "t,store,item,y / 1,a,p,1 / 1,b,p,2 / 2,a,p,3 / 2,b,p,4"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (STORES, {"id_column": "item"}, "differ in 'store'; set id_column='store,item' to keep"),
        (STORES + " / 2,b,p,4", {}, "set id_column='store,item' and duplicates="),
        (
            "t,p,q,y / 1,a,u,1 / 1,b,v,2 / 2,a,v,3 / 2,b,u,4",
            {},
            "several ways: set id_column='p' if .*, or id_column='q' if",
        ),
        ("t,a / 202401,1 / 202402,2", {}, "a month or a week; set date_format='%Y%m' or 'week'"),
        ("t,a / 1,3 / 2,- / 3,1", {}, "row 3, column 'a': '-' may mean none.*absent="),
        ("t,a / 1,3 / 2,4 / ,5", {}, "row 4, column 't': the cell is empty"),
        ("t,a,b / 1,3,#REF! / 2,4,#REF!", {}, "row 2, column 'b': '#REF!' is not a number"),
        ("Year,Jan,Feb / 2020,1,2 / 2021,3,lots", {}, "row 3, column 'Feb': 'lots' is not"),
        ("year,week,n / 2021,52,1 / 2021,53,2 / 2022,1,3", {}, "row 3.*2021 has only 52"),
        ("item,t,y / a,1,1 / a,2,1 / a,3", {}, "row 4: it has 2 cells"),
        ("t,a,b,y / 1,2,3,4", {"time_column": ["a", "b"]}, r"\['a', 'b'\] do not make a time"),
    ],
    ids=range(11),
)
def test_a_refusal_names_the_place_or_the_readings(file, content, options, message):
    with pytest.raises(gt.InputError, match=message) as caught:
        panel_of(file(content), **options)
    assert "differ in" not in message or "duplicates" not in str(caught.value)


def test_options_keep_their_meaning_where_more_could_be_inferred(file, caplog):
    assert series_of(panel_of(file(STORES), duplicates="sum")) == {"p": [3, 7]}
    assert "the merged rows differ in 'store'" in caplog.text
    hours = "date,hour,n / 2024-01-01,9,1 / 2024-01-01,10,2 / 2024-01-02,9,4"
    assert panel_of(file(hours), layout="events", freq="1d").y.tolist() == [[3, 4]]
    grid = "Year,Jan,Feb / 2020,1,2 / 2021,3,4"
    assert series_of(panel_of(file(grid), layout="wide")) == {"Jan": [1, 3], "Feb": [2, 4]}
    dashes = file("t,a / 1,3 / 2,- / 3,1")
    assert panel_of(dashes, absent="zero").y.tolist() == [[3, 0, 1]]
    np.testing.assert_equal(panel_of(dashes, absent="missing").y, [[3, NAN, 1]])


def test_a_formulas_error_in_a_workbook_is_named(file):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content) as book:
        sheet = book.add_worksheet()
        for position, row in enumerate([["t", "n"], [1, 5], [2, 6], [3, 7]]):
            sheet.write_row(position + 2, 1, row)
        sheet.write_formula(4, 2, "=NA()", None, "#N/A")
        sheet.write_formula(5, 2, "=1/0", None, "#DIV/0!")
    with pytest.raises(gt.InputError, match="row 6, column 'n': '#DIV/0!' is not a number"):
        panel_of(file(content.getvalue()))


@pytest.mark.parametrize(
    ("first", "later", "expected"),
    [
        (
            "Year,Month,Shop,Crop,n / 2023,11,a,p,1 / 2023,11,a,q,1 / 2023,11,b,p,1 / 2023,11,b,q,1"
            " / 2023,12,a,p,2 / 2023,12,a,q,2 / 2023,12,b,p,2 / 2023,12,b,q,2",
            "Year,Month,Shop,Crop,n / 2024,1,b,q,3 / Total,,,,3",
            {"a/p": [1, 2, NAN], "a/q": [1, 2, NAN], "b/p": [1, 2, NAN], "b/q": [1, 2, 3]},
        ),
        ("t,n / 202351,1 / 202352,2", "t,n / 202401,3", {"n": [1, 2, 3]}),
        (
            "t,a,b,Total / 1,1,2,3 / 2,2,2,4",
            "t,a,b,Total / 3,0,1,1",
            {"a": [1, 2, 0], "b": [2, 2, 1]},
        ),
        (
            "Year,Q1,Q2,Q3,Q4 / 2022,1,2,3,4",
            "Year,Q1,Q2,Q3,Q4 / 2023,5,6,,",
            {"y": [1, 2, 3, 4, 5, 6]},
        ),
    ],
    ids=range(4),
)
def test_an_update_is_read_as_the_first_table_was(file, first, later, expected):
    saved = gt.load(gt.fit(file(first), gt.Empirical()).state_dict())
    np.testing.assert_equal(series_of(saved.update(file(later))._job.panel), expected)


def test_a_grid_of_years_and_quarters_is_filled_in_its_own_layout():
    grid = pd.DataFrame({"Year": [2021, 2022, "Total"], "Q1": [4, 4, 8], "Q2": [4, None, 4]})
    filled = gt.impute(grid.assign(Q3=[4, 4, 8], Q4=[4, 4, 8]), gt.LeastSquares(rank=1))
    assert list(filled.columns) == ["Year", "Q1", "Q2", "Q3", "Q4"]
    assert filled["Year"].tolist() == [2021, 2022]
    np.testing.assert_allclose(filled.iloc[:, 1:], 4, rtol=0.01)


def test_a_parquet_file_that_is_read_in_parts_gives_the_same_panel(tmp_path):
    times, y = _months(2020, 24), np.arange(96).reshape(4, 24).tolist()
    header, *rows = _long("two", "month's name, year", times, y)
    rows.append(["Total", None, None, None, 4560])
    pl.DataFrame(rows, header, orient="row").write_parquet(tmp_path / "file")
    table = open_table(tmp_path / "file", reading_of(), in_parts=True)
    assert series_of(read_grid(table, Wanted()).panel) == dict(zip(_ids("two"), y, strict=True))
