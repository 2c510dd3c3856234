import json
import os

import numpy as np
import pytest
import safetensors
import safetensors.torch
import torch

import gputensor as gt

RNG = np.random.default_rng(0)
Y, X = RNG.poisson(2, (2, 30)), {"price": RNG.normal(size=(2, 30))}
PARTS = [gt.Slope(damping=[0.9, 1]), gt.Regression("price"), gt.Season(4.5, harmonics=[2])]


@pytest.fixture
def saved(tmp_path):
    gt.DCMM().fit(Y).save(tmp_path / "fit.safetensors")
    return tmp_path / "fit.safetensors"


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (
            gt.DCMM(seasons=(7,), components=PARTS, occurrence=gt.BernoulliDGLM(discount=[1, 0.9])),
            {},
        ),
        (gt.DCMM(outlier_limit=np.inf), {"prior": gt.Prior([0, 0], 9 * np.eye(2))}),
        (gt.NormalDLM(components=PARTS), {"dtype": torch.float32}),
        (gt.PoissonDGLM(prior_window=40), {}),
    ],
)
def test_a_loaded_fit_goes_on_as_the_original_does(tmp_path, model, options):
    fit = model.fit(Y, regressors=X, seed=3, keep_components=True, **options)
    fit.save(tmp_path / "fit")
    loaded = gt.load(tmp_path / "fit")
    assert loaded.model == model
    fits = [one.update(Y, regressors=X) for one in (fit, loaded)]
    torch.testing.assert_close(*(one.components() for one in fits), rtol=0, atol=0)
    torch.testing.assert_close(
        *(one.forecast(30, samples=9, regressors=X).samples for one in fits), rtol=0, atol=0
    )


def test_the_baseline_saves_too(tmp_path):
    fit = gt.Empirical(window=40).fit(np.where(Y == 1, np.nan, Y), seed=1)
    fit.save(tmp_path / "fit")
    assert torch.equal(gt.load(tmp_path / "fit").forecast(3).samples, fit.forecast(3).samples)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (
            gt.BTF(max_lag=2, levels="mixture"),
            {"mixture_sweeps": (5, 5), "selection_sweeps": (5, 5)},
        ),
        (gt.BTF.paper(max_lag=2, levels=(1, 3), classes=[[[2, 1]], [[1, 3]]]), {}),
        (gt.PAR(max_lag=3, others="last"), {"dtype": torch.float32}),
        (gt.INAR(order=2, thinning_prior=[2, 1]), {}),
        (gt.PYINAR(discount=[0, 0.5]), {}),
    ],
)
def test_a_loaded_autoregression_predicts_as_the_original_does(tmp_path, model, options):
    fit = model.fit(np.where(np.arange(30) == 9, np.nan, Y), warmup=5, draws=5, seed=3, **options)
    fit.save(tmp_path / "fit")
    loaded = gt.load(tmp_path / "fit")
    assert loaded.model == model
    assert torch.equal(loaded.log_prob(Y), fit.log_prob(Y))
    assert torch.equal(*(one.forecast(3, samples=9).samples for one in (fit, loaded)))


def test_a_failed_save_leaves_the_old_file_whole(saved, monkeypatch):
    before = saved.read_bytes()

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(gt.InputError, match="No space left"):
        gt.PoissonDGLM().fit(Y).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "format version 99.*upgrade"),
        ({"regressors": ["price"]}, r"damaged.*shape \[\d, 2\]"),
        ({"model": {"class": "Popen", "settings": {}}}, "damaged.*Popen"),
    ],
)
def test_a_header_that_does_not_fit(saved, change, message):
    with safetensors.safe_open(saved, "pt") as file:
        header = json.loads(file.metadata()["gputensor"]) | change
    tensors = safetensors.torch.load(saved.read_bytes())
    saved.write_bytes(safetensors.torch.save(tensors, {"gputensor": json.dumps(header)}))
    with pytest.raises(gt.InputError, match=message):
        gt.load(saved)


def test_truncated_foreign_and_absent_files(saved):
    saved.write_bytes(saved.read_bytes()[:-8])
    with pytest.raises(gt.InputError, match="cut short"):
        gt.load(saved)
    safetensors.torch.save_file({"weight": torch.ones(2)}, saved)
    with pytest.raises(gt.InputError, match="not a fit saved by gputensor"):
        gt.load(saved)
    with pytest.raises(gt.InputError, match="no such file"):
        gt.load(saved.with_name("other"))
