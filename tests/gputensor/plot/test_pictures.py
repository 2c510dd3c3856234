"""What the pictures and the report show, and that a user's text stays text in them."""

import base64
from datetime import datetime, timedelta
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
import torch
from matplotlib.text import Text
from typer.testing import CliRunner
from zoo import COUNTS, MODELS, fitted

import gputensor as gt
from gputensor.cli import app
from gputensor.terminal import print_table

NAMES = ["<script>", "$x_1^$", "[bold]", "=1+1", "\x1b[31m&"]
TABLE = pl.DataFrame({"ds": range(35), **dict(zip(NAMES, COUNTS[:, :35], strict=True))})


def texts(figure):
    figure.draw_without_rendering()
    return [text.get_text() for text in figure.findobj(Text)]


def test_calibration_pictures_tell_a_sound_forecast_from_one_that_is_too_sure():
    random = np.random.default_rng(0)
    rates = random.gamma(1, 2, (100, 30))
    forecast = gt.Forecast(random.poisson(rates, (300, *rates.shape)))
    sound, wild = (
        random.poisson(rates),
        random.poisson(rates * random.gamma(0.7, 1 / 0.7, rates.shape)),
    )

    def gaps(observed):
        bars = [bar.get_height() for bar in gt.plot.pit(forecast, observed).axes[0].containers[0]]
        levels, shares = gt.plot.coverage(forecast, observed).axes[0].lines[1].get_data()
        chances, events = (
            gt.plot.calibration(forecast, observed).axes[0].containers[0][0].get_data()
        )
        return (
            np.abs(np.subtract(bars, 1)).max() / 3,
            (levels - shares).max(),
            np.abs(chances - events).mean(),
        )

    assert max(gaps(sound)) < 0.06 < min(gaps(wild))


def test_filtered_components_are_the_fits():
    fit = gt.fit(TABLE, MODELS["dcmm"][0], fit_options={"keep_components": True})
    figure = gt.plot.components(fit, series="$x_1^$")
    assert "season_7 of $x_1^$" in texts(figure)
    expected = fit.fit.components()["slope"].mean[fit.ids.index("$x_1^$")]
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_data(), [range(35), expected])


def test_traces_and_ranks_show_a_chain_that_is_apart():
    fit = gt.INAR().fit(COUNTS[0], chains=3, warmup=0, draws=50, thin=1, seed=0)
    fit.draws["rate"][2] += 100
    lines = gt.plot.traces(fit, variables="rate").axes[0].lines
    np.testing.assert_array_equal([line.get_ydata() for line in lines], fit.draws["rate"][..., 0])
    *_, apart = (bars.get_data() for bars in gt.plot.ranks(fit, variables="rate").axes[0].patches)
    assert ((apart.values > apart.baseline) == (np.arange(10) >= 6)).all()


def test_the_matrices_are_the_fits():
    btf, pgds = fitted("btf"), fitted("pgds")
    figure = gt.plot.lag_inclusion(btf, series=[3, 1])
    np.testing.assert_array_equal(figure.axes[1].images[0].get_array(), btf.lag_inclusion[1])
    shown = gt.plot.transitions(pgds).axes[0].images[0].get_array()
    np.testing.assert_array_equal(shown, pgds.components().transition)
    bars = gt.plot.weights(fitted("auto")).axes[1].containers[0]
    assert sum(bar.get_width() for bar in bars) == pytest.approx(1)


def test_a_season_map_is_on_the_clock_whenever_the_table_starts():
    hours = [datetime(2024, 1, 4, 15) + timedelta(hours=hour) for hour in range(400)]
    y = [2 + 50 * (hour.hour == 8) * (1 + (hour.weekday() == 1)) for hour in hours]
    frame, options = pl.DataFrame({"ds": hours, "a": y}), {"epochs": 30, "restarts": 2}
    by_calendar = gt.BLRHS(rank=2).fit(
        gt.fold_calendar(frame, ["weekday", "hour", "week"]), seed=0, **options
    )
    for fit in (by_calendar, gt.fit(frame, gt.BLRHS(rank=2), fit_options=options)):
        figure = gt.plot.season_map(fit)
        shares = figure.axes[0].images[0].get_array()
        assert np.unravel_index(shares.argmax(), shares.shape) == (1, 8)
        assert figure.axes[0].get_yticklabels()[1].get_text() == "Tue"
    curves = [line.get_ydata() for line in gt.plot.elbo(by_calendar).axes[0].lines]
    np.testing.assert_allclose(
        by_calendar.elbo.max() - torch.tensor(np.array(curves)), by_calendar.elbo_history
    )


def test_the_pictures_of_py_inar():
    y = np.random.default_rng(0).poisson(np.resize([1, 40], 60))
    run = {"chains": 2, "warmup": 50, "draws": 20, "thin": 2, "seed": 0}
    fit = gt.PYINAR().fit(y, **run)
    curve, chosen = gt.plot.elbow(fit).axes[0].lines
    np.testing.assert_array_equal(curve.get_ydata(), fit.elbow.clusters[0])
    assert chosen.get_xdata()[0] == fit.elbow.chosen
    low, high = (
        dots.get_offsets()[:, 1] for dots in gt.plot.scaling(fit, clusters=2).axes[1].collections
    )
    assert low.max() < 10 < high.min()
    grid = gt.PYINAR(max_rate=80).sensitivity(
        y, expected_clusters=[3, 9], discounts=[0, 0.5], **run
    )
    bars = gt.plot.sensitivity(grid).axes[1].containers[0]
    assert bars[1].get_height() == grid.probabilities[0, 0, 1, 2]
    with pytest.raises(gt.InputError, match="needs a BTF fit, not PYINARFit"):
        gt.plot.lag_inclusion(fit)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.images, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.images += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "\n"


