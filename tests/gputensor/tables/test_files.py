"""Files as people save them give the panel of the clean file, or a message that names the cause."""

import gzip
import io
import re
import zipfile
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

import gputensor as gt
from gputensor.tables.files.formats import open_table
from gputensor.tables.options import reading_of
from gputensor.tables.output import write_table
from gputensor.tables.panel.grid import Wanted, read_grid

IDS = ["007", "NA", "crème, 1"]
DAYS = [date(2017, 3, 10) + timedelta(day) for day in range(8)]
Y = np.array(
    [[3, 0, 1234, 2, 0, 5, 1, 7], [0, 1, 0, 0, 2, np.nan, 4, 0], [1, 1, 2, 0, 1234567, 3, 0, 2]]
)


def rows(day=date.isoformat, number="{:.0f}".format, missing="", header=("unique_id", "ds", "y")):
    cells = [
        [name, day(when), missing if np.isnan(y) else number(y)]
        for name, own in zip(IDS, Y, strict=True)
        for when, y in zip(DAYS, own, strict=True)
    ]
    return [list(header), *cells]


def wide(day=date.isoformat):
    cells = (
        [day(when), *("" if np.isnan(y) else f"{y:.0f}" for y in own)]
        for when, own in zip(DAYS, Y.T, strict=True)
    )
    return [["date", *IDS], *cells]


def transposed(day=date.isoformat):
    return [
        ["item", *row[1:]] if position == 0 else list(row)
        for position, row in enumerate(zip(*wide(day), strict=True))
    ]


def text(table=None, separator=",", end="\n", quote=False, pad=""):
    def cell(value):
        return f'"{value}"' if quote or separator in value else value

    return "".join((separator + pad).join(map(cell, row)) + end for row in table or rows())


def workbook(*sheets, top=0):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"default_date_format": "dd/mm/yyyy"}) as book:
        for table in sheets:
            sheet = book.add_worksheet()
            for position, row in enumerate(table):
                sheet.write_row(top + position, top, [None if cell == "" else cell for cell in row])
    return content.getvalue()


def archive(**arrays):
    content = io.BytesIO()
    np.savez(content, **arrays)
    return content.getvalue()


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as file:
        file.writestr("sales.csv", content)
    return buffer.getvalue()


def european(y):
    return f"{y:,.1f}".translate(str.maketrans(",.", ".,"))


