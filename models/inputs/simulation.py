"""What every model's `simulate` takes and returns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import one_of
from gputensor.models.inputs.observations import as_tensor


class Simulation(NamedTuple):
    y: Tensor  # [sample, series, time]
    parameters: dict[str, Tensor]  # each [sample, ...]

    def to(self, dtype: torch.dtype) -> "Simulation":
        parameters = {name: value.to(dtype) for name, value in self.parameters.items()}
        return Simulation(self.y.to(dtype), parameters)


def read_given(
    given: Mapping[str, Any] | None,
    axes: dict[str, dict[str, int]],
    samples: int,
    device: torch.device,
) -> dict[str, Tensor]:
    """The parameters that the caller has fixed, each as [sample, *axes]."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"given must map names of parameters to values, not {given!r}")
    fixed = {}
    for name, value in (given or {}).items():
        one_of("each name in given", name, axes)
        values, shape = as_tensor(name, value, device), (samples, *axes[name].values())
        if not values.isfinite().all():
            raise InputError(f"{name} must be finite")
        try:
            fixed[name] = values.expand(shape).clone()
        except RuntimeError:
            raise InputError(
                f"{name} has the shape {list(values.shape)}, which does not broadcast to "
                f"[{', '.join(['sample', *axes[name]])}] = {list(shape)}"
            ) from None
    return fixed


def given_sizes(fixed: Mapping[str, Tensor]) -> Tensor | None:
    """[series, sample]: the negative binomial sizes of a given dispersion."""
    if "dispersion" not in fixed:
        return None
    if (fixed["dispersion"] < 0).any():
        raise InputError("dispersion must be at least 0")
    return 1 / fixed["dispersion"].T
