"""The setting `likelihood`, which several models have.

Its field keeps the released name `kernel`, on which saved fits, pickles and users' subclasses rely.
"""

import inspect
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any, Literal, TypeVar, get_args

from gputensor.models.inputs.checks import one_of

Likelihood = Literal["negative_binomial", "poisson"]
_Model = TypeVar("_Model", bound=type)


@dataclass(frozen=True, kw_only=True)
class HasLikelihood:
    """Settings with the field `kernel`."""

    if TYPE_CHECKING:  # a type checker must see it as an argument too
        likelihood: Likelihood | None = None
    else:
        likelihood = property(lambda self: self.kernel, doc="Of a count given its mean.")


def check_likelihood(value: object) -> None:
    one_of("likelihood", value, get_args(Likelihood))


def accepting_likelihood(model: _Model) -> _Model:
    """Let a dataclass take `likelihood=`.

    It overrides `kernel=`, because `dataclasses.replace(model, likelihood=…)` passes both.
    """
    plain = vars(model)["__init__"]

    @wraps(plain)
    def initialise(self: Any, **settings: Any) -> None:
        if "likelihood" in settings:
            settings["kernel"] = settings.pop("likelihood")
        plain(self, **settings)

    signature = inspect.signature(plain)
    alias = signature.parameters["kernel"].replace(name="likelihood")
    shown = signature.replace(parameters=[*signature.parameters.values(), alias])
    vars(initialise)["__signature__"] = shown
    model.__init__ = initialise  # type: ignore[misc]
    return model
