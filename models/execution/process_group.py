"""The processes that share a fit, through torch.distributed. A group of one exchanges nothing."""

import atexit
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError, ProcessGroupError

_Value = TypeVar("_Value")
# A process may wait long for one that compiles, or has harder series. NCCL's default is ten
# minutes. One that has died is noticed at once by gloo, or by torchrun.
_LONGEST_WAIT = timedelta(days=1)


@contextmanager
def _exchanging() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        reason = str(error).strip().split("\n")[0]
        raise ProcessGroupError(
            f"another process has stopped, or cannot be reached: {reason}"
        ) from None


@dataclass(frozen=True)
class ProcessRank:
    """This process's `rank` among `size`: all that users see of a process group."""

    rank: int = 0
    size: int = 1

    def share(self, count: int) -> slice:
        """This process's stretch of so many items."""
        return slice(self.rank * count // self.size, (self.rank + 1) * count // self.size)


@dataclass(frozen=True)
class ProcessGroup(ProcessRank):
    """All processes must call the methods that exchange, and in one order."""

    def share_of(self, count: int, items: str) -> slice:
        if count < self.size:
            raise InputError(f"{self.size} processes need at least as many {items}, not {count}")
        return self.share(count)

    @staticmethod
    def _carrier(tensor: Tensor) -> torch.device:
        """A tensor stays on its own device if the group can exchange it there."""
        carriers = dict(one.split(":") for one in dist.get_backend_config().split(","))
        if "cpu" in carriers and not (
            tensor.device.type == "cuda" and carriers.get("cuda") == "nccl"
        ):
            return torch.device("cpu")
        return torch.device("cuda")

    def collect(self, value: _Value) -> list[_Value]:
        """Every process's small value."""
        values = [value] * self.size
        if self.size > 1:
            with _exchanging():
                dist.all_gather_object(values, value)
        return values

    def total(self, tensor: Tensor) -> Tensor:
        """The sum over the processes."""
        if self.size == 1:
            return tensor
        total = tensor.to(self._carrier(tensor), copy=True, memory_format=torch.contiguous_format)
        with _exchanging():
            dist.all_reduce(total)
        return total.to(tensor.device)

    def agreed(self, tensor: Tensor) -> Tensor:
        """The first process's values: processors round differently, but must decide alike."""
        return self.total(tensor if self.rank == 0 else torch.zeros_like(tensor))

    def join(self, tensor: Tensor) -> Tensor:
        """All processes' tensors, one after another along the first axis."""
        if self.size == 1:
            return tensor
        lengths = self.collect(len(tensor))
        whole = tensor.new_empty(sum(lengths), *tensor.shape[1:], device=self._carrier(tensor))
        parts = whole.split(lengths)
        parts[self.rank].copy_(tensor)
        with _exchanging():
            for rank, part in enumerate(parts):
                if part.numel():
                    dist.broadcast(part.view(-1).view(torch.uint8), rank)
        return whole.to(tensor.device)

    def first_row(self, rows: int) -> int:
        """The number of rows that the processes before this one hold."""
        return sum(self.collect(rows)[: self.rank])

    def require_same(self, what: str, value: Any) -> None:
        if any(one != value for one in self.collect(value)):
            raise InputError(f"the processes differ in {what}: {self.collect(value)}")


ALONE = ProcessGroup()
_current: ContextVar[ProcessGroup] = ContextVar("processes", default=ALONE)


def current_process_group() -> ProcessGroup:
    return _current.get()


@contextmanager
def working_in(processes: ProcessGroup) -> Iterator[ProcessGroup]:
    token = _current.set(processes)
    try:
        yield processes
    finally:
        _current.reset(token)


def _start_group() -> None:
    """NCCL needs a GPU for each process. It starts only once a CUDA tensor is exchanged."""
    carriers, devices = "gloo", torch.cuda.device_count()
    if devices:
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % devices)
        neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        if dist.is_nccl_available() and neighbours <= devices:
            carriers = "cpu:gloo,cuda:nccl"
    with _exchanging():
        dist.init_process_group(carriers, timeout=_LONGEST_WAIT)
    atexit.register(_end_group)


def _end_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


@contextmanager
def distributed() -> Iterator[ProcessRank]:
    """Share the fits and forecasts inside among all processes, which must make the same calls.

    It uses torch's default process group, and under `torchrun` starts one if there is none. It
    yields this process's `rank`, their number `size`, and `share(count)`, its slice of some items.
    """
    started = dist.is_available() and dist.is_initialized()
    if not started and int(os.environ.get("WORLD_SIZE", 1)) > 1:
        _start_group()
        started = True
    with working_in(
        ProcessGroup(dist.get_rank(), dist.get_world_size()) if started else ALONE
    ) as processes:
        try:
            yield ProcessRank(processes.rank, processes.size)
        except BaseException:
            if "nccl" in (dist.get_backend_config() if started else ""):
                atexit.unregister(_end_group)  # it would wait for the others, as they do for this
            raise
