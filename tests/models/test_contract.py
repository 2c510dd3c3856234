"""What holds for every model alike."""

import dataclasses
import io
import random
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch
from safetensors.torch import load_file
from torch.testing import assert_close
from zoo import FILTERS, MODELS, SAMPLERS, counts_for, fitted

import gputensor as gt
from gputensor.models.inputs.traits import traits_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
WITH_DENSITY = [name for name, (model, _) in MODELS.items() if traits_of(model).has_one_step]
every_model = pytest.mark.parametrize("name", MODELS)


def paths(fit, samples=40, seed=1):
    return fit.forecast(3, samples=samples, seed=seed).samples


def global_state():
    return (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        np.random.get_state()[2],
        random.getstate(),
        torch.get_default_dtype(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
    )


@every_model
def test_a_seed_fixes_the_paths_and_nothing_else_changes(name):
    y, before = torch.tensor(counts_for(name)), global_state()
    first, again = paths(fitted(name, y)), paths(fitted(name, y.numpy()))
    assert first.shape == (40, 5, 3)
    assert first.dtype == torch.float64
    assert torch.equal(first, again)
    assert not torch.equal(first, paths(fitted(name, y, seed=None), seed=None))
    assert first.isfinite().all()
    assert name == "normal" or ((first >= 0) & (first.frac() == 0)).all()
    assert_close(y, torch.tensor(counts_for(name)), equal_nan=True, atol=0, rtol=0)
    assert global_state() == before


@every_model
def test_float32_follows_float64(name):
    double, single = fitted(name), fitted(name, dtype=torch.float32)
    expected = paths(double, 400).mean(0).float()
    assert_close(
        paths(single, 400).mean(0), expected, rtol=0.02 if name == "blrhs" else 1e-5, atol=1e-5
    )
    assert_close(paths(double.to(torch.float32), 400).mean(0), expected)
    if hasattr(double, "log_prob"):
        y = counts_for(name, 31)[:, 28:]
        assert_close(single.log_prob(y), double.log_prob(y).float())
    if hasattr(double, "impute"):
        assert_close(single.impute(), double.impute().float(), rtol=1e-3, atol=1e-5)


@every_model
def test_a_bad_cell_is_named_in_the_same_way(name):
    y = counts_for(name)
    y[3, 11] = np.inf
    with pytest.raises(gt.InputError, match=r"^series 3, step 11: the value inf is"):
        fitted(name, y)
    with pytest.raises(gt.InputError, match="dtype must be"):
        fitted(name, dtype=torch.float16)


@every_model
def test_every_fit_knows_its_size_and_reports_progress(name):
    calls = []
    fit = fitted(name, progress=lambda done, total: calls.append((done, total)))
    assert (fit.series, fit.steps) == (5, 28)
    assert calls[-1][0] == calls[-1][1]
    assert type(fit) is getattr(gt, type(fit).__name__)
    alone = fitted(name, counts_for(name)[0].tolist())
    assert (alone.series, alone.steps, paths(alone).shape) == (1, 28, (40, 1, 3))
    with pytest.raises(AttributeError):
        setattr(fit.model, dataclasses.fields(fit.model)[0].name, None)
    if name in FILTERS:
        later = fit.update(counts_for(name, 31)[:, 28:], progress=False)
        assert (fit.steps, later.steps, gt.load(later.state_dict()).steps) == (28, 31, 31)


@every_model
def test_bad_arguments_get_the_same_errors(name):
    y, fit = counts_for(name), fitted(name)
    negative = np.where(np.arange(28) == 11, -1, y)
    refusals = [
        ("seed must be a whole number", lambda: fitted(name, seed=-1)),
        ("backend must be", lambda: fitted(name, backend="numba")),
        ("unknown device", lambda: fitted(name, device="gpu")),
        ("progress must be", lambda: fitted(name, progress="yes")),
        ("at least one value", lambda: fitted(name, y[:, :0])),
        ("horizon must be", lambda: fit.forecast(0)),
        ("samples must be", lambda: fit.forecast(1, samples=1.5)),
        ("seed must be a whole number", lambda: fit.forecast(1, seed="0")),
    ]
    if name != "normal":
        refusals.append(
            ("^series 0, step 11: the (count|value) -1 is", lambda: fitted(name, negative))
        )
    for method in ("log_prob", "one_step", "update"):
        if hasattr(fit, method):
            refusals.append(("4 series.* 5", partial(getattr(fit, method), y[:4])))
    for message, call in refusals:
        with pytest.raises(gt.InputError, match=message):
            call()


@pytest.mark.parametrize("name", WITH_DENSITY)
def test_a_missing_count_has_no_log_probability(name):
    later = counts_for(name, 31)[:, 28:]
    later[2, 1] = np.nan
    fit = fitted(name)
    scores = fit.log_prob(later)
    assert np.array_equal(scores.isfinite(), ~np.isnan(later))
    if name in SAMPLERS:  # by Jensen's inequality
        assert 0 < (scores - fit.log_prob(later, average="log")).nan_to_num(1).min() < 1


@pytest.mark.parametrize("name", ["btf", "pyinar"])
@pytest.mark.slow("torch")
def test_sweeps_are_the_same_however_many_a_launch_makes(name, backend):
    run = {"warmup": 12, "thin": 3, "backend": backend}
    singly = fitted(name, **run, progress=lambda done, total: None)
    with mock.patch("gputensor.models.chains.runner._next_stride", return_value=5):
        together = fitted(name, **run)
    assert_close(together.state_dict(), singly.state_dict(), equal_nan=True, atol=0, rtol=0)


@every_model
def test_a_file_and_a_state_dict_give_the_fit_back(name, tmp_path):
    fit, buffer = fitted(name), io.BytesIO()
    fit.save(tmp_path / "fit")
    torch.save(fit.state_dict(), buffer)
    state = torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    for again in (gt.load(tmp_path / "fit"), gt.load(state), fit.to("cpu")):
        assert (type(again), again.model) == (type(fit), fit.model)
        assert torch.equal(paths(again), paths(fit))
    with pytest.raises(gt.InputError, match="damaged"):
        gt.load({"gputensor": state["gputensor"]})


@pytest.mark.parametrize(
    ("version", "name"),
    [
        *((1, name) for name in MODELS if (FIXTURES / f"format_1/{name}.safetensors").exists()),
        *((2, name) for name in ("dcmm", "blrhs", *SAMPLERS)),
        (3, "auto"),
    ],
)
def test_a_file_of_each_format_opens_whole(version, name):
    """The files never change. Beside them are the means of 20,000 paths from when each was new."""
    path = FIXTURES / f"format_{version}" / f"{name}.safetensors"
    fit, saved = gt.load(path), load_file(path)
    assert type(fit.model) is type(MODELS[name][0])
    state = {key: one for key, one in fit.state_dict().items() if key != "gputensor"}
    assert_close(state, saved, equal_nan=True, atol=0, rtol=0)
    drawn, expected = paths(fit, 2000), load_file(path.with_stem("means"))[name]
    assert ((drawn.mean(0) - expected).abs() <= 5 * drawn.std(0) / 1800**0.5 + 0.003).all()


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_sampler_of_format_1_goes_on_as_the_model_that_it_was(name):
    fit = gt.load(FIXTURES / "format_1" / f"{name}.safetensors")
    assert name == "btf" or getattr(fit.model, "likelihood", "poisson") == "poisson"
    assert fit.summary().mean.size
    later = fit.update(np.ones((fit.series, 2)), warmup=2, draws=4, thin=1)
    assert (later.model, later.steps) == (fit.model, fit.steps + 2)
    assert fit.impute(quantiles=0.5).isfinite().all()


def use_everything(fit, name):
    """The results of all that the fit offers."""
    later = counts_for(name, 31)[:, 28:]
    forecast = fit.forecast(3, samples=200, seed=1)
    results = [
        forecast.samples,
        forecast.quantile([0.1]),
        forecast.sum_series([0, 0, 1, 1, 1]).mean,
    ]
    results += [gt.scores.crps(forecast, later), gt.scores.hpd_coverage(forecast, later, 0.9)]
    if hasattr(fit, "log_prob"):
        results.append(fit.log_prob(later))
    if hasattr(fit, "one_step"):
        distribution = fit.one_step(later)
        results += [
            distribution.quantile(0.7),
            distribution.cdf(later),
            0 * distribution.sample((2,), seed=0),
        ]
    if hasattr(fit, "marginals"):
        results.append(fit.marginals(2).mean)
    if hasattr(fit, "update"):
        results.append(paths(fit.update(later)))
    if hasattr(fit, "impute"):
        results.append(fit.impute())
    if traits_of(fit.model).imputes:
        results.append(fit.impute(quantiles=[0.2]))
    if name in SAMPLERS:
        results += [*fit.draws.values(), forecast.mean.new_tensor(fit.summary().mean)]
    extras = {
        "auto": lambda: [fit.weights],
        "mixture": lambda: [fit.weights],
        "dcmm": lambda: [
            fit.components()["level"].mean,
            fit.with_prior(fit.intervene(shift=1).prior()).prior().mean,
        ],
        "multiscale": lambda: [fit.loadings().mean],
        "pgds": lambda: [fit.components().loadings, fit.match_components().similarity],
        "btf": lambda: [
            fit.lag_inclusion,
            fit.one_step().highest_density(0.8),
            fit.distribution("core_size"),
        ],
        "pyinar": lambda: [fit.dissimilarity(), fit.embedding().abs() * 0, 0 * fit.labels()],
        "blrhs": lambda: [
            fit.reconstruct(),
            fit.conditional("season1"),
            fit.gaps(quantiles=[0.5]).quantiles,
        ],
    }
    return results + extras.get(name, list)()


@every_model
@pytest.mark.slow("mixture")
@pytest.mark.slow("multiscale")
@pytest.mark.slow("least-squares")
def test_a_gpu_gives_the_results_of_the_cpu(name, device, tmp_path):
    here, there = fitted(name), fitted(name, torch.tensor(counts_for(name), device=device))
    there.save(tmp_path / "fit")
    expected = use_everything(here, name)
    for fit in (there, here.to(device), gt.load(tmp_path / "fit", device=device)):
        found = use_everything(fit, name)
        assert {one.device for one in found} == {device}
        assert_close([one.cpu() for one in found], expected, equal_nan=True, rtol=1e-5, atol=1e-7)
    # Counts must be equal. Real values carry the GPU's rounding of the fit.
    assert_close(paths(there.to("cpu")), paths(here), rtol=1e-10, atol=1e-10)


@every_model
@pytest.mark.slow("btf")
@pytest.mark.slow("mixture")
def test_the_torch_definitions_run_on_a_gpu(name, device):
    short = {"warmup": 0, "draws": 2, "thin": 1} if name in SAMPLERS else {}
    y = counts_for(name, 5 if name in FILTERS else 14)
    drawn = paths(fitted(name, y, device=device, backend="torch", **short), 4)
    assert drawn.device == device
    assert drawn.isfinite().all()


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (gt.PGDS(rank=2, link="real", stationary=False), {"warmup": 1, "draws": 2, "thin": 1}),
        (gt.BLRHS(rank=(2, 2, 2), seasons=(5,)), {"epochs": 10}),
    ],
    ids=["pgds", "blrhs"],
)
def test_sparse_data_on_a_gpu(model, options, device):
    y = scipy.sparse.coo_array(counts_for("pgds"))
    here, there = (model.fit(y, seed=0, device=one, **options).impute() for one in ("cpu", device))
    assert_close(there.cpu().to_dense(), here.to_dense(), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", SAMPLERS)
def test_simulations_and_checkpoints_on_a_gpu(name, device, tmp_path):
    here, there = (MODELS[name][0].simulate(2, 5, seed=0, device=one).y for one in ("cpu", device))
    assert torch.equal(there.cpu(), here)
    first, resumed = (fitted(name, device=device, checkpoint=tmp_path / "run") for _ in range(2))
    assert torch.equal(paths(first), paths(resumed))