CLEAN, TYPED = text(), rows(day=lambda day: day, number=float)
FRAME = pd.DataFrame(rows(day=pd.Timestamp, number=float, missing=np.nan)[1:], columns=rows()[0])
DATES = [
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d-%m-%Y",
    "%Y/%m/%d",
    "%Y%m%d",
    "%d %B %Y",
    "%b %d, %Y",
    "%d-%b-%y",
    "%A, %B %dth %Y",
    "%Y-%m-%dT00:00:00",
    "%m/%d/%Y 12:00 AM",
    "%Y-%m-%d 00:00:00+01:00",
    "%m/%d/%y",
]
FORMS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "parquet": FRAME.to_parquet(),
    "parquet with an index": FRAME.set_index(["unique_id", "ds"]).to_parquet(),
    "xlsx": workbook(TYPED),
    "xlsx with a title, a margin and an empty sheet": workbook([], [["Sales"], [], *TYPED], top=2),
    "xlsx, transposed": workbook(transposed(lambda day: day)),
    "npz": archive(counts=Y, items=np.array(IDS), days=np.array(DAYS, "datetime64[D]")),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{f"ending {end!r}": text(end=end) for end in ("\r\n", "\r", "\r\r\n")},
    "mixed endings": CLEAN.replace("\n", "\r", 3).replace("\n", "\r\n", 3),
    "no last ending": CLEAN.rstrip(),
    **{f"separator {one!r}": text(separator=one) for one in ";\t|"},
    "declared separator": "sep=;\n" + text(separator=";"),
    "all quoted": text(quote=True),
    "spaces": text(pad=" ").replace("007,", " 007\xa0 ,"),
    "titles": 'Sales report\n"Exported: 1 May, 2017; by a "tool\n\n' + CLEAN,
    "padded title": "Sales,,\nFrom:,2017-03-10,\n,,\n" + CLEAN,
    "title as wide as the table": "Sales, by item, daily\n" + CLEAN,
    "titles of names and values": "Store,North,\nFrom,2017-03-10,a\nTo,2017-03-17,b\n\n" + CLEAN,
    "title above dates": "Sales," * 8 + "2017\n" + text(transposed()),
    "separator after all rows but the header": text(transposed(), end=",\n").replace(
        ",\n", "\n", 1
    ),
    "numbers of weeks beside the dates": text(
        [
            [*row, str(position % 5) if position else "week"]
            for position, row in enumerate(rows(header=("item", "ending", "y")))
        ]
    ),
    "a total": CLEAN + "Total,,17\n",
    "row numbers": text([[str(position or "id"), *row] for position, row in enumerate(wide())]),
    "empty rows and columns": "\n" + CLEAN.replace("\n", ",\n,,,\n\n"),
    "usual names": text(rows(header=("Item ID", " DATE ", "Units"))),
    "other names": text(rows(header=("Artikel", "Tag", "Menge"))),
    "columns reordered": text([row[::-1] for row in rows()]),
    "rows reversed": text([rows()[0], *rows()[:0:-1]]),
    "index column": FRAME.to_csv(),
    "wide": text(wide()),
    "wide, unnamed times, other order": text(
        [[row[0].replace("date", ""), *row[:0:-1]] for row in wide()]
    ),
    "transposed": text(transposed()),
    "transposed, day first": text(transposed(lambda day: day.strftime("%d/%m/%Y")), ";"),
    "3.0": text(rows(number="{:.1f}".format)),
    "1,234": text(rows(number="{:,.0f}".format)),
    "1,234.00": text(rows(number="{:,.2f}".format)),
    "1.234,0": text(rows(number=european), ";"),
    "1.234": text(rows(number=lambda y: european(y)[:-2]), ";"),
    "1 234": text(rows(number=lambda y: f"{y:,.0f}".replace(",", "\u202f"))),
    "1.234e3": text(rows(number="{:.6E}".format)),
    **{f"missing {word}": text(rows(missing=word)) for word in ("NA", "null", "#N/A", " ")},
    "zeros kept by a formula": CLEAN.replace("007", '"=""007"""'),
    **{
        f"dates {form}": text(rows(day=lambda day, form=form: day.strftime(form))) for form in DATES
    },
}


