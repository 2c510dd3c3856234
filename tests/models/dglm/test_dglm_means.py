"""A count model's means against the true ones: they are right, or the fit says they are off."""

import re

import numpy as np
import pytest

import gputensor as gt
from gputensor.models.execution import chunks

MODEL, SHAPE = gt.DCMM(seasons=(7,)), (40, 365)
# Each kind's true mean, and a draw of it.
KINDS = {
    "steady": (20, lambda random, shape: random.poisson(20, shape)),
    "slow": (0.5, lambda random, shape: random.poisson(0.5, shape)),
    "packs": (18, lambda random, shape: 12 * random.poisson(1.5, shape)),
    "dispersed": (20, lambda random, shape: random.negative_binomial(2, 2 / 22, shape)),
    "rare_orders": (
        5,
        lambda random, shape: (random.random(shape) < 0.05) * random.poisson(100, shape),
    ),
    "wholesale": (
        15,
        lambda random, shape: (
            random.poisson(3, shape) + (random.random(shape) < 0.1) * random.poisson(120, shape)
        ),
    ),
}


def drawn(kind, shape=SHAPE):
    return KINDS[kind][1](np.random.default_rng(100), shape).astype(float)


def over_the_truth(kind, **options):
    paths = MODEL.fit(drawn(kind), **options).forecast(28, samples=100, seed=0)
    return float(paths.mean.mean()) / KINDS[kind][0]


@pytest.mark.parametrize("kind", ["steady", "slow", "packs", "dispersed"])
def test_ordinary_counts_get_their_true_mean_and_no_warning(kind, caplog):
    assert over_the_truth(kind) == pytest.approx(1, abs=0.1)
    assert "add up" not in caplog.text


@pytest.mark.parametrize(("kind", "way"), [("rare_orders", "much"), ("wholesale", "little")])
def test_means_that_miss_the_truth_are_warned_of_with_their_size(kind, way, caplog):
    ratio = over_the_truth(kind)
    said = re.search(rf"DCMM forecasts too {way}: .* (\S+) times .*; use gt.Auto", caplog.text)
    assert float(said[1]) == pytest.approx(ratio, rel=0.25)


@pytest.mark.parametrize("model", [MODEL, gt.PoissonDGLM()], ids=["DCMM", "PoissonDGLM"])
def test_one_biased_series_among_many_is_named(model, caplog, monkeypatch):
    y = drawn("steady", (20, 730))
    y[13] = drawn("wholesale", 730)
    y[:, 100:130] = np.nan
    monkeypatch.setattr(chunks, "CHUNK_CELLS", 8 * 730)
    model.fit(y)
    assert "times the counts that it checked in series number 13" in caplog.text


def test_a_spike_a_gap_or_an_empty_series_is_no_bias(caplog):
    y = drawn("steady", (4, 365))
    y[0, 200], y[1, :300], y[2], y[3] = 1e6, np.nan, 0, np.nan
    for some in (y, *y[:3]):
        MODEL.fit(some)
    assert "add up" not in caplog.text


def test_both_backends_say_the_same(caplog):
    y = drawn("wholesale", (10, 100))
    for backend in ("fused", "torch"):
        MODEL.fit(y, backend=backend)
    fused, defined = (message for message in caplog.messages if "add up" in message)
    assert fused == defined
