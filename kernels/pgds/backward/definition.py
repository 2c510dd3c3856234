"""The backward pass of a Poisson–gamma dynamical system: the factors are integrated out."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.random.crt.definition import crt
from gputensor.kernels.random.multinomial import split_counts
from gputensor.kernels.random.rng import Key, Rng
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.operation import operation


class Messages(NamedTuple):
    """What the data from each step on say about that step."""

    counts: Array  # m: [chain, time, component], its own counts and those passed back to it
    exposure: Array  # ζ: [chain, time + 1]
    transitions: Array  # l: [chain, component, source component], summed over time


@operation(writes=["messages"])
def _fused_pgds_backward(
    messages: Messages,
    factors: Tensor,
    transition: Tensor,
    concentration: float,
    table_key: Key,
    split_key: Key,
) -> None: ...


def backward_pass(
    counts: Tensor,
    exposure: Tensor,
    last_exposure: Tensor,
    factors: Tensor,
    transition: Tensor,
    concentration: float,
    rng: Rng,
) -> Messages:
    """From the last step to the first, draw the counts that each passes to the one before it.

    lₖ ~ CRT(mₖ⁽ᵗ⁾, τ₀ Σⱼ πₖⱼ θⱼ⁽ᵗ⁻¹⁾) is split over the sources j in proportion to those terms,
    and ζ⁽ᵗ⁾ = ln(1 + δ⁽ᵗ⁾/τ₀ + ζ⁽ᵗ⁺¹⁾).

    counts, factors: [chain, time, component]. exposure: δ/τ₀, [chain, time].
    last_exposure: ζ after the last step, [chain]. transition: [chain, component, source].
    """
    messages = Messages(
        counts.clone(memory_format=torch.contiguous_format),
        torch.cat([exposure, last_exposure[:, None]], 1),
        transition.new_zeros(transition.shape),
    )
    if rng.fuses(_fused_pgds_backward):
        _fused_pgds_backward(
            messages, factors, transition, concentration, rng.next_key(), rng.next_key()
        )
        return messages
    for step in reversed(range(counts.shape[1])):
        messages.exposure[:, step] = messages.exposure[:, step : step + 2].sum(1).log1p()
        if step:
            weights = transition * factors[:, step - 1, None]
            tables = crt(messages.counts[:, step], concentration * weights.sum(-1), rng)
            shares = split_counts(tables, weights, rng)
            messages.transitions.add_(shares)
            messages.counts[:, step - 1] += shares.sum(1)
    return messages