@pytest.mark.parametrize(
    ("command", "headings", "images"),
    [
        (
            "forecast --horizon 3 --model dcmm --seasons 7",
            ["Components of the largest", "Calibration of DCMM", "naive: last step"],
            4,
        ),
        (
            "backtest --horizon 1 --windows 2 --model btf,empirical --max-lag 2 "
            "--warmup 5 --draws 8",
            ["Lags", "R-hat", "The last window"],
            5,
        ),
        (
            "impute --rank 2 --warmup 5 --draws 8",
            ["hidden at random", "the series' mean", "Components", "4 of 175"],
            4,
        ),
    ],
    ids=["forecast", "backtest", "impute"],
)
@pytest.mark.slow("impute")
@pytest.mark.slow("backtest")
def test_a_report_is_one_page_in_which_names_stay_text(command, headings, images, tmp_path):
    TABLE.write_parquet(tmp_path / "<b>.parquet")
    arguments = [
        *command.split(),
        str(tmp_path / "<b>.parquet"),
        "--report",
        str(tmp_path / "page.html"),
    ]
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    page = Page(tmp_path / "page.html")
    assert not page.tags & {"script", "b", "link"}
    assert "\x1b" not in page.text
    assert all(
        words in page.text
        for words in [*headings, "of <b>.parquet", "empty cells count as missing"]
    )
    pictures = [
        ElementTree.fromstring(base64.b64decode(one.removeprefix("data:image/svg+xml;base64,")))
        for one in page.images
    ]
    assert [picture.tag.rpartition("}")[2] for picture in pictures] == ["svg"] * images
    assert not any(picture.findall(".//{*}script") for picture in pictures)


@pytest.mark.slow
def test_a_report_of_ten_thousand_series_is_as_short_as_one_of_a_hundred(tmp_path):
    y, lengths = np.random.default_rng(0).poisson(1, (10_000, 8)), []
    for series in (100, 10_000):
        np.save(tmp_path / "y.npy", y[:series])
        gt.forecast(
            tmp_path / "y.npy",
            gt.Empirical(window=2),
            horizon=1,
            samples=10,
            report=tmp_path / "page.html",
        )
        page = Page(tmp_path / "page.html")
        lengths.append((page.text.count("\n"), len(page.images)))
    assert lengths[0] == lengths[1]
    assert "of 10,000 series" in page.text


def test_names_stay_text_in_a_terminal_and_come_back_from_the_output(capsys, tmp_path):
    print_table(["[red]"], [[name] for name in NAMES])
    assert capsys.readouterr().out.split() == ["[red]", *["─" * 11], *NAMES[:4], r"\x1b[31m&"]
    TABLE.write_csv(tmp_path / "in.csv")
    CliRunner().invoke(
        app, f"forecast {tmp_path}/in.csv --horizon 1 --model empirical --out {tmp_path}/out.csv"
    )
    assert pl.read_csv(tmp_path / "out.csv")["unique_id"].to_list() == [
        *NAMES[:3],
        "'=1+1",
        NAMES[4],
    ]
    figure = gt.plot.fan(tmp_path / "in.csv", tmp_path / "out.csv", series=NAMES[:4])
    assert set(NAMES[:4]) <= set(texts(figure))


def test_the_pictures_of_autoregressions_show_the_fits_figures():
    btf, par, later = fitted("btf"), fitted("par"), COUNTS[:, 28:40]
    bars = gt.plot.structure(btf, series=3).axes[0].patches
    chances = btf.distribution("important_lags")[3]
    assert {round(bar.get_center()[0]): bar.get_height() for bar in bars} == {
        value: chance for value, chance in enumerate(chances.tolist()) if chance
    }
    curve, chosen = gt.plot.criteria(par, series=[2]).axes[0].lines
    np.testing.assert_allclose(curve.get_ydata(), par.criteria[2])
    assert chosen.get_ydata()[0] == par.criteria[2].min()
    for fit in (btf, par):
        axes, distribution = (
            gt.plot.regions(fit, later, series=[0], level=0.8).axes[0],
            fit.one_step(later),
        )
        np.testing.assert_allclose(axes.lines[0].get_ydata(), distribution.mean[0])
        assert axes.patches[0].get_y() + 0.5 == distribution.highest_density(0.8)[0, 0, 0, 0]


def test_coverage_by_horizon_falls_where_the_paths_are_too_narrow():
    random = np.random.default_rng(0)
    paths = gt.Forecast(random.poisson(100, (400, 500, 2)))
    observed = random.poisson(100 * random.gamma([1e9, 10], [1e-9, 0.1], (500, 2)))
    shares = gt.scores.hpd_by_horizon(paths, observed, [0.5, 0.9])
    np.testing.assert_allclose(shares[:, 0], [0.5, 0.9], atol=0.1)
    assert (shares[:, 1] < shares[:, 0] - 0.25).all()
    assert {"1 ahead", "2 ahead"} <= {*texts(gt.plot.hpd_coverage(paths, observed))}
    with pytest.raises(gt.InputError, match="no horizon 3"):
        gt.plot.hpd_coverage(paths, observed, horizons=[3])