@pytest.fixture
def read(tmp_path):
    def panel_of(content, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        table = open_table(tmp_path / "file", reading_of(**options))
        return read_grid(table, Wanted(counts=True, signed=False)).panel

    return panel_of


def times_of(panel):
    return panel.calendar.times(np.arange(panel.steps)).to_list()


def assert_clean(panel, y=Y):
    assert panel.ids.to_list() == IDS
    assert [pd.Timestamp(day).date() for day in times_of(panel)] == DAYS
    np.testing.assert_array_equal(panel.y, y)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_panel(read, form):
    assert_clean(read(FORMS[form]))


EARLY = "date,a\n" + "".join(f"0{day}/02/2017,{day}\n" for day in range(1, 6))
HOURS = pd.date_range("2017-10-29", periods=6, freq="h", tz="Europe/Paris")
LOCAL = "ds,a\n" + "".join(
    f"{hour:%Y-%m-%d %H:%M},{position}\n" for position, hour in enumerate(HOURS)
)
SERIALS = text(rows(day=lambda day: str((day - date(1899, 12, 30)).days)))


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (
            EARLY,
            "row 2.*may be 2017-0.-0. or 2017-0.-0.; set date_format=",
            {"date_format": "dmy"},
            [1, 2, 3, 4, 5],
        ),
        (
            "ds,a\n1,12\n2,1.500\n",
            "row 3.*'1.500' may mean 1.5 or 1500; set decimal=",
            {"decimal": ","},
            [12, 1500],
        ),
        ("ds;a\n1;2,000\n2;3,000\n", "row 2.*may mean 2 or 2000", {"decimal": ","}, [2, 3]),
        (
            "ds,a\n1,2\n2,3\n1,4\n",
            "rows 2 and 4 have the same time; set duplicates=",
            {"duplicates": "sum"},
            [6, 3],
        ),
        (
            "id,ds,y\na,1,2\na,2,3\na,1,4\n",
            "rows 2 and 4 have the same series",
            {"duplicates": "last"},
            [4, 3],
        ),
        (
            "ds,a\n1,2\n2,-3\n3,1\n",
            "row 3, column 'a': the count -3 is negative; set negative=",
            {"negative": "zero"},
            [2, 0, 1],
        ),
        ("ds,a\n1,2\n2,−3\n3,1\n", "negative", {"negative": "missing"}, [2, np.nan, 1]),
        ("ds,a\n1,5\n1,-3\n2,1\n", "same time", {"duplicates": "sum"}, [2, 1]),
        (
            LOCAL,
            "rows 4 and 5.*if the clocks went back, set time_zone",
            {"time_zone": "Europe/Paris"},
            range(6),
        ),
        (
            SERIALS,
            "42804 looks like a date; set date_format='excel'",
            {"date_format": "excel"},
            Y[0],
        ),
        (
            "ds,a\n201710,1\n201711,2\n201712,3\n",
            "may be a month or a week",
            {"date_format": "%Y%m"},
            [1, 2, 3],
        ),
        (
            "ds,a\n2017/31/03,1\n2017/01/04,2\n",
            "row 2.*is not a date.*date_format",
            {"date_format": "%Y/%d/%m"},
            [1, 2],
        ),
        (
            "sku,day,sales,units\na,1,2.5,5\na,2,3.5,6\n",
            r"any of \['sales', 'units'\]",
            {"value_column": "units"},
            [5, 6],
        ),
        (
            workbook(TYPED, wide()),
            "has the sheets .*; name one with sheet",
            {"sheet": "Sheet2"},
            Y[0],
        ),
        (archive(a=Y, b=2 * Y), "name one with array", {"array": "b"}, 2 * Y[0]),
        (
            "ds,ЃЌ\n1,2\n".encode("cp1251"),
            "row 1: the text is not cp1252; set encoding",
            {"encoding": "cp1251"},
            [2],
        ),
        (
            "when,item\n2017-01-01 10:00,a\n2017-01-01 11:30,a\n2017-01-03 09:00,a\n",
            "if each row is an event, set freq",
            {"freq": "1d"},
            [2, 0, 1],
        ),
        (
            "date,weather,n\n2017-01-01,sun,3\n2017-01-02,rain,4\n",
            "id_column='weather' if.*value_column='n' and layout='wide'",
            {"value_column": "n", "layout": "wide"},
            [3, 4],
        ),
        (
            "ds,store,item,y\n1,1,a,3\n1,2,a,4\n2,1,a,5\n2,2,a,3\n2,1,a,1\n",
            "set id_column='store,item' and duplicates=",
            {"id_column": "store,item", "duplicates": "sum"},
            [3, 6],
        ),
        (
            "ds,a\n10-Mar,1\n11-Mar,2\n",
            "row 2.*'10-Mar' is not a date",
            {"date_format": "%y-%b"},
            [1, 2],
        ),
    ],
    ids=range(20),
)
def test_a_doubtful_file_names_the_option_that_settles_it(
    read, content, message, options, expected
):
    with pytest.raises(gt.InputError, match=message):
        read(content)
    np.testing.assert_array_equal(read(content, **options).y[0], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "ds,a\n13/01/2017,1\n01/14/2017,2\n",
            "row 3.*is month first, but '13/01/2017' is day first",
        ),
        ("ds,a\n2017-02-28,1\n2017-02-30,2\n", "row 3.*'2017-02-30' is not a date"),
        ("ds,a\n2017-01-01 10:00,1\n2017-01-01 25:00,2\n", "row 3.*no time of the day"),
        ("ds,a\n2017-01-01 10:00Z,1\n2017-01-01 11:00,2\n", "row 3.*both have an offset"),
        ("ds;a\n1;2,5\n2;3.5\n", "row 3.*has the decimal mark '.', but '2,5' has ','"),
        ('ds,a\n1,"1,23,4"\n', "'1,23,4' is not a number"),
        (text(rows()[1:]), "expected a header"),
        (text(wide()[1:]), "expected a header"),
        (CLEAN + "007,,17\n", "row 26, column 'ds': the cell is empty"),
        ("item,2017-01-01,2017-01-02,1 Jan 2017\na,1,2,3\n", "2017-01-01 comes twice"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "is not text"),
        (workbook(TYPED)[:-50], "cannot read"),
        (
            "ds,a\n2017-01-01 00:00,1\n2017-01-01 01:00,1\n2017-01-01 "
            "02:00,1\n9017-01-01 03:00,1\n",
            "row 5.*far from.*limit is 10,000,000",
        ),
        ("ds,a\n2005-06,1\n2006-07,2\n2007-08,2\n", "may stand for two years"),
        ("ds,a\n20170227,1\n20170228,2\n20170229,2\n", "row 4.*'20170229' is no date"),
    ],
    ids=range(15),
)
def test_a_broken_file_names_its_fault(read, content, message):
    with pytest.raises(gt.InputError, match=message):
        read(content)


