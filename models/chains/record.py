"""What a run keeps: chosen draws, the means of all variables, and a few whole states."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gputensor.models.chains.plan import Plan
from gputensor.models.chains.sampler import Sampler, State
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.storage.file_format import prefixed, unprefixed
from gputensor.models.storage.schema import Schema


class Record(NamedTuple):
    draws: dict[str, Tensor]  # [chain, draw, ...]
    means: dict[str, Tensor]  # [chain, ...]; during a run, a pooled one is a sum
    snapshots: dict[str, Tensor]  # the fields of the state, [chain, snapshot, ...]

    def flattened(self, state_schema: Schema[Any]) -> dict[str, Tensor]:
        """Under their stored names. Those of the variables are the ones that users see."""
        return (
            prefixed("draws", self.draws)
            | prefixed("means", self.means)
            | prefixed("snapshots", state_schema.by_stored_name(self.snapshots))
        )

    @classmethod
    def unflattened(
        cls, tensors: Mapping[str, Tensor], state_schema: Schema[Any], dtype: torch.dtype
    ) -> "Record":
        draws, means = (
            {name: one.to(dtype) for name, one in unprefixed(group, tensors).items()}
            for group in ("draws", "means")
        )
        snapshots = state_schema.only(unprefixed("snapshots", tensors))
        return cls(draws, means, state_schema.by_field(snapshots))


class Ending(NamedTuple):
    interrupted: bool  # whether Ctrl-C ended the run
    thin: int | None  # that of its last round; unknown in a file of format 1


def empty_record(sampler: Sampler, plan: Plan, state: State, options: RunOptions) -> Record:
    def zeros(*shape: int, dtype: torch.dtype, pooled: bool = False) -> Tensor:
        chains = 1 if pooled else plan.own.stop - plan.own.start
        return torch.zeros(chains, *shape, dtype=dtype, device=options.device)

    variables = sampler.variables
    shapes = {name: one.axes.values() for name, one in variables.items()}
    draws = {name: zeros(plan.draws, *shapes[name], dtype=options.dtype) for name in plan.keep}
    means = {
        name: zeros(*shape, dtype=torch.float64, pooled=variables[name].pooled)
        for name, shape in shapes.items()
    }
    snapshots = {
        name: zeros(plan.snapshots, *field.shape[1:], dtype=field.dtype)
        for name, field in state._asdict().items()
        if name not in getattr(state, "latent", ())
    }
    return Record(draws, means, snapshots)
