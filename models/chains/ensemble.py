"""This process's chains of a run, between two sweeps."""

from collections.abc import Mapping
from functools import partial
from threading import Event
from typing import Any

import torch
from torch import Tensor

from gputensor.models.chains.plan import Plan
from gputensor.models.chains.record import Record, empty_record
from gputensor.models.chains.sampler import RepeatingSampler, Sampler, State
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.storage.file_format import prefixed, unprefixed
from gputensor.models.storage.schema import Schema


class Ensemble:
    """Chunks of chains take turns, so between two calls all chains have the same draws."""

    def __init__(self, sampler: Sampler, plan: Plan, options: RunOptions, seed: int) -> None:
        self.sampler, self.plan, self.seed, self.processes = sampler, plan, seed, options.processes
        self.sweeps, self.device = 0, options.device
        self.chunks = plan.chunks
        self.rngs = [options.rng(seed, first_row=chunk.start) for chunk in self.chunks]
        self.states = [
            sampler.start(chunk.stop - chunk.start, rng)
            for chunk, rng in zip(self.chunks, self.rngs, strict=True)
        ]
        self.pooled = {name for name, variable in sampler.variables.items() if variable.pooled}
        self.record = empty_record(sampler, plan, self.states[0], options)

    @property
    def drawn(self) -> int:
        return self.plan.drawn(self.sweeps)

    def advance(self, sweeps: int = 1, stop: Event | None = None) -> None:
        """So many sweeps of every chain, or the rest of the round, with the draws on the way.

        stop: if it is set, no further launch is begun after the first.
        """
        end = min(self.sweeps + sweeps, self.plan.sweeps)
        while self.sweeps < end:
            self._advance_to_draw(end - self.sweeps)
            if stop and stop.is_set():
                break

    def _advance_to_draw(self, most: int) -> None:
        """Up to so many sweeps of every chain, but none past a draw, which is then taken."""
        draw, sweep = self.drawn, self.sampler.sweep
        if isinstance(self.sampler, RepeatingSampler):
            sweeps = min(most, self.plan.warmup + (draw + 1) * self.plan.thin - self.sweeps)
            sweep = partial(self.sampler.sweep, sweeps=sweeps)
        else:
            sweeps = 1
        self.sweeps += sweeps
        for index, (chunk, rng) in enumerate(zip(self.chunks, self.rngs, strict=True)):
            state = self.states[index] = sweep(self.states[index], rng)
            if self.drawn > draw:
                self._add_draw(draw, chunk, state)

    def _add_draw(self, draw: int, chunk: slice, state: State) -> None:
        chains = slice(chunk.start - self.plan.own.start, chunk.stop - self.plan.own.start)
        for name, value in self.sampler.report(state).items():
            if name in self.pooled:
                self.record.means[name] += value
                continue
            mean = self.record.means[name][chains]
            mean += (value - mean) / (draw + 1)
            if name in self.record.draws:
                self.record.draws[name][chains, draw] = value
        for name, snapshots in self.record.snapshots.items():
            snapshots[chains, self.plan.snapshot_of(draw)] = getattr(state, name)

    def gathered(self, group: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """A field of the record, for all processes' chains."""
        total, join = self.processes.total, self.processes.join
        return {name: (total if name in self.pooled else join)(own) for name, own in group.items()}

    def finished(self, dtype: torch.dtype) -> Record:
        """The part of all processes' record that has been filled."""
        draws, means, snapshots = map(self.gathered, self.record)
        filled = self.plan.snapshot_of(self.drawn - 1) + 1
        for name in self.pooled:
            means[name].div_(self.drawn * self.plan.chains)
        return Record(
            {name: values[:, : self.drawn] for name, values in draws.items()},
            {name: mean.to(dtype) for name, mean in means.items()},
            {name: states[:, :filled] for name, states in snapshots.items()},
        )

    def lengthen(self) -> None:
        """Begin a further round, and forget the draws so far."""
        self.plan = self.plan.longer()
        for mean in self.record.means.values():
            mean.zero_()

    def tensors(self, schema: Schema[Any]) -> dict[str, Tensor]:
        """Everything that `restore` needs, but the number of sweeps, for all processes' chains."""
        fields = zip(self.states[0]._fields, zip(*self.states, strict=True), strict=True)
        joined = {name: torch.cat(parts) for name, parts in fields}
        tensors = prefixed("state", schema.by_stored_name(joined))
        # By chain, because fused chunks may be cut otherwise than they were.
        positions = [rng.get_state() for rng in self.rngs]
        sizes = torch.tensor([chunk.stop - chunk.start for chunk in self.chunks], device="cpu")
        tensors["random"] = torch.stack(positions).repeat_interleave(sizes, 0)
        tensors = {name: self.processes.join(tensor) for name, tensor in tensors.items()}
        if self.drawn:
            tensors |= Record(*map(self.gathered, self.record)).flattened(schema)
        return tensors

    def restore(self, sweeps: int, tensors: Mapping[str, Tensor], schema: Schema[Any]) -> None:
        self.sweeps = sweeps
        while sweeps > self.plan.sweeps:
            self.lengthen()
        # A file of format 1 lacks what later samplers report, so its draws are made again.
        if self.drawn and any(f"means.{name}" not in tensors for name in self.record.means):
            self.sweeps = self.plan.warmup
        saved = schema.by_field(unprefixed("state", tensors))
        for index, (chunk, rng) in enumerate(zip(self.chunks, self.rngs, strict=True)):
            rng.set_state(tensors["random"][chunk.start])
            state = self.states[index]
            fields = {
                name: field.new_empty(field.shape).copy_(saved[name][chunk])
                for name, field in state._asdict().items()
                if name in saved or name not in getattr(state, "added", ())
            }
            self.states[index] = state._replace(**fields)
        if self.drawn:
            pooled = {f"means.{name}" for name in self.pooled}
            for name, tensor in self.record.flattened(schema).items():
                if name not in pooled:
                    tensor.copy_(tensors[name][self.plan.own])
                elif self.processes.rank == 0:
                    tensor.copy_(tensors[name])
