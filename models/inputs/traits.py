"""What tables, backtests and storage know of a model beyond its `fit`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

from torch import Tensor

from gputensor.models.inputs.observations import Support
from gputensor.models.inputs.run_options import RunOptions

# The kernels that draw the random numbers of nearly every model.
DRAWS = "draw", "log_gamma"


class Traits(NamedTuple):
    support: Support
    # The fit, from the header and the tensors that it saved.
    restore: Callable[[RunOptions, dict[str, Any], dict[str, Tensor]], Any]
    by_series: bool = False  # whether a team shares out its series
    imputes: bool = False
    # The model with a calendar's periods as its seasons, unless it has chosen its own.
    with_default_seasons: Callable[[Sequence[float]], Any] | None = None
    # The model for daily steps from this day on, counted from 1 January 1970.
    with_first_day: Callable[[int], Any] | None = None
    # In place of `widened`, with its arguments.
    widen: Callable[[Any, Any, Tensor], Any] | None = None
    # Whether it takes the layers of `auto/events/codes.py`, in place of plain holiday regressors.
    knows_events: bool = False
    # The model for amounts that are not whole, unless the user has chosen.
    with_amounts: Callable[[], Any] | None = None
    # From its fit and some groupings, a fit whose paths share shocks within those groups too.
    with_shocks: Callable[[Any, Mapping[str, Any]], Any] | None = None
    # From its fit and a `Question`, the `Parts`.
    explain: Callable[[Any, Any], Any] | None = None
    # From its fit, a horizon, regressors and `progress`: the laws that its paths follow at each
    # step, a chunk of series at a time. A table then needs no paths, unless it has sums.
    exact_marginals: Callable[..., Iterator[Any]] | None = None
    # The fused operations that its fit and forecasts may use.
    kernels: tuple[str, ...] = ()
    # Those that a sampler's fit needs after its first and that are slow to compile, latest first.
    later_kernels: tuple[str, ...] = ()


class OwnModel(ABC):
    """One of the package's models. A user's own needs only the `Model` protocol."""

    @property
    @abstractmethod
    def _traits(self) -> Traits: ...


def _refuse_to_restore(*_: object) -> NoReturn:
    raise TypeError("only gputensor's own models are restored")


def for_totals(model: object, fit: Any, groupings: Mapping[str, Any]) -> Any:
    """The fit to draw from, if totals over these groups of series are wanted."""
    with_shocks = traits_of(model).with_shocks
    return with_shocks(fit, groupings) if groupings and with_shocks else fit


class WarmStarting:
    """A fit whose `update` goes on from its state, and so differs a little from a new fit."""


def is_filter(fit: object) -> bool:
    """Whether its `update` gives what a new fit would, without the counts."""
    return hasattr(fit, "update") and not isinstance(fit, WarmStarting)


def traits_of(model: object) -> Traits:
    """A user's own model is taken to accept any number."""
    if isinstance(model, OwnModel):
        return model._traits  # noqa: SLF001
    return Traits("real", _refuse_to_restore)
