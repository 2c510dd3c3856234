"""All the chains of a run, between two sweeps."""

from collections.abc import Mapping

import torch
from torch import Tensor

from gputensor.models.chains.plan import Plan
from gputensor.models.chains.record import add_draw, empty_record
from gputensor.models.chains.sampler import Sampler
from gputensor.models.run_options import RunOptions
from gputensor.models.saving import prefixed, unprefixed


class Ensemble:
    """Chunks of chains take turns at each sweep, so all chains always have the same draws."""

    def __init__(self, sampler: Sampler, plan: Plan, options: RunOptions, seed: int) -> None:
        self.sampler, self.plan, self.seed = sampler, plan, seed
        self.sweeps = 0
        self.chunks = plan.chunks
        self.rngs = [options.rng(seed, first_row=chunk.start) for chunk in self.chunks]
        self.states = [
            sampler.start(chunk.stop - chunk.start, rng)
            for chunk, rng in zip(self.chunks, self.rngs, strict=True)
        ]
        self.record = empty_record(sampler, plan, self.states[0], options)

    @property
    def drawn(self) -> int:
        return self.plan.drawn(self.sweeps)

    def advance(self) -> None:
        """One sweep of every chain, and a draw if one is due."""
        draw = self.drawn
        self.sweeps += 1
        for index, (chunk, rng) in enumerate(zip(self.chunks, self.rngs, strict=True)):
            state = self.states[index] = self.sampler.sweep(self.states[index], rng)
            if self.drawn > draw:
                add_draw(self.record, self.sampler, self.plan, draw, chunk, state)

    def tensors(self) -> dict[str, Tensor]:
        """Everything that `restore` needs, but the number of sweeps."""
        fields = zip(self.states[0]._fields, zip(*self.states, strict=True), strict=True)
        tensors = prefixed("state", {name: torch.cat(parts) for name, parts in fields})
        tensors["random"] = torch.stack([rng.get_state() for rng in self.rngs])
        return tensors | (self.record.flattened() if self.drawn else {})

    def restore(self, sweeps: int, tensors: Mapping[str, Tensor]) -> None:
        self.sweeps = sweeps
        saved = unprefixed("state", tensors)
        for index, (chunk, rng) in enumerate(zip(self.chunks, self.rngs, strict=True)):
            # Fused chunks all have the same position, and may be cut otherwise than they were.
            rng.set_state(tensors["random"][0 if rng.fused else index])
            state = self.states[index]
            self.states[index] = type(state)(
                *(
                    field.new_empty(field.shape).copy_(saved[name][chunk])
                    for name, field in state._asdict().items()
                )
            )
        if self.drawn:
            for name, tensor in self.record.flattened().items():
                tensor.copy_(tensors[name])
