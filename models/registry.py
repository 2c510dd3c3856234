"""Every model, listed once. The package's exports, `gt.load` and `--model` all follow this list.

It imports a model only when that is asked for, so that `gputensor --help` loads no torch.
"""

from importlib import import_module
from typing import Any

# By its name on the command line: a model's class and that of its fit, within `gputensor.models`.
MODELS = {
    "auto": ("auto.model.Auto", "auto.fit.AutoFit"),
    "multiscale": ("multiscale.model.MultiScale", "multiscale.fit.MultiScaleFit"),
    "dcmm": ("dglm.models.DCMM", "dglm.fit.DGLMFit"),
    "poisson": ("dglm.models.PoissonDGLM", "dglm.fit.DGLMFit"),
    "bernoulli": ("dglm.models.BernoulliDGLM", "dglm.fit.DGLMFit"),
    "normal": ("dglm.models.NormalDLM", "dglm.fit.DGLMFit"),
    "pgds": ("pgds.model.PGDS", "pgds.fit.PGDSFit"),
    "blrhs": ("blrhs.model.BLRHS", "blrhs.fit.BLRHSFit"),
    "least-squares": ("blrhs.least_squares.LeastSquares", "blrhs.least_squares.LeastSquaresFit"),
    "btf": ("btf.model.BTF", "btf.fit.BTFFit"),
    "par": ("par.model.PAR", "par.fit.PARFit"),
    "inar": ("inar.model.INAR", "inar.fit.INARFit"),
    "pyinar": ("inar.pyinar.PYINAR", "inar.fit.PYINARFit"),
    "empirical": ("empirical.model.Empirical", "empirical.model.EmpiricalFit"),
}
# The classes that are values of a model's settings.
SETTINGS = (
    "blrhs.structure.Structure",
    "dglm.components.Level",
    "dglm.components.Regression",
    "dglm.components.Season",
    "dglm.components.Slope",
    "mixture.candidates.Candidate",
)


def _homes(*paths: str) -> dict[str, str]:
    parts = (path.rpartition(".") for path in paths)
    return {name: f"gputensor.models.{module}" for module, _, name in parts}


# By class name, the modules of all that a saved fit or a command may construct; and of the fits.
CONSTRUCTIBLE = _homes(*(model for model, _ in MODELS.values()), *SETTINGS)
FITS = _homes(*(fit for _, fit in MODELS.values()))


def find_class(name: str) -> Any:
    """A model or a setting, by its class name. Any other name raises a KeyError."""
    return getattr(import_module(CONSTRUCTIBLE[name]), name)


def model_class(command_name: str) -> Any:
    return find_class(MODELS[command_name][0].rpartition(".")[2])


def is_registered(kind: type) -> bool:
    return kind.__name__ in CONSTRUCTIBLE and find_class(kind.__name__) is kind
