"""What the chain runner needs from a model."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from gputensor.kernels.random.rng import Rng
from gputensor.models.storage.schema import Schema

# A named tuple of tensors, each with the chain as its first axis. Snapshots leave out the fields
# that it names in `latent`, if it has that. A checkpoint of format 1 lacks those in `added`.
State = Any


class Variable(NamedTuple):
    """Something that a sampler reports at each draw."""

    axes: dict[str, int]  # names and sizes, after the chain's
    kept: bool = True  # whether its draws are kept by default; a mean always is
    monitored: bool = False  # whether the summary lists it; labels must not affect it
    pooled: bool = False  # too large to have for each chain: only one mean over all is kept
    decisive: bool = True  # whether the summary warns of it, if it is monitored; or only remarks
    added: bool = False  # whether a file of an earlier format may lack it
    # If it is the mean of a count: from all draws, at least that count's standard deviation.
    deviations: Callable[[Mapping[str, Tensor]], Tensor] | None = None
    own_targets: Tensor | None = None  # true where each chain samples a distribution of its own


class Sampler(Protocol):
    """Its fused launches must be the same in number for every chunk of chains, and every state."""

    @property
    def variables(self) -> Mapping[str, Variable]: ...

    @property
    def state_bytes(self) -> int:
        """The size of one chain's state."""

    @property
    def working_bytes(self) -> int:
        """What a sweep or a report needs beyond that, for each chain."""

    @property
    def data(self) -> Mapping[str, Tensor]:
        """The data, under their stored names. By them a checkpoint knows its run."""

    def start(self, chains: int, rng: Rng) -> State: ...

    def sweep(self, state: State, rng: Rng) -> State:
        """The next state. It may share memory with `state`, or overwrite it."""

    def report(self, state: State) -> dict[str, Tensor]:
        """Every variable, as [chain, ...]; a pooled one as its sum over the chains."""


class SavedSampler(Sampler, Protocol):
    """One whose states are saved, in its fit and its checkpoints. A preparing stage's are not."""

    @property
    def state_schema(self) -> Schema[Any]: ...


class RepeatingSampler(ABC):
    """A `Sampler` that makes several sweeps in less time than it would make them singly."""

    @abstractmethod
    def sweep(self, state: State, rng: Rng, sweeps: int = 1) -> State: ...


def digest(tensors: Mapping[str, Tensor]) -> str:
    hashed = hashlib.sha256()
    for name, tensor in tensors.items():
        hashed.update(f"{name}{list(tensor.shape)}".encode())
        hashed.update(tensor.cpu().contiguous().numpy().data)
    return hashed.hexdigest()[:16]
