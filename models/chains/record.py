"""What a run keeps: chosen draws, the means of all variables, and a few whole states."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gputensor.models.chains.plan import Plan
from gputensor.models.chains.sampler import Sampler, State
from gputensor.models.execution.process_group import ProcessGroup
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
    return Record(
        {name: zeros(plan.draws, *shapes[name], dtype=options.dtype) for name in plan.keep},
        {
            name: zeros(*shape, dtype=torch.float64, pooled=variables[name].pooled)
            for name, shape in shapes.items()
        },
        {
            name: zeros(plan.snapshots, *field.shape[1:], dtype=field.dtype)
            for name, field in state._asdict().items()
            if name not in getattr(state, "latent", ())
        },
    )


def add_draw(
    record: Record, sampler: Sampler, plan: Plan, draw: int, chains: slice, state: State
) -> None:
    variables = sampler.variables
    chains = slice(chains.start - plan.own.start, chains.stop - plan.own.start)
    for name, value in sampler.report(state).items():
        if variables[name].pooled:
            record.means[name] += value
            continue
        mean = record.means[name][chains]
        mean += (value - mean) / (draw + 1)
        if name in record.draws:
            record.draws[name][chains, draw] = value
    for name, snapshots in record.snapshots.items():
        snapshots[chains, plan.snapshot_of(draw)] = getattr(state, name)


def gathered(record: Record, sampler: Sampler, processes: ProcessGroup) -> Record:
    """That of all processes' chains."""
    pooled = {name for name, variable in sampler.variables.items() if variable.pooled}
    return Record(
        *(
            {
                name: (processes.total if name in pooled else processes.join)(one)
                for name, one in group.items()
            }
            for group in record
        )
    )


def finished(
    record: Record, sampler: Sampler, plan: Plan, drawn: int, dtype: torch.dtype
) -> Record:
    """The part of the record that has been filled."""
    snapshots, variables = plan.snapshot_of(drawn - 1) + 1, sampler.variables
    return Record(
        {name: draws[:, :drawn] for name, draws in record.draws.items()},
        {
            name: (mean.div_(drawn * plan.chains) if variables[name].pooled else mean).to(dtype)
            for name, mean in record.means.items()
        },
        {name: states[:, :snapshots] for name, states in record.snapshots.items()},
    )
