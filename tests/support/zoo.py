"""Every model at a small size, with the options of a quick fit."""

import numpy as np

import gputensor as gt
from gputensor.models import registry

_WEEK = np.resize([1, 0.6, 0.7, 0.9, 1.1, 1.6, 1.5], 70)
COUNTS = np.random.default_rng(0).poisson(np.outer([9, 0.8, 3, 20, 5], _WEEK)).astype(float)
COUNTS[1, 9] = COUNTS[2, :3] = np.nan

_RUN = {"chains": 3, "warmup": 6, "draws": 4, "thin": 2}
_STAGES = {"mixture_sweeps": (10, 4), "selection_sweeps": (5, 3)}
FILTERS = {
    "auto": (gt.Auto(seasons=(7,)), {}),
    "mixture": (gt.Auto(seasons=(7,), method="mixture"), {}),
    "multiscale": (gt.MultiScale(seasons=(7,), samples=3), {"keep_loadings": True}),
    "dcmm": (gt.DCMM(seasons=(7,), components=[gt.Slope(damping=0.9)]), {"keep_components": True}),
    "poisson": (gt.PoissonDGLM(), {}),
    "bernoulli": (gt.BernoulliDGLM(), {}),
    "normal": (gt.NormalDLM(), {}),
    "empirical": (gt.Empirical(window=20), {}),
}
SAMPLERS = {
    "pgds": (gt.PGDS(rank=3), _RUN),
    "btf": (gt.BTF(max_lag=2, levels="mixture", max_levels=3, atoms=8), _RUN | _STAGES),
    "par": (gt.PAR(max_lag=2), _RUN),
    "inar": (gt.INAR(order=2), _RUN),
    "pyinar": (gt.PYINAR(max_rate=40), _RUN),
}
TENSOR_MODELS = {
    "blrhs": (gt.BLRHS(rank=2, seasons=(7,)), {"restarts": 2, "epochs": 20}),
    "least-squares": (gt.LeastSquares(seasons=(7,)), {"epochs": 20}),
}
_LISTED = FILTERS | SAMPLERS | TENSOR_MODELS
# A model that is not listed above is tested with its defaults.
MODELS = _LISTED | {
    name: (registry.model_class(name)(), {}) for name in registry.MODELS if name not in _LISTED
}


def bursts(series, steps):
    """Two sizes of order and nothing between."""
    random = np.random.default_rng(0)
    return random.poisson(np.where(random.random((series, steps)) < 0.25, 60, 5)).astype(float)


def counts_for(name, steps=28):
    y = COUNTS[:, :steps].copy()
    return y.clip(max=1) if name == "bernoulli" else y


def fitted(name, y=None, **options):
    model, quick = MODELS[name]
    return model.fit(counts_for(name) if y is None else y, **{"seed": 0} | quick | options)
