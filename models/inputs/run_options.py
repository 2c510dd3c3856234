"""The options that every `fit` takes, checked once and kept with the fit."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.random.rng import Rng, resolve_seed
from gputensor.kernels.runtime.backend import Backend, is_fused
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.execution.process_group import ALONE, ProcessGroup, current_process_group
from gputensor.models.inputs.checks import number, result_dtype
from gputensor.models.inputs.observations import Support, as_series, choose_device

CPU_BUDGET = 2**29


@dataclass(frozen=True)
class RunOptions:
    device: torch.device
    dtype: torch.dtype
    backend: Backend
    seed: int | None
    processes: ProcessGroup = ALONE
    first_row: int = 0  # where this process's series begin among those of all
    movable: bool = False  # whether the device is still to be chosen, by the size of a table

    @classmethod
    def resolve(
        cls,
        data: object,
        device: str | torch.device | None,
        dtype: torch.dtype | None,
        backend: Backend,
        seed: int | None,
    ) -> "RunOptions":
        chosen = choose_device(device, data)
        is_fused(backend, chosen)
        return cls(
            chosen, result_dtype(dtype), backend, None if seed is None else resolve_seed(seed)
        )

    def as_arguments(self) -> dict[str, Any]:
        """The keyword arguments of a `fit` that runs with these options."""
        return {name: getattr(self, name) for name in ("device", "dtype", "backend", "seed")}

    def in_process_group(self, series: int | None = None) -> "RunOptions":
        """For a fit that the current process group shares. series: how many this process has."""
        processes = current_process_group()
        processes.require_same("seed", self.seed)
        return replace(
            self, processes=processes, first_row=processes.first_row(series) if series else 0
        )

    def alone(self) -> "RunOptions":
        return replace(self, processes=ALONE, first_row=0)

    @property
    def fused(self) -> bool:
        return is_fused(self.backend, self.device)

    def seed_for(self, seed: int | None) -> int:
        """The seed given, or else the fit's, or else a fresh one."""
        given = self.seed if seed is None else seed
        return (
            self.processes.collect(resolve_seed(None))[0] if given is None else resolve_seed(given)
        )

    def rng(self, seed: int, first_row: int = 0, *, first_launch: int = 0) -> Rng:
        rng = Rng(seed, self.device, backend=self.backend, first_row=first_row)
        rng.launches = first_launch
        return rng

    def read(self, y: Any, support: Support, series: int | None = None) -> Tensor:
        """Checked data, [series, time]. A continuation must have the fit's number of series."""
        values = as_series(y, support, self.device, self.dtype)
        if series is not None:
            check_continuation(values.shape, series)
        return values


def check_continuation(shape: tuple[int, ...], series: int) -> None:
    if shape[0] != series:
        hint = "; one step for all series is y[:, None]" if shape == (1, series) else ""
        raise InputError(f"y has {shape[0]} series, but the fit has {series}{hint}")


def working_budget(given: float | None, device: torch.device) -> int:
    """The bytes that the work of one sweep or epoch may take."""
    if given is not None:
        return int(number("memory_budget", given, "[1, inf)"))
    return torch.cuda.mem_get_info(device)[1] // 4 if device.type == "cuda" else CPU_BUDGET
