"""Explained effects against those that were planted."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from table_makers import invoke, long_table

import gputensor as gt

RANDOM = np.random.default_rng(0)
DAYS = np.arange("2021-01-04", "2023-12-28", dtype="M8[D]")
WEEK = np.array([0.8, 0.7, 0.8, 0.9, 1.1, 1.5, 1.2])
FLYER = RANDOM.random((2, len(DAYS))) < 0.15
PRICE = RANDOM.choice([4.0, 5.0, 6.0], FLYER.shape)
CHRISTMAS_EVE = np.char.endswith(DAYS.astype(str), "12-24")
LEVELS = np.stack([60 * 1.02 ** (np.arange(len(DAYS)) / 30.44), np.full(len(DAYS), 15)])
MEANS = LEVELS * np.resize(WEEK, len(DAYS)) * 3.6**FLYER * 0.8 ** (PRICE - 5) * 2.0**CHRISTMAS_EVE
WHOLE = long_table(
    RANDOM.poisson(MEANS),
    times=DAYS,
    ids=["milk", "tea"],
    price=PRICE,
    kind=np.where(FLYER, "flyer", "none"),
)
SALES = WHOLE.with_columns(y=pl.when(pl.col("ds") < DAYS[-7]).then("y"))
OPTIONS = {"regressors": ["kind", "price"], "holidays": "US"}


@pytest.fixture(scope="module")
def explanation():
    return gt.explain(SALES, horizon=7, **OPTIONS)


def values(explanation, **row):
    return explanation.effects.filter(**row).select("value", "low", "high").to_numpy()


@pytest.mark.parametrize(
    ("row", "planted", "tolerance"),
    [
        ({"part": "kind", "name": "flyer"}, 3.6, 0.04),
        ({"part": "price", "name": "+1"}, 0.8, 0.02),
        ({"part": "weekday", "unique_id": "milk"}, WEEK, 0.05),
        ({"part": "trend", "name": "a month"}, [1.02, 1], 0.012),
        ({"name": "1 day before Christmas Day"}, 2, 0.15),
        ({"name": "Labor Day"}, 1, 0.05),
        ({"part": "time_of_year"}, 1, 0.03),
        ({"part": "level"}, LEVELS[:, -8], 0.05),
    ],
)
def test_planted_effects_are_recovered(explanation, row, planted, tolerance):
    found = values(explanation, **row)
    assert len(found) >= 2
    np.testing.assert_allclose(found[:, 0], planted, rtol=tolerance)


def test_a_sentence_has_the_numbers_of_its_row(explanation):
    row = explanation.effects.filter(unique_id="milk", name="flyer").row(0, named=True)
    sentence = (
        "'flyer' in place of 'none' multiplies it by {value:.3g}, between {low:.3g} and {high:.3g}"
    )
    assert row["meaning"] == sentence.format(**row)
    assert row["meaning"] in repr(explanation)


def test_the_parts_make_up_the_counts_and_the_forecast(explanation):
    parts = explanation.parts
    factors = parts.select(parts.columns[parts.columns.index("level") : -1]).to_numpy()
    np.testing.assert_allclose(factors.prod(1), parts["fitted"])
    np.testing.assert_allclose(
        parts["fitted"] + parts["unexplained"], parts["y"].fill_null(parts["forecast"])
    )
    assert np.abs(parts["fitted"].to_numpy() / MEANS.ravel() - 1).mean() < 0.03
    ahead = gt.forecast(SALES, horizon=7, samples=10_000, **OPTIONS)
    np.testing.assert_allclose(parts["forecast"].drop_nulls(), ahead["mean"], rtol=0.015)


def test_what_no_part_has_is_unexplained():
    y = np.random.default_rng(0).poisson(20, 200)
    y[150] = 200
    parts = gt.explain(long_table(y[None])).parts
    assert parts["unexplained"][150] == pytest.approx(180, abs=8)


def test_intervals_cover_the_planted_effects():
    random = np.random.default_rng(1)
    planted, flyer = random.lognormal(0.8, 0.4, (100, 1)), random.random((100, 300)) < 0.15
    y = random.poisson(12 * np.resize(WEEK, 300) * planted**flyer)
    found = gt.explain(
        long_table(y, "2021-01-04", flyer=flyer), gt.Auto(network=False), regressors=["flyer"]
    )
    for part, truth in (("flyer", planted[:, 0]), ("weekday", np.tile(WEEK, 100)), ("trend", 1)):
        _, low, high = values(found, part=part).T
        assert ((low < truth) & (truth < high)).mean() > 0.82
    assert (np.log(np.divide(*values(found, part="flyer").T[:0:-1])) < 0.3).all()


@pytest.mark.parametrize("model", [gt.DCMM(discount=0.995), gt.PoissonDGLM(discount=0.995)])
def test_a_dynamic_model_is_explained_too(model):
    found = gt.explain(SALES, model, regressors=["kind", "price"], series="tea", horizon=3)
    np.testing.assert_allclose(values(found, name="flyer")[:, 0], 3.6, rtol=0.08)
    np.testing.assert_allclose(values(found, part="weekday")[:, 0], WEEK, rtol=0.12)
    last = found.parts[-3:]
    np.testing.assert_allclose(last["fitted"], last["forecast"], rtol=0.03)


def test_amounts_are_explained():
    random = np.random.default_rng(0)
    flyer = random.random(1500) < 0.3
    y = random.lognormal(0, 0.3, 1500) * 2**flyer * (random.random(1500) < 0.5 + 0.25 * flyer)
    found = gt.explain(long_table(y[None], flyer=flyer), regressors=["flyer"])
    np.testing.assert_allclose(values(found, part="flyer")[:, 0], 3, rtol=0.12)
    np.testing.assert_allclose(values(found, part="level")[:, 0], 0.5 * np.exp(0.045), rtol=0.12)


def test_the_command_explains_a_table_and_a_saved_fit_alike(explanation, tmp_path):
    SALES.write_csv(tmp_path / "sales.csv")
    table = f"{tmp_path}/sales.csv --regressors kind,price --holidays US"
    invoke(f"fit {table} --out {tmp_path}/fit")
    files = f"--parts {tmp_path}/parts.parquet --picture {tmp_path}/why.png"
    written = invoke(f"explain --from {tmp_path}/fit --series tea --horizon 7 {files}")
    assert_frame_equal(written, explanation.effects.filter(unique_id="tea"))
    assert_frame_equal(written, invoke(f"explain {table} --series tea"))
    assert_frame_equal(
        pl.read_parquet(tmp_path / "parts.parquet"), explanation.parts.filter(unique_id="tea")
    )
    assert (tmp_path / "why.png").read_bytes().startswith(b"\x89PNG")


def test_the_picture_shows_the_table(explanation):
    axes = {one.get_title("left"): one for one in explanation.plot("tea").axes}
    assert {"tea", "weekday", "holidays and regressors", "unexplained"} <= axes.keys()
    shown = axes["weekday"].lines[0].get_ydata()
    np.testing.assert_equal(shown, values(explanation, unique_id="tea", part="weekday")[:, 0])


@pytest.mark.parametrize("y", [[3], [0] * 40, [np.nan] * 9 + [4], list(range(0, 90, 3))])
def test_odd_series_are_explained(y):
    found = gt.explain(pl.DataFrame({"y": np.array(y, float)}), gt.Auto(seasons=[4]), horizon=2)
    assert found.parts["fitted"].is_finite().all()
    assert found.effects["value"].is_finite().all()
    assert found.plot().axes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": gt.Empirical()}, "this Empirical has no parts"),
        ({"model": gt.Auto(method="mixture")}, "use Auto with its default method"),
        ({"series": "coffee"}, "has no series 'coffee'"),
        ({"horizon": -1}, "horizon must be"),
        ({"horizon": 9, "regressors": ["price"]}, "'price' has no value"),
        ({"future": SALES}, "there is no horizon"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(gt.InputError, match=message):
        gt.explain(SALES, **options)


def test_a_fit_takes_no_options_of_a_table():
    fit = gt.fit(SALES[:50], gt.DCMM())
    with pytest.raises(gt.InputError, match="regressors does not apply to a fit"):
        gt.explain(fit, regressors=["price"])
    with pytest.raises(gt.InputError, match="keep_components=True"):
        gt.explain(fit)
