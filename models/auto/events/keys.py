"""The numbers under which Auto keeps its events: keys, made of an event's layer, name and offset.

A key is a function of those alone, so it means the same in every update and every saved fit.
"""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.execution.process_group import ProcessGroup
from gputensor.models.inputs.batch import HOLIDAYS, LAYERS, MAX_OFFSET, Batch, EventLabel, Events
from gputensor.models.inputs.observations import as_tensor, series_shape
from gputensor.models.inputs.regressors import read_regressors

_OFFSETS, LAYER_SPAN = 2 * (MAX_OFFSET + 1), 2**40
# By layer, [series or 1, time] keys, with 0 for no event.
Layers = Mapping[str, Tensor]


def first_key(layer: str) -> int:
    return LAYERS.index(layer) * LAYER_SPAN


def key_of(event: EventLabel) -> int:
    within_layer = zlib.crc32(event.name.encode()) * _OFFSETS + event.offset + MAX_OFFSET + 1
    return first_key(event.layer) + within_layer


def index_among(keys: Sequence[int], event: EventLabel) -> int | None:
    return keys.index(key) if (key := key_of(event)) in keys else None


def offset_of(keys: Tensor) -> Tensor:
    return keys % _OFFSETS - MAX_OFFSET - 1


def name_of(keys: Tensor) -> Tensor:
    return keys % LAYER_SPAN // _OFFSETS


def layer_of(keys: Tensor) -> Tensor:
    return keys // LAYER_SPAN


def unnamed(keys: Tensor) -> Tensor:
    return keys - name_of(keys) * _OFFSETS


def layers_of(events: Events) -> Layers:
    keys = [0, *map(key_of, events.labels)]
    return {
        name: torch.tensor(keys, device=layer.device)[layer]
        for name, layer in events.layers.items()
    }


def distinct_keys(layers: Layers, processes: ProcessGroup, device: torch.device) -> Tensor:
    """Sorted, of all processes' series, and with an unnamed one for each offset."""
    found = [layer.unique() for layer in layers.values()]
    keys = processes.join(torch.cat([torch.zeros(1, dtype=torch.int64, device=device), *found]))
    return torch.cat([keys, unnamed(keys)]).unique()[1:]


def positions_among(known: Tensor, keys: Tensor) -> Tensor:
    """Each key's position in the sorted `known`; or else its unnamed one's; or else the end."""
    padded, positions = pad(known, (0, 1), value=-1), torch.full_like(keys, len(known))
    for wanted in (unnamed(keys), keys):
        found = torch.searchsorted(known, wanted.contiguous())
        positions = found.where(padded[found] == wanted, positions)
    return positions


def with_unnamed_holidays(given: Batch, device: torch.device) -> Batch:
    """A caller with no table marks holidays as for other models: by two plain regressors."""
    rest = dict(given.regressors) if isinstance(given.regressors, Mapping) else {}
    if "events: holidays" in rest:  # released programs may use this name for the first
        rest["holiday"] = rest.pop("events: holidays")
    if "holiday" not in rest:
        raise InputError(
            "the fit knows holidays, so it needs those of these steps: use TableFit.paths, or pass "
            'regressors={"holiday": …}, with 1 on each'
        )
    day, eve = (as_tensor(one, rest.pop(one, 0), device) > 0 for one in ("holiday", "holiday_eve"))
    shape = series_shape(as_tensor("y", given.y, device).shape)
    marks = read_regressors({"holiday": torch.where(day, 1, 2 * eve)}, shape, device)["holiday"]
    labels = EventLabel(HOLIDAYS, "", 0), EventLabel(HOLIDAYS, "", -1)
    return replace(given, regressors=rest, events=Events(labels, {HOLIDAYS: marks.long()}))
