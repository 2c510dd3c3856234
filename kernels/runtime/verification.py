"""Check an operation's launch on a GPU against its launch on the CPU."""

from collections.abc import Callable

import torch
from torch import Tensor

from gputensor.kernels.runtime.cases import Case
from gputensor.kernels.runtime.processes import describe_error
from gputensor.kernels.runtime.tuples import leaves, map_tensors

# A GPU's logarithms and fused multiply-adds round differently. No whole number in the cases is so
# large that these would hide a difference of one.
_TOLERANCES = {torch.float64: 1e-8, torch.float32: 1e-4}


def outcome(run: Callable[..., None], case: Case, device: torch.device | str) -> list[Tensor]:
    """All the tensors of a copy of the case, after `run` on the device."""
    arguments = map_tensors(lambda tensor: tensor.to(device, copy=True), case)
    run(*arguments)
    return [leaf.cpu() for leaf in leaves(arguments) if isinstance(leaf, Tensor)]


def find_fault(
    operation: Callable[..., None], cases: list[Case], device: torch.device
) -> str | None:
    """What is wrong with the launch on this device, if anything is."""
    for case in cases:
        try:
            found = outcome(operation, case, device)
        except Exception as error:  # a compiler or a driver may raise anything
            return f"it raised {describe_error(error)}"
        expected = outcome(operation, case, "cpu")
        tolerance = max(_TOLERANCES.get(tensor.dtype, 0) for tensor in expected)
        for one, other in zip(found, expected, strict=True):
            if not one.double().allclose(other.double(), tolerance, tolerance, equal_nan=True):
                return "its results differ from the CPU's"
    return None