def test_too_many_cells_are_refused_before_they_are_allocated(read):
    content = "sku,ds,y\n" + "".join(f"s{series},{series * 4000},1\n" for series in range(2000))
    with pytest.raises(
        gt.InputError, match=r"2,000 series over 7,996,001 steps.*1,000,000,000 cells"
    ):
        read(content, freq=1)
    with pytest.raises(gt.InputError, match="past the year"):
        gt.forecast(pl.DataFrame({"ds": ["2016-01", "2017-01"], "a": 1}), horizon=9000, samples=1)


@pytest.mark.parametrize(
    ("times", "frequency", "first"),
    [
        (["2017-03", "2017-04", "2017-05"], "1mo", date(2017, 3, 1)),
        (["Mar 2017", "April 2017", "may-17"], "1mo", date(2017, 3, 1)),
        (["11/2017", "12/2017", "01/2018"], "1mo", date(2017, 11, 1)),
        (["01/11/2017", "01/12/2017", "01/01/2018"], "1mo", date(2017, 11, 1)),
        (["31.01.2017", "28.02.2017", "31.03.2017"], "1mo", date(2017, 1, 31)),
        (["2017-Q3", "Q4 2017", "2018Q1"], "1q", date(2017, 7, 1)),
        (["2020-W52", "2020-W53", "2021-W01"], "1w", date(2020, 12, 21)),
        (["1990", "1991", "1992"], "1", 1990),
        (
            ["3/31/2017 11:00 AM", "3/31/2017 12:00 PM", "3/31/2017 1:00 pm"],
            "1h",
            datetime(2017, 3, 31, 11),
        ),
        ([str(hour) for hour in HOURS[1:4]], "1h", HOURS[1]),
    ],
)
def test_calendars(read, times, frequency, first):
    panel = read(text([["ds", "a"], *([time, str(y)] for y, time in enumerate(times))]))
    assert (panel.calendar.frequency, times_of(panel)[0], panel.y.tolist()) == (
        frequency,
        first,
        [[0, 1, 2]],
    )


@pytest.mark.parametrize(
    "content",
    [
        "3\n1234\nNA\n0\n",
        "sales\r\n3\r\n1,234\r\n\r\n0\r\n",
        'Report, May\nsales\n3.0\n"1,234"\n""\n0',
        workbook([["n"], [3], [1234], [], [0]]),
    ],
    ids=range(4),
)
def test_one_bare_column(read, content):
    panel = read(content)
    assert times_of(panel) == [1, 2, 3, 4]
    np.testing.assert_array_equal(panel.y, [[3, 1234, np.nan, 0]])


@pytest.mark.parametrize("names", [["1990", "1991", "1992"], ["d_1", "d_2", "d_3"]])
def test_numbered_times_in_columns(read, names):
    panel = read(
        text([["name", "aisle", *names], ["b", "x", "1", "2", "3"], ["a", "x", "4", "", "6"]])
    )
    assert (panel.ids.to_list(), panel.steps) == (["a", "b"], 3)
    np.testing.assert_array_equal(panel.y, [[4, np.nan, 6], [1, 2, 3]])


