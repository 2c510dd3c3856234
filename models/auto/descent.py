"""Adam, for the few small fits of a refit. Importing `torch.optim` takes longer than they do."""

from collections.abc import Callable

import torch
from torch import Tensor

_MEMORIES = 0.85, 0.97


def descend(
    loss: Callable[[Tensor, int], Tensor],
    start: Tensor,
    steps: int,
    rate: float,
    *,
    warmup: int = 1,
    decay: float = 0.0,
) -> Tensor:
    """The parameters after so many steps down `loss(parameters, step)`, at a falling rate."""
    with torch.enable_grad():
        parameters = start.clone().requires_grad_()
        mean, square = torch.zeros_like(start), torch.zeros_like(start)
        for step in range(steps):
            (gradient,) = torch.autograd.grad(loss(parameters, step), parameters)
            mean = mean.lerp(gradient, 1 - _MEMORIES[0])
            square = square.lerp(gradient.square(), 1 - _MEMORIES[1])
            first, second = (1 - memory ** (step + 1) for memory in _MEMORIES)
            pace = rate * min((step + 1) / warmup, 1 - step / steps)
            moved = parameters.detach() * (1 - pace * decay)
            moved.addcdiv_(mean, (square / second).sqrt_().add_(1e-8), value=-pace / first)
            parameters = moved.requires_grad_()
    return parameters.detach()
