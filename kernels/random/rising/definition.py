"""ln Γ(x + n) − ln Γ(x), for a positive x and x + n. On a CPU, torch's ln Γ uses no vectors."""

from torch import Tensor

from gputensor.kernels.runtime.operation import operation


@operation(writes=["values"])
def _fused_log_rising(values: Tensor, counts: Tensor) -> None:
    """Both are [row, element]. The rows of `counts` repeat."""


def log_rising_(values: Tensor, counts: Tensor, *, fused: bool) -> Tensor:
    """Overwrite x by the result. Both are float64.

    values: x, as a contiguous [..., chain, element]. counts: n, as [chain or 1, element].
    """
    if fused and _fused_log_rising.runs_on(values.device):
        _fused_log_rising(values.flatten(0, -2), counts)
        return values
    risen = (values + counts).lgamma_()
    return values.lgamma_().neg_().add_(risen)
