"""The options that every `fit` takes, checked once and kept with the fit."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.backend import Backend, is_fused
from gputensor.kernels.errors import InputError
from gputensor.kernels.rng import Rng, resolve_seed
from gputensor.models.checks import result_dtype
from gputensor.models.observations import Support, as_series, choose_device


@dataclass(frozen=True)
class RunOptions:
    device: torch.device
    dtype: torch.dtype
    backend: Backend
    seed: int | None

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
        return dict(vars(self))

    @property
    def fused(self) -> bool:
        return is_fused(self.backend, self.device)

    def seed_for(self, seed: int | None) -> int:
        """The seed given, or else the fit's, or else a fresh one."""
        return resolve_seed(self.seed if seed is None else seed)

    def rng(self, seed: int, first_row: int = 0) -> Rng:
        return Rng(seed, self.device, backend=self.backend, first_row=first_row)

    def read(self, y: Any, support: Support, series: int | None = None) -> Tensor:
        """Checked data, [series, time]. A continuation must have the fit's number of series."""
        values = as_series(y, support, self.device, self.dtype)
        if series is not None and len(values) != series:
            hint = "; one step for all series is y[:, None]" if values.shape == (1, series) else ""
            raise InputError(f"y has {len(values)} series, but the fit has {series}{hint}")
        return values
