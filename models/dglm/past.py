"""What a fit keeps so that it can look back: its data, and the priors that it went on from."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.dglm.passes import Parts
from gputensor.models.inputs.regressors import Columns
from gputensor.models.running.pages import blank
from gputensor.models.storage.stored_fit import Saved

# Unless it is told, a fit keeps its data while they have at most so many cells.
_MOST_CELLS = 2**22


@dataclass(frozen=True, eq=False)
class Past:
    y: Tensor
    columns: Columns
    priors: Mapping[int, Parts]  # by step: the first ones, and those after each intervention
    always: bool  # whether it is kept at any size

    @classmethod
    def start(cls, parts: Parts, y: Tensor, columns: Columns, keep: bool | None) -> "Past | None":
        if keep is False:
            return None
        empty = {name: column[:, :0] for name, column in columns.items()}
        return cls(y[:, :0], empty, {0: parts}, bool(keep)).continued(y, columns)

    def continued(self, y: Tensor, columns: Columns) -> "Past | None":
        if not self.always and (self.y.numel() + y.numel()) * (1 + len(columns)) > _MOST_CELLS:
            return None

        def joined(old: Tensor, new: Tensor) -> Tensor:
            steps = old.shape[1]
            both = blank((max(len(old), len(new)), steps + new.shape[1]), old)
            both[:, :steps], both[:, steps:] = old, new
            return both

        longer = {name: joined(old, columns[name]) for name, old in self.columns.items()}
        return replace(self, y=joined(self.y, y), columns=longer)

    def restarted(self, parts: Parts) -> "Past":
        return replace(self, priors={**self.priors, self.y.shape[1]: parts})

    def stretches(self) -> Iterator[tuple[slice, Parts]]:
        """The steps between interventions, with their first priors."""
        stops = [*list(self.priors)[1:], self.y.shape[1]]
        for (start, parts), stop in zip(self.priors.items(), stops, strict=True):
            if start < stop:
                yield slice(start, stop), parts

    def saved(self) -> Saved:
        tensors = {"y": self.y}
        for place, column in enumerate(self.columns.values()):
            tensors[f"regressor.{place}"] = column.expand_as(self.y)
        for step, parts in self.priors.items():
            for name, part in parts.items():
                tensors |= part.saved(f"{step}.{name}")
        return {"starts": list(self.priors), "always": self.always}, tensors

    @classmethod
    def restored(
        cls, unfitted: Parts, header: Mapping[str, Any], tensors: dict[str, Tensor]
    ) -> "Past":
        y, own = tensors["y"].double(), header["past"]
        names = enumerate(header["regressors"])
        columns = {name: tensors[f"regressor.{place}"].double() for place, name in names}
        shape = len(next(iter(unfitted.values())).state.mean), header["steps"]
        if any(one.shape != shape for one in (y, *columns.values())):
            raise InputError(f"the kept data do not have the shape {list(shape)}")
        priors = {
            step: {
                name: part.restored(f"{step}.{name}", tensors) for name, part in unfitted.items()
            }
            for step in own["starts"]
        }
        return cls(y, columns, priors, own["always"])
