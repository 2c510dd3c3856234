"""What a model can do, which it declares once. Tables, backtests and storage ask nothing else."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

from torch import Tensor

from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.batch import Batch, Input
from gputensor.models.inputs.observations import Support
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.registry import is_registered

# The kernels that draw the random numbers of nearly every model.
DRAWS = "draw", "log_gamma"


class Traits(NamedTuple):
    support: Support
    # The fit, from the header and the tensors that it saved.
    restore: Callable[[RunOptions, dict[str, Any], dict[str, Tensor]], Any]
    # The fused operations that its fit and forecasts may use.
    kernels: tuple[str, ...] = ()
    # False for a user's model, which knows nothing of process groups or of the wall clock.
    is_own: bool = True

    # What it learns from beside the counts. Without "events", it gets those as regressors.
    inputs: tuple[Input, ...] = ()
    takes_batch: bool = False  # in place of y or the horizon, and of the inputs' own arguments
    by_series: bool = False  # whether a process group shares out its series
    replicates: str | None = None  # the option that counts its chains or restarts
    can_drop_data: bool = False  # whether `fit` has the option `keep_data`

    # What its fit offers.
    is_filter: bool = False  # `update`, which gives what a new fit would, without the old counts
    has_one_step: bool = False
    has_marginals: bool = False
    imputes: bool = False
    lists_gaps: bool = False  # `gaps`, which imputes without a dense copy of the data

    # The model with a calendar's periods as its seasons, unless it has chosen its own.
    with_default_seasons: Callable[[Sequence[float]], Any] | None = None
    # The model for daily steps from this day on, counted from 1 January 1970.
    with_first_day: Callable[[int], Any] | None = None
    # The model for amounts that are not whole, unless the user has chosen.
    with_amounts: Callable[[], Any] | None = None
    # In place of `widened`, with its arguments.
    widen: Callable[[Any, Any, Tensor], Any] | None = None
    # From its fit and some groupings, a fit whose paths share shocks within those groups too.
    with_shocks: Callable[[Any, Mapping[str, Any]], Any] | None = None
    # From its fit and a `Question`, the `Parts`; and the options that such a fit needs.
    explain: Callable[[Any, Any], Any] | None = None
    options_to_explain: Mapping[str, Any] = {}
    # From its fit and the steps to come, the distributions that its paths follow at each step, a
    # chunk of series at a time. A table then needs no paths, unless it has sums.
    exact_marginals: Callable[[Any, Batch, Progress], Iterator[Any]] | None = None


def sampler_traits(support: Support, restore: Any, *kernels: str) -> Traits:
    """Those that all Gibbs samplers share."""
    return Traits(
        support, restore, (*kernels, *DRAWS), replicates="chains", has_one_step=True, imputes=True
    )


class OwnModel(ABC):
    """One of the package's models. A user's own needs only the `Model` protocol."""

    @property
    @abstractmethod
    def _traits(self) -> Traits: ...


def traits_of(model: Any) -> Traits:
    """A user's model declares none, so its are inferred. It is taken to accept any number."""
    if not isinstance(model, OwnModel):
        return _with_users_fit(
            model, Traits("real", _refuse_to_restore, is_own=False, imputes=True)
        )
    traits = model._traits  # noqa: SLF001
    kind: Any = type(model)
    base: Any = next(filter(is_registered, kind.__mro__), kind)
    return traits if kind is base or kind.fit is base.fit else _with_users_fit(model, traits)


def _with_users_fit(model: Any, traits: Traits) -> Traits:
    """A `fit` that a user wrote, even in a subclass of ours, gets only the arguments it names."""
    names = inspect.signature(model.fit).parameters
    plain: tuple[Input, ...] = "regressors", "groups"
    inputs = tuple(name for name in plain if name in names)
    passes_events = "events" in traits.inputs and "regressors" in inputs
    return traits._replace(
        inputs=(*inputs, "events") if passes_events else inputs,
        takes_batch=False,
        replicates=next((name for name in ("chains", "restarts") if name in names), None),
        can_drop_data="keep_data" in names,
        options_to_explain={
            name: value for name, value in traits.options_to_explain.items() if name in names
        },
    )


def _refuse_to_restore(*_: object) -> NoReturn:
    raise TypeError("only gputensor's own models are restored")
