"""What a run keeps: chosen draws, the means of all variables, and a few whole states."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.models.chains.plan import Plan
from gputensor.models.chains.sampler import Sampler, State
from gputensor.models.run_options import RunOptions
from gputensor.models.saving import prefixed, unprefixed


class Record(NamedTuple):
    draws: dict[str, Tensor]  # [chain, draw, ...]
    means: dict[str, Tensor]  # [chain, ...]
    snapshots: dict[str, Tensor]  # the fields of the state, [chain, snapshot, ...]

    def flattened(self) -> dict[str, Tensor]:
        groups = (prefixed(group, tensors) for group, tensors in self._asdict().items())
        return {name: tensor for group in groups for name, tensor in group.items()}

    @classmethod
    def unflattened(cls, tensors: Mapping[str, Tensor]) -> "Record":
        return cls(*(unprefixed(group, tensors) for group in cls._fields))


def empty_record(sampler: Sampler, plan: Plan, state: State, options: RunOptions) -> Record:
    def zeros(*shape: int, dtype: torch.dtype, pooled: bool = False) -> Tensor:
        return torch.zeros(1 if pooled else plan.chains, *shape, dtype=dtype, device=options.device)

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
    for name, value in sampler.report(state).items():
        if variables[name].pooled:
            earlier = draw * plan.chains + chains.start
            seen = earlier + chains.stop - chains.start
            record.means[name].mul_(earlier / seen).add_(value, alpha=1 / seen)
            continue
        mean = record.means[name][chains]
        mean += (value - mean) / (draw + 1)
        if name in record.draws:
            record.draws[name][chains, draw] = value
    for name, snapshots in record.snapshots.items():
        snapshots[chains, plan.snapshot_of(draw)] = getattr(state, name)


def finished(record: Record, plan: Plan, drawn: int, dtype: torch.dtype) -> Record:
    """The part of the record that has been filled."""
    snapshots = plan.snapshot_of(drawn - 1) + 1
    return Record(
        {name: draws[:, :drawn] for name, draws in record.draws.items()},
        {name: mean.to(dtype) for name, mean in record.means.items()},
        {name: states[:, :snapshots] for name, states in record.snapshots.items()},
    )
