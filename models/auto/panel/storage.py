"""The default method's part of a saved fit. See docs/saved-format.md."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.auto.clock import Clock
from gputensor.models.auto.events.keys import LAYER_SPAN, first_key
from gputensor.models.auto.filters.lessons import Lessons
from gputensor.models.auto.filters.outlook import Calibration
from gputensor.models.auto.filters.shocks import Errors
from gputensor.models.auto.filters.weighing import Preferences
from gputensor.models.auto.network.network import Network
from gputensor.models.auto.panel.findings import Findings
from gputensor.models.auto.panel.history import History
from gputensor.models.auto.panel.review import Review
from gputensor.models.auto.seasons.cycles import cycles_of
from gputensor.models.inputs.batch import DAYS_IN_LIEU, HOLIDAYS, LONG_EVENTS, SHORT_EVENTS, Batch
from gputensor.models.inputs.groups import Groups, saved_groups
from gputensor.models.running.team import Team
from gputensor.models.storage.saving import stored, unprefixed
from gputensor.models.storage.schema import Schema
from gputensor.models.storage.stored_fit import Saved

_LAYERS = {
    "events: long": LONG_EVENTS,
    "events: short": SHORT_EVENTS,
    "events: holidays": HOLIDAYS,
    "events: days in lieu": DAYS_IN_LIEU,
}
_NETWORK = Schema(Network, "weights centres scales sighted trust")
_SCHEMAS: dict[type, Schema[Any]] = {
    Findings: Schema(
        Findings,
        "started sampled totals tables recent centres scales coefficients doubts "
        "event_means event_variances resting dispersion state",
    ),
    Lessons: Schema(Lessons, "preferences calibration form errors"),
    Preferences: Schema(Preferences, "filters sharpness"),
    Calibration: Schema(Calibration, "typical corrections"),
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


def encode(groups: Groups, history: History, review: Review, team: Team) -> Saved:
    columns = _columns_of(history)
    header = {
        "steps": history.steps,
        "regressors": list(columns),
        "reviewed": review.step,
        "trained": review.trained,
    }
    tensors = groups.saved() | {
        "y": history.y,
        "common.event_keys": review.keys,
    }
    for place, column in enumerate(columns.values()):
        # A team joins its processes' rows.
        tensors[f"regressor.{place}"] = column.expand_as(history.y) if team.size > 1 else column
    tensors |= _flattened("findings", review.findings) | _flattened("common", review.lessons)
    if review.network is not None:
        tensors |= _flattened("common.network", review.network)
    return header, tensors


def decode(saved: Saved, clock: Clock, device: torch.device) -> tuple[Groups, History, Review]:
    header, tensors = saved
    groups, y, step = saved_groups(tensors), tensors["y"].double(), header["reviewed"]
    columns = {
        name: tensors[f"regressor.{place}"].double()
        for place, name in enumerate(header["regressors"])
    }
    series, first_step = len(groups.sources), max(step - clock.window, 0)
    shape = series, header["steps"] - first_step
    if step != clock.last_review(header["steps"]) or y.shape != shape or (y < 0).any():
        raise InputError(f"y is not the counts of {series} series from step {first_step} on")
    if any(one.shape not in (shape, (1, shape[1])) for one in columns.values()):
        raise InputError("a regressor does not have the shape of the counts")
    history, keys = _history_of(first_step, y, columns), tensors["common.event_keys"].long()
    sizes = step - first_step, len(history.regressor_names), len(keys)
    blank = Findings.blank(series, clock, *sizes, device)
    sampled, origins, _ = tensors["common.errors.errors"].shape
    unlearnt = Lessons.unlearnt(sampled, origins, clock.reach, device)
    own = unprefixed("common.network", tensors)
    network = _NETWORK.decode(_NETWORK.only(own)) if own else None
    if network and not network.is_whole():
        raise InputError("the network's tensors do not fit together")
    review = Review(
        step=step,
        cycles=cycles_of(clock, step - first_step),
        keys=keys,
        findings=_rebuilt("findings", blank, tensors),
        lessons=_rebuilt("common", unlearnt, tensors),
        network=_rebuilt("common.network", network, tensors) if network else None,
        trained=header["trained"],
    )
    return groups, history, review
