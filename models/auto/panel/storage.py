"""The default method's part of a saved fit. See docs/saved-format.md."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from gputensor.kernels.auto.filter.state import State
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.auto.clock import Clock
from gputensor.models.auto.events.effects import EventEffects
from gputensor.models.auto.events.keys import LAYER_SPAN, first_key
from gputensor.models.auto.filters.hyperparameters import Hyperparameters
from gputensor.models.auto.filters.shocks import Errors
from gputensor.models.auto.filters.weights import Preferences
from gputensor.models.auto.network.network import Network
from gputensor.models.auto.panel.estimates import SeriesEstimates, Sizes
from gputensor.models.auto.panel.history import History
from gputensor.models.auto.panel.refit import Common, Refit
from gputensor.models.auto.pool.stacking import starting_weights
from gputensor.models.auto.seasons.cycles import cycles_of
from gputensor.models.auto.seasons.regression import Regression
from gputensor.models.execution.process_group import ProcessGroup
from gputensor.models.inputs.batch import DAYS_IN_LIEU, HOLIDAYS, LONG_EVENTS, SHORT_EVENTS, Batch
from gputensor.models.inputs.checks import whole_number
from gputensor.models.inputs.groups import Groups, saved_groups
from gputensor.models.storage.file_format import stored, unprefixed
from gputensor.models.storage.schema import Schema
from gputensor.models.storage.stored_fit import Saved

_LAYERS = {
    "events: long": LONG_EVENTS,
    "events: short": SHORT_EVENTS,
    "events: holidays": HOLIDAYS,
    "events: days in lieu": DAYS_IN_LIEU,
}
_NETWORK = Schema(Network, "weights centres scales sighted trust folds")
_SCHEMAS: dict[type, Schema[Any]] = {
    SeriesEstimates: Schema(
        SeriesEstimates,
        "started sampled totals tables recent regression events dispersion state leanings",
    ),
    Regression: Schema(Regression, "low high scales centres coefficients variances"),
    EventEffects: Schema(EventEffects, "means variances resting"),
    State: Schema(
        State,
        "level slope transient due losses counts squares weights poisson exposure gains "
        "covariance scale seen typical",
    ),
    Hyperparameters: Schema(Hyperparameters, "preferences typical shape errors"),
    Preferences: Schema(Preferences, "filters sharpness"),
    Errors: Schema(Errors, "errors exposures weights"),
    Network: _NETWORK,
}


def _flattened(name: str, value: Any) -> dict[str, Tensor]:
    """The tensors of nested records."""
    if isinstance(value, Tensor):
        return {name: value}
    items = _SCHEMAS[type(value)].encode(value).items()
    parts = (_flattened(f"{name}.{key}", item) for key, item in items)
    return {key: tensor for part in parts for key, tensor in part.items()}


def _rebuilt(name: str, like: Any, tensors: Mapping[str, Tensor]) -> Any:
    if isinstance(like, Tensor):
        return stored(tensors, name, like.shape).to(like.dtype)
    schema = _SCHEMAS[type(like)]
    items = schema.encode(like).items()
    return schema.decode({key: _rebuilt(f"{name}.{key}", item, tensors) for key, item in items})


def layers_in(header: Mapping[str, Any]) -> list[str]:
    """A file lists the layers of events among the regressors, under names of their own."""
    return [_LAYERS[name] for name in header["regressors"] if name in _LAYERS]


def _columns_of(history: History) -> dict[str, Tensor]:
    """A stored layer has each key less the layer's first, in float64."""
    names = {layer: name for name, layer in _LAYERS.items()}
    for name in history.batch.regressors.keys() & _LAYERS.keys():
        raise InputError(f"a saved fit needs the name {name!r} for itself; rename that regressor")
    events = {names[layer]: (keys % LAYER_SPAN).double() for layer, keys in history.events.items()}
    return {**history.batch.regressors, **events}


def _history_of(first_step: int, y: Tensor, columns: Mapping[str, Tensor]) -> History:
    codes = {
        _LAYERS[name]: one.nan_to_num().long() for name, one in columns.items() if name in _LAYERS
    }
    events = {layer: (one + first_key(layer)).where(one > 0, 0) for layer, one in codes.items()}
    regressors = {name: one for name, one in columns.items() if name not in _LAYERS}
    return History(first_step, Batch(y, regressors), events)


def encode(groups: Groups, history: History, refit: Refit, processes: ProcessGroup) -> Saved:
    columns = _columns_of(history)
    header = {
        "steps": history.steps,
        "regressors": list(columns),
        "reviewed": refit.step,
        "trained": refit.trained,
    }
    tensors = groups.saved() | {
        "y": history.y,
        "common.event_keys": refit.keys,
        "common.period": refit.keys.new_tensor(refit.period or 0),
        "common.weights": refit.common.weights,
    }
    for position, column in enumerate(columns.values()):
        # The processes' rows will be joined.
        tensors[f"regressor.{position}"] = (
            column.expand_as(history.y) if processes.size > 1 else column
        )
    tensors |= _flattened("findings", refit.estimates) | _flattened("common", refit.common.pooled)
    if refit.common.network is not None:
        tensors |= _flattened("common.network", refit.common.network)
    return header, tensors


def decode_history(saved: Saved, clock: Clock) -> tuple[Groups, History]:
    """Formats 2 and 3 hold these alike."""
    header, tensors = saved
    groups, y, step = saved_groups(tensors), tensors["y"].double(), header["reviewed"]
    columns = {
        name: tensors[f"regressor.{position}"].double()
        for position, name in enumerate(header["regressors"])
    }
    series, first_step = len(groups.sources), max(step - clock.window, 0)
    shape = series, header["steps"] - first_step
    if step != clock.last_refit(header["steps"]) or y.shape != shape or (y < 0).any():
        raise InputError(f"y is not the counts of {series} series from step {first_step} on")
    if any(one.shape not in (shape, (1, shape[1])) for one in columns.values()):
        raise InputError("a regressor does not have the shape of the counts")
    return groups, _history_of(first_step, y, columns)


def decode_refit(saved: Saved, history: History, clock: Clock) -> Refit:
    (header, tensors), device = saved, history.y.device
    keys, steps = tensors["common.event_keys"].long(), header["reviewed"] - history.first_step
    period = whole_number("the period", int(stored(tensors, "common.period", ())), 0) or None
    cycles = cycles_of(clock, steps, period)
    sizes = Sizes(steps, len(history.regressor_names), len(keys))
    blank = SeriesEstimates.blank(len(history.y), clock, cycles, sizes, device)
    sampled, origins, _ = tensors["common.errors.errors"].shape
    unlearnt = Hyperparameters.unlearnt((sampled, origins, clock.horizon), device)
    own = unprefixed("common.network", tensors)
    network = _NETWORK.decode(_NETWORK.only(own)) if own else None
    if network and not network.is_whole():
        raise InputError("the network's tensors do not fit together")
    common = Common(
        pooled=_rebuilt("common", unlearnt, tensors),
        weights=_rebuilt("common.weights", starting_weights(history.y), tensors),
        network=_rebuilt("common.network", network, tensors) if network else None,
    )
    estimates = _rebuilt("findings", blank, tensors)
    return Refit(header["reviewed"], period, cycles, keys, estimates, common, header["trained"])
