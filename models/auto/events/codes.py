"""How a table tells Auto of its events: as reserved regressors, whose values are codes.

Each such column is a layer, in which a step has at most one event. A code names the event, and how
far the step is from it. It is a function of those alone, so a saved fit needs no list of events.
"""

import zlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.models.inputs.observations import as_tensor
from gputensor.models.inputs.regressors import Columns
from gputensor.models.running.team import Team

# Their effects are learnt in this order.
LONG_EVENTS, SHORT_EVENTS, HOLIDAYS, DAYS_IN_LIEU = LAYERS = tuple(
    f"events: {name}" for name in ("long", "short", "holidays", "days in lieu")
)
MAX_OFFSET = 31
_OFFSETS, _LAYER_SPAN = 2 * (MAX_OFFSET + 1), 2**40


def code_of(name: str, offset: int) -> int:
    """Never 0, which is no event. The empty name stands for any event that has not been seen."""
    return zlib.crc32(name.encode()) * _OFFSETS + offset + MAX_OFFSET + 1


def offset_of(keys: Tensor) -> Tensor:
    return keys % _OFFSETS - MAX_OFFSET - 1


def name_of(keys: Tensor) -> Tensor:
    return keys % _LAYER_SPAN // _OFFSETS


def layer_of(keys: Tensor) -> Tensor:
    return keys // _LAYER_SPAN


def first_key(layer: str) -> int:
    """A key is a code plus this."""
    return LAYERS.index(layer) * _LAYER_SPAN


def unnamed(keys: Tensor) -> Tensor:
    return keys - name_of(keys) * _OFFSETS


def layers_in(columns: Columns) -> dict[str, Tensor]:
    """[series or 1, time]: the keys of each layer that is there, with 0 for no event."""
    codes = {name: columns[name].nan_to_num().long() for name in LAYERS if name in columns}
    return {name: (one + first_key(name)) * (one > 0) for name, one in codes.items()}


def distinct_keys(columns: Columns, team: Team, device: torch.device) -> Tensor:
    """Sorted, of all the team's series, and with an unnamed one for each offset."""
    found = [one.unique() for one in layers_in(columns).values()]
    keys = team.join(torch.cat([torch.zeros(1, dtype=torch.int64, device=device), *found]))
    return torch.cat([keys, unnamed(keys)]).unique()[1:]


def places_among(known: Tensor, keys: Tensor) -> Tensor:
    """Each key's place in the sorted `known`; or else its unnamed one's; or else the end."""
    padded, places = pad(known, (0, 1), value=-1), torch.full_like(keys, len(known))
    for wanted in (unnamed(keys), keys):
        found = torch.searchsorted(known, wanted.contiguous())
        places = found.where(padded[found] == wanted, places)
    return places


def with_holiday_layer(regressors: Any, device: torch.device) -> Any:
    """Other models know of holidays by `holiday` and `holiday_eve`. Those do for Auto too."""
    if not isinstance(regressors, Mapping) or HOLIDAYS in regressors or "holiday" not in regressors:
        return regressors
    rest = dict(regressors)
    day, eve = (as_tensor(one, rest.pop(one, 0), device) > 0 for one in ("holiday", "holiday_eve"))
    return rest | {HOLIDAYS: torch.where(day, code_of("", 0), eve * code_of("", -1))}
