"""What a model learns from, as one value.

A table makes a batch of arrays, and a model's methods read theirs into one of checked tensors. A
new kind of input is a field here: the methods below then cut, join and move it with the others.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.runtime.backend import Array
from gputensor.models.inputs.observations import Support
from gputensor.models.inputs.regressors import read_regressors
from gputensor.models.inputs.run_options import RunOptions

# A step has at most one event in each layer, and the layers' effects multiply.
LONG_EVENTS, SHORT_EVENTS, HOLIDAYS, DAYS_IN_LIEU = LAYERS = (
    "long",
    "short",
    "holidays",
    "days in lieu",
)
# The most steps from an event at which it has an effect of its own.
MAX_OFFSET = 31
Input = Literal["regressors", "events", "groups"]
# A subclass's own `fit` passes on only the released arguments. So it gets the events as one more
# entry of its regressors, under this name.
_EVENTS_ENTRY = "events: all"


class EventLabel(NamedTuple):
    layer: str
    name: str  # empty for any event that has not been seen
    offset: int  # the steps since the event, which are negative before it


class Events(NamedTuple):
    """Each layer is [series or 1, time], with 0 for no event and otherwise 1 + a label's index."""

    labels: Sequence[EventLabel] = ()
    layers: Mapping[str, Array] = {}


@dataclass(frozen=True, eq=False)
class Batch:
    """Over the steps to forecast, y is all NaN. A table's other inputs may run on past its y."""

    y: Array  # [series, time]
    regressors: Mapping[str, Array] = field(default_factory=dict)  # each [series or 1, time]
    events: Events = field(default_factory=Events)
    groups: Mapping[str, Any] = field(default_factory=dict)  # by grouping, each series' label

    @classmethod
    def given(cls, y: Any, *, regressors: Any = None, groups: Any = None) -> "Batch":
        """The arguments of a public method, still unchecked. A table passes a batch as y."""
        named = groups if isinstance(groups, Mapping) else {"groups": groups}
        groups = {name: labels for name, labels in named.items() if labels is not None}
        if isinstance(y, Batch):  # its groups may still come as one of the `fit_options`
            return replace(y, groups=y.groups or groups)
        if isinstance(regressors, Mapping) and isinstance(regressors.get(_EVENTS_ENTRY), Events):
            columns = dict(regressors)
            return cls(y, columns, columns.pop(_EVENTS_ENTRY), groups)
        return cls(y, {} if regressors is None else regressors, groups=groups)

    def as_regressors(self) -> dict[str, Any]:
        """The argument `regressors`, from which `given` takes the events back too."""
        return {**self.regressors, **({_EVENTS_ENTRY: self.events} if self.events.layers else {})}

    @property
    def series(self) -> int:
        return len(self.y)

    @property
    def steps(self) -> int:
        return self.y.shape[1]

    def with_counts(self, y: Array) -> "Batch":
        return replace(self, y=y)

    def map_known(self, function: Callable[..., Array], *others: "Batch") -> "Batch":
        """Apply a function to each [series or 1, time] input that is known beforehand.

        others: batches with the same inputs, which the function gets as further arguments.
        """
        regressors = {
            name: function(column, *(other.regressors[name] for other in others))
            for name, column in self.regressors.items()
        }
        layers = {
            name: function(layer, *(other.events.layers[name] for other in others))
            for name, layer in self.events.layers.items()
        }
        return replace(self, regressors=regressors, events=Events(self.events.labels, layers))

    def map(self, function: Callable[..., Array], *others: "Batch") -> "Batch":
        """As `map_known`, and to the counts too."""
        y = function(self.y, *(other.y for other in others))
        return self.map_known(function, *others).with_counts(y)

    def during(self, steps: slice) -> "Batch":
        return self.map(lambda cells: cells[:, steps])

    def take(self, rows: slice | Array) -> "Batch":
        """Some of its series."""
        known = self.map_known(lambda cells: cells if len(cells) == 1 else cells[rows])
        groups = {name: labels[rows] for name, labels in self.groups.items()}
        return replace(known, y=self.y[rows], groups=groups)

    def checked(
        self,
        options: RunOptions,
        support: Support,
        *,
        series: int | None = None,
        regressors: Sequence[str] | None = None,
    ) -> "Batch":
        """As tensors on the device, without the groups, which `read_groups` checks.

        series, regressors: those of the fit that it continues.
        """
        y = options.read(self.y, support, series)
        return self._checked_known(y, y, regressors)

    def checked_future(
        self, device: torch.device, regressors: Sequence[str] | None = None
    ) -> "Batch":
        """Likewise, for steps to forecast, none of which may lack an input."""
        unseen = torch.full((1, 1), math.nan, dtype=torch.float64, device=device)
        return self._checked_known(unseen.expand(self.y.shape), None, regressors)

    def _checked_known(
        self, y: Tensor, observed: Tensor | None, names: Sequence[str] | None
    ) -> "Batch":
        columns = read_regressors(self.regressors, y.shape, y.device, y=observed, names=names)
        labels, layers = self.events
        moved = {name: torch.as_tensor(layer, device=y.device) for name, layer in layers.items()}
        return Batch(y, columns, Events(labels, moved))
