"""A source of random numbers that touches no global state."""

import numbers
import secrets

import numpy as np
import torch

from gputensor.kernels.runtime.backend import Backend, is_fused
from gputensor.kernels.runtime.errors import InputError
from gputensor.kernels.runtime.operation import Operation

# Seed, first row, launch number.
Key = tuple[int, int, int]


def resolve_seed(seed: int | None) -> int:
    """Return `seed` checked, or a fresh one from the operating system."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or not 0 <= seed < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2**63 - 1, not {seed!r}")
    return int(seed)


def as_rows(values: torch.Tensor) -> torch.Tensor:
    """[row, element], by which a fused launch numbers its streams."""
    return torch.atleast_1d(values).unsqueeze(-1).flatten(1)


class Rng:
    """Random numbers for the rows (chains or series) from `first_row` on.

    A fused launch keys Philox by (seed, global row, launch number, element), so a row's draws
    do not depend on threads or on the rows beside it. The torch definitions use `generator`,
    and agree with the fused launches in distribution.
    """

    def __init__(
        self, seed: int, device: torch.device, *, backend: Backend = "auto", first_row: int = 0
    ) -> None:
        self.seed = seed
        self.device = device
        self.fused = is_fused(backend, device)
        self.first_row = first_row
        self.launches = 0
        self._generator: torch.Generator | None = None

    def fuses(self, operation: Operation[...]) -> bool:
        """A torch definition that stands in takes the launch's place in the stream."""
        if self.fused and not operation.runs_on(self.device):
            self.launches, self._generator = self.launches + 1, None
            return False
        return self.fused

    @property
    def generator(self) -> torch.Generator | None:
        if self._generator is None and self.device.type != "meta":
            words = [self.first_row, self.seed]
            if self.launches:
                words.append(self.launches)
            mixed = np.random.SeedSequence(words).generate_state(1, np.uint64)
            self._generator = torch.Generator(self.device).manual_seed(int(mixed[0]))
        return self._generator

    def next_key(self, launches: int = 1) -> Key:
        """For a fused launch, which may do the work of several; never the same twice."""
        self.launches += launches
        return self.seed, self.first_row, self.launches - launches

    def get_state(self) -> torch.Tensor:
        """The position in the stream, for `set_state`."""
        if self.fused or self.generator is None:
            return torch.tensor(self.launches)
        return self.generator.get_state()

    def set_state(self, state: torch.Tensor) -> None:
        if self.fused or self.generator is None:
            self.launches, self._generator = int(state), None
        else:
            self.generator.set_state(state.cpu().clone())  # it misreads a view into a larger tensor
