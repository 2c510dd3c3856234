"""The setting `likelihood`, which several models have, and its released name `kernel`."""

import inspect
from functools import wraps
from typing import Any, Literal, TypeVar, get_args

from gputensor.models.inputs.checks import one_of

Likelihood = Literal["negative_binomial", "poisson"]
_Model = TypeVar("_Model", bound=type)
# The metadata of the field, which saved fits hold under its earlier name.
STORED_AS_KERNEL = {"stored": "kernel"}


def check_likelihood(value: object) -> None:
    one_of("likelihood", value, get_args(Likelihood))


def accepting_kernel(model: _Model) -> _Model:
    """Let a dataclass take `kernel=`, and show it as an attribute.

    It overrides `likelihood=`, because `dataclasses.replace(model, kernel=…)` passes both.
    """
    plain = vars(model)["__init__"]

    @wraps(plain)
    def initialise(self: Any, **settings: Any) -> None:
        if "kernel" in settings:
            settings["likelihood"] = settings.pop("kernel")
        plain(self, **settings)

    signature = inspect.signature(plain)
    alias = signature.parameters["likelihood"].replace(name="kernel")
    shown = signature.replace(parameters=[*signature.parameters.values(), alias])
    vars(initialise)["__signature__"] = shown
    kernel = property(lambda self: self.likelihood, doc="The earlier name of `likelihood`.")
    for name, value in ("__init__", initialise), ("kernel", kernel):
        setattr(model, name, value)
    return model