def test_an_event_log_is_counted_on_the_local_clock(read):
    counts = np.nan_to_num(Y).clip(max=4).astype(int)
    random = np.random.default_rng(0)
    events = [
        [str(number), f"{DAYS[day]}T{random.integers(24):02}:59:59.5", IDS[series]]
        for number, (series, day) in enumerate(np.argwhere(counts).repeat(counts[counts > 0], 0))
    ]
    assert_clean(read(text([["order_id", "timestamp", "item"], *events[::-1]]), freq="1d"), counts)
    weekly = read(text([["timestamp"], *(event[1:2] for event in events)]), freq="1w")
    assert times_of(weekly) == [date(2017, 3, 6), date(2017, 3, 13)]
    assert weekly.y.tolist() == [[counts[:, :3].sum(), counts[:, 3:].sum()]]
    late = "time,item,qty\n2017-01-01T23:30Z,a,2\n2017-01-01T12:00Z,a,1\n2017-01-02T08:00Z,a,4\n"
    assert read(late, layout="events", freq="1d", time_zone="Europe/Paris").y.tolist() == [[1, 6]]


def test_events_with_offsets_count_for_their_local_day(read):
    times = "01T09:00", "01T17:30", "01T18:30", "02T19:00"
    log = "time\n" + "".join(f"2017-03-{time}-08:00\n" for time in times)
    assert read(log, freq="1d").y.tolist() == [[3, 1]]


@pytest.mark.parametrize("twin", ["CRÈME", "cre\u0300me"])
def test_ids_that_look_alike_stay_apart_with_a_note(read, caplog, twin):
    assert len(read(f"item,ds,y\ncrème,1,2\n{twin},1,3\n").ids) == 2
    assert "look alike" in caplog.text


def test_a_series_whose_name_ends_like_an_id_is_kept(read):
    panel = read("ds,Madrid,Reno,ID\n1,5,9,4\n2,8,2,7\n3,1,4,0\n")
    assert set(panel.ids) == {"Madrid", "Reno", "ID"}


def test_order_numbers_are_not_series(read):
    log = "order_id,time\nA1,2017-03-01 09:00\nA2,2017-03-01 10:00\nA3,2017-03-02 09:00\n"
    assert read(log, freq="1d").y.tolist() == [[2, 1]]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (
            "sku,date,sold_now,price\na,2017-03-10,40,2.5\na,2017-03-11,7,2\n",
            {"freq": "1d"},
            "if one of .* holds the counts",
        ),
        (
            "time\n"
            + "".join(f"2017-03-1{day} 10:00\n" for day in range(5))
            + "2071-03-19 10:00\n",
            {"freq": "1d"},
            "row 7.*from the nearest other event",
        ),
        (
            "ds,a\n1490000000000,1\n1490000001000,1\n",
            {"date_format": "%s"},
            "row 2.*does not have the date format",
        ),
        (
            "ds,a\n42795,1\n20170303,1\n",
            {"date_format": "excel"},
            "row 3.*does not have the date format",
        ),
    ],
    ids=range(4),
)
def test_an_option_does_not_hide_a_fault(read, content, options, message):
    with pytest.raises(gt.InputError, match=message):
        read(content, **options)


def test_a_workbooks_own_numbers_and_times_need_no_options_and_heed_none(read):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"default_date_format": "dd/mm/yyyy"}) as book:
        sheet, clock = book.add_worksheet(), book.add_format({"num_format": "hh:mm"})
        sheet.write_row(0, 0, ["date", "time", "n"])
        for hour in (1, 2, 3):
            sheet.write_row(hour, 0, [DAYS[0], None, hour + 0.125])
            sheet.write_number(hour, 1, hour / 24, clock)
    panel = read(content.getvalue(), decimal=",", date_format="%d.%m.%Y")
    assert times_of(panel) == [datetime(2017, 3, 10, hour) for hour in (1, 2, 3)]
    assert panel.y.tolist() == [[1.125, 2.125, 3.125]]


def test_shapes_that_could_be_read_the_wrong_way_round(read):
    assert read("store,2016,2017\n101,1,2\n102,4,5\n").y.tolist() == [[1, 2], [4, 5]]
    assert read("Datum,1001-01,1001-02\n2017-01-01,1,2\n2017-01-02,4,5\n").y.tolist() == [
        [1, 4],
        [2, 5],
    ]
    assert read("count\n980\n12\n1,234\n").y.tolist() == [[980, 12, 1234]]
    assert times_of(read("ds,a\n17-Mar-10,1\n17-Mar-11,1\n", date_format="ymd")) == DAYS[:2]


