"""What the manual and `help()` show is true."""

import inspect
import re

import manual
import polars as pl
import pytest

import gputensor as gt


def name_of(page):
    return page.relative_to(manual.ROOT).as_posix()


@pytest.mark.slow("docs/")
@pytest.mark.parametrize("page", manual.PAGES, ids=name_of)
def test_the_examples_print_and_draw_what_the_page_shows(page, tmp_path, monkeypatch):
    """After a deliberate change, run tests/support/manual.py."""
    monkeypatch.chdir(tmp_path)
    shown = page.read_text("utf-8")
    assert manual.differences(shown, manual.rerun(shown)) == []
    for picture in manual.pictures(page):
        assert manual.look_alike(picture, picture.name), picture.name


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("milk,2017-10-16,10.4,200", True),
        ("milk,2017-10-16,10.3,220", False),
        ("milk,2017-10-17,10.3,200", False),
        ("soup,2017-10-16,10.3,200", False),
        ("milk,2017-10-16,nan,200", False),
        ("milk,2017-10-16,10.3,200\na warning", False),
    ],
)
def test_outputs_may_differ_only_by_a_little_in_their_numbers(printed, agrees):
    assert (manual.differences("milk,2017-10-16,10.3,200", printed) == []) == agrees


def test_another_picture_does_not_pass(tmp_path):
    for name, y in ("low", [1, 0, 2] * 9), ("high", [9, 0, 0] * 8 + [30, 20, 40]):
        sales = pl.DataFrame({"ds": range(27), "y": y})
        gt.plot.fan(sales, gt.forecast(sales, gt.Empirical(), horizon=9)).savefig(tmp_path / name)
    assert manual.look_alike(tmp_path / "low.png", tmp_path / "low.png")
    assert not manual.look_alike(tmp_path / "low.png", tmp_path / "high.png")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings}


@pytest.mark.parametrize("page", manual.EVERY_PAGE, ids=name_of)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), (path, anchor)


def public_objects():
    for module in (gt, gt.scores, gt.plot):
        for name in module.__all__:
            yield name, (found := getattr(module, name))
            for member, value in inspect.getmembers(found) if inspect.isclass(found) else ():
                function = getattr(value, "fget", None) or getattr(value, "func", value)
                is_ours = str(getattr(function, "__module__", "")).startswith("gputensor")
                if not member.startswith("_") and inspect.isroutine(function) and is_ours:
                    yield f"{name}.{member}", value


def test_every_public_name_has_a_docstring_of_its_own():
    texts = {name: inspect.getdoc(one) or "" for name, one in public_objects()}
    assert len(texts) > 300
    # A dataclass with none gets its signature.
    assert [name for name, text in texts.items() if not text or text.startswith(f"{name}(")] == []


@pytest.mark.parametrize(
    ("name", "shape"), [("grocery_sales", (200 * 365, 3)), ("departures", (12 * 168, 13))]
)
def test_an_example_file_is_found_by_its_name(name, shape):
    assert pl.read_csv(gt.example_file(name)).shape == shape


def test_an_unknown_example_is_refused_with_the_known_ones():
    with pytest.raises(gt.InputError, match=r"no example 'sales'.*grocery_sales"):
        gt.example_file("sales")
