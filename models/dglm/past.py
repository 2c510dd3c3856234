"""What a fit keeps so that it can look back: its data, and the priors that it went on from."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.dglm.part import Parts, restored_parts
from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.regressors import appended
from gputensor.models.storage.stored_fit import Saved

# Unless it is told, a fit keeps its data while they have at most so many cells.
_MOST_CELLS = 2**22


@dataclass(frozen=True, eq=False)
class Past:
    batch: Batch
    priors: Mapping[int, Parts]  # by step: the first ones, and those after each intervention
    always: bool  # whether it is kept at any size

    @classmethod
    def start(cls, parts: Parts, batch: Batch, keep: bool | None) -> "Past | None":
        if keep is False:
            return None
        return cls(batch.during(slice(0)), {0: parts}, bool(keep)).continued(batch)

    @property
    def y(self) -> Tensor:
        return self.batch.y

    def continued(self, later: Batch) -> "Past | None":
        cells = (self.y.numel() + later.y.numel()) * (1 + len(later.regressors))
        if not self.always and cells > _MOST_CELLS:
            return None
        return replace(self, batch=self.batch.map(appended, later))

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
        for position, column in enumerate(self.batch.regressors.values()):
            tensors[f"regressor.{position}"] = column.expand_as(self.y)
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
        columns = {name: tensors[f"regressor.{position}"].double() for position, name in names}
        shape = len(next(iter(unfitted.values())).state.mean), header["steps"]
        if any(cells.shape != shape for cells in (y, *columns.values())):
            raise InputError(f"the kept data do not have the shape {list(shape)}")
        priors = {step: restored_parts(unfitted, tensors, f"{step}.") for step in own["starts"]}
        return cls(Batch(y, columns), priors, own["always"])
