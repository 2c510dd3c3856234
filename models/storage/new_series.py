"""Make room for new series in a fit that can be updated."""

from typing import Any

from torch import Tensor

from gputensor.models.inputs.traits import traits_of
from gputensor.models.storage.stored_fit import StoredFit, contents_of, options_of


def _groups_by_series(tensors: dict[str, Tensor]) -> Tensor:
    return tensors["groups.members"][tensors["groups.sources"]]


def widened(fit: StoredFit, blank: StoredFit, positions: Tensor) -> Any:
    """The fit that it would be if the new series had been there all along, with no counts.

    blank: a fit of one missing step of all the series. positions: of the old ones among them.
    """
    if widen := traits_of(fit.model).widen:
        return widen(fit, blank, positions)
    (header, old), (_, new) = contents_of(fit), contents_of(blank)
    group_positions = positions
    if "groups.members" in old:
        before, after = _groups_by_series(old), _groups_by_series(new)[positions]
        group_positions = before.new_empty(int(before.max()) + 1).index_put_((before,), after)
    for name, tensor in old.items():
        if not name.startswith("groups."):
            rows = group_positions if name.startswith("aggregate.") else positions
            each = tensor.unflatten(
                0, (len(rows), -1)
            )  # a series may have a row for each candidate
            whole = new[name].unflatten(0, (-1, each.shape[1])).expand(-1, *each.shape[1:])
            new[name] = whole.index_copy(0, rows, each).flatten(0, 1)
    return traits_of(fit.model).restore(options_of(fit), header, new)
