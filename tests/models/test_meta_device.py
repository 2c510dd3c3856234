"""On the meta device a stray CPU tensor or a read by the host raises."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from devices import on_meta
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from zoo import FILTERS, MODELS, SAMPLERS, counts_for, fitted

import gputensor as gt
from gputensor.kernels.random.rng import Rng
from gputensor.models.auto.filters.bank import dynamics_on
from gputensor.models.blrhs.inference.updates import Engine, Form
from gputensor.models.chains.ensemble import Ensemble
from gputensor.models.inputs.traits import traits_of

META = torch.device("meta")


class Launches(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, operation, _, args=(), kwargs=None):
        tensors = [one for one in tree_leaves((args, kwargs)) if isinstance(one, torch.Tensor)]
        assert all(one.is_meta or not one.ndim for one in tensors), f"{operation} got a CPU tensor"
        # Whether a view must be copied depends on the shapes.
        if not operation.is_view and not any(word in str(operation) for word in ("clone", "view")):
            self.names.append(str(operation))
        return operation(*args, **kwargs or {})


def launches(work):
    work()
    with Launches() as record:
        work()
    return record.names


def sweeps(model, options, steps, chains):
    """The launches of a sweep of each stage."""
    stages, advance = {}, Ensemble.advance

    def recording(ensemble, *_):
        stages[type(ensemble.sampler)] = ensemble
        advance(ensemble)

    y = counts_for("", steps)
    with mock.patch.object(Ensemble, "advance", recording):
        model.fit(
            y.clip(max=1) if traits_of(model).support == "binary" else y,
            **options | {"chains": chains},
            seed=0,
            backend="fused",
        )
    found = []
    for ensemble in stages.values():
        sampler, state = on_meta((ensemble.sampler, ensemble.states[0]))
        rng = Rng(0, META, backend="fused")
        found.append(launches(lambda s=sampler, x=state, r=rng: s.report(s.sweep(x, r))))
    return found


VARIANTS = {
    "pgds, binary": (gt.PGDS(rank=3, link="binary", steady_state=True), SAMPLERS["pgds"][1]),
    "pgds, real": (gt.PGDS(rank=3, link="real", stationary=False), SAMPLERS["pgds"][1]),
    "pgds, seasons": (gt.PGDS(rank=3, seasons=(7,)), SAMPLERS["pgds"][1]),
}


@pytest.mark.parametrize("name", SAMPLERS | VARIANTS)
def test_a_sweep_has_the_same_launches_at_any_size(name):
    model, options = (SAMPLERS | VARIANTS)[name]
    if isinstance(model, gt.PGDS):  # it would find a season in the longer series only
        model = replace(model, seasons=model.seasons or ())
    small, large = sweeps(model, options, 21, 2), sweeps(model, options, 63, 7)
    assert len(small) == (3 if name == "btf" else 1)
    assert all(any("gputensor" in launch for launch in stage) for stage in small)
    assert small == large


@pytest.mark.parametrize("name", [name for name in FILTERS if name not in ("empirical", "auto")])
def test_a_filter_pass_has_the_same_launches_at_any_size(name):
    def pass_over(series, steps):
        y, prices = np.resize(counts_for(name), (series, 28)), np.ones((series, 28))
        fit = on_meta(fitted(name, y, backend="fused", regressors={"price": prices}))
        later = torch.empty(series, steps, dtype=torch.float64, device=META)
        return launches(lambda: fit.update(later, regressors={"price": later}))

    small = pass_over(3, 5)
    assert any("gputensor.dglm" in launch for launch in small)
    assert small == pass_over(11, 40)


def test_autos_filters_have_the_same_launches_at_any_size():
    def pass_over(series, steps):
        fit = fitted("auto", np.resize(counts_for(""), (series, steps)), backend="fused")._method
        window = on_meta(fit._predictor(fit._recent)._window(slice(None), 0))
        state, origins = on_meta((fit.refit.estimates.state, torch.arange(2)))
        with mock.patch("gputensor.models.auto.filters.bank.dynamics_on") as dynamics:
            dynamics.return_value = on_meta(dynamics_on(torch.device("cpu")))
            return launches(lambda: window.filter(state, 0, origins, "fused"))

    small = pass_over(3, 5)
    assert any("gputensor.auto_filter" in launch for launch in small)
    assert small == pass_over(11, 40)


@pytest.mark.parametrize("sparse", [False, True])
def test_an_epoch_has_the_same_launches_at_any_size(sparse):
    def epoch(steps, restarts):
        y = torch.tensor(counts_for("", steps))
        model = replace(MODELS["blrhs"][0], prior_strength=1.0)
        fit = model.fit(
            y.to_sparse() if sparse else y, restarts=restarts, epochs=1, seed=0, backend="fused"
        )
        engine, posterior = on_meta(
            (Engine(fit._data, fit._graph, Form(True, True, True), restarts, 2**29), fit._posterior)
        )
        return launches(lambda: engine.updated(posterior, engine.tally(posterior, score=True)))

    small = epoch(30, 2)
    assert any("ratios" in launch for launch in small)
    assert len(small) == len(epoch(65, 5))


def test_a_stray_tensor_is_caught():
    from gputensor.kernels.random.crt.definition import crt

    with pytest.raises(RuntimeError, match=r"crt got tensors on \['cpu', 'meta'\]"):
        crt(torch.empty(2, 3, device=META), torch.ones(2, 3), Rng(0, META, backend="fused"))