def test_absent_rows_are_missing_or_zero_and_are_counted(read, caplog):
    sold = text([row for row in rows() if row[2] != "0"])
    assert_clean(read(sold), np.where(Y == 0, np.nan, Y))
    assert (
        "8 absent rows count as missing; if they mean that there were none, set absent='zero'"
        in caplog.text
    )
    assert_clean(read(sold, absent="zero"))
    assert "8 absent rows count as zero" in caplog.text


def test_ids_stay_text(read):
    panel = read("id,ds,y\n7,1,1\n007,1,2\nnull,1,3\n10,1,4\n7.0,1,5\n")
    assert dict(zip(panel.ids, panel.y[:, 0], strict=True)) == {
        "7": 1,
        "007": 2,
        "null": 3,
        "10": 4,
        "7.0": 5,
    }


NAMES = st.text("ab7 0,;|\t\"'=+-@<>$[]*^\\é\n", min_size=1, max_size=6).filter(
    lambda name: name == name.strip()
)


@st.composite
def panels(draw):
    names = draw(st.lists(NAMES, min_size=1, max_size=4, unique=True))
    step = draw(st.sampled_from(["h", "D", "B", "W", "MS", "ME", "QS", "YS"]))
    times = pd.date_range(
        draw(st.dates(date(1950, 1, 1), date(2050, 1, 1))),
        periods=draw(st.integers(15, 18)),
        freq=step,
    )
    random = np.random.default_rng(draw(st.integers(0, 99)))
    y = np.floor(10 ** random.uniform(-1, 7, (len(names), len(times))))
    y[:, 1:-1][random.random(y[:, 1:-1].shape) < 0.1] = np.nan
    frame = pl.DataFrame(
        {
            "unique_id": np.repeat(names, len(times)),
            "ds": np.tile(times.to_numpy("datetime64[us]"), len(names)),
            "y": y.ravel(),
        }
    )
    return frame.fill_nan(None).sample(fraction=1, shuffle=True, seed=0), names, times, y


def assert_reads_as(path, names, times, y):
    panel = read_grid(open_table(path, reading_of()), Wanted(counts=True)).panel
    assert sorted(panel.ids) == sorted(names)
    assert list(map(pd.Timestamp, times_of(panel))) == list(times)
    np.testing.assert_array_equal(panel.y, y[[names.index(name) for name in panel.ids]])


@pytest.mark.parametrize("name", ["0\n,", "a,\nb,c", 'two\n"long"\nlines'])
@pytest.mark.parametrize("title", ["", '"Sales\n', '"Sales,\nby day"\n'])
def test_a_quoted_name_may_run_over_lines(tmp_path, name, title):
    table = pl.DataFrame({"unique_id": name, "ds": DAYS, "y": Y[0]})
    (tmp_path / "sales.csv").write_text(title + table.write_csv(), "utf-8")
    assert_reads_as(tmp_path / "sales.csv", [name], pd.to_datetime(DAYS), Y[:1])


@given(panels(), st.sampled_from([".csv", ".parquet"]))
def test_a_written_panel_is_read_back_and_no_name_is_a_formula(tmp_path_factory, panel, suffix):
    path = tmp_path_factory.getbasetemp() / f"written{suffix}"
    write_table(panel[0], path)
    assert_reads_as(path, *panel[1:])
    if suffix == ".csv":
        cells = pd.read_csv(path, dtype=str, keep_default_na=False)["unique_id"]
        assert not any(
            re.match(r"[=+\-@]", cell) and not re.fullmatch(r"[+-][\d,]+", cell) for cell in cells
        )


@given(
    panels(),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["%Y-%m-%d %H:%M", "%d %b %Y %I:%M %p", "%B %d, %Y %H:%M:%S"]),
    st.sampled_from(["{:.0f}".format, "{:,.1f}".format, european]),
)
def test_a_panel_saved_by_pandas_is_read_back(
    tmp_path_factory, panel, separator, encoding, end, dates, number
):
    frame, names, *rest = panel
    path = tmp_path_factory.getbasetemp() / "saved.txt"
    frame.to_pandas().to_csv(
        path,
        sep=separator,
        encoding=encoding,
        lineterminator=end,
        date_format=dates,
        float_format=number,
        index=False,
    )
    if not any(re.match(r"'+[=+\-@\t]|=\"\d+\"$", name) for name in names):  # those are escapes
        assert_reads_as(path, names, *rest)
