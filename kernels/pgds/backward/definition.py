"""The backward pass of a Poisson–gamma dynamical system: the factors are integrated out."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.pgds.dynamics import Dynamics
from gputensor.kernels.random import draws
from gputensor.kernels.random.crt.definition import crt
from gputensor.kernels.random.draws import split_counts
from gputensor.kernels.random.rng import Key, Rng
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.operation import operation


class Messages(NamedTuple):
    """What the data from each step on say about that step."""

    counts: Array  # m: [chain, time, component], its own counts and those passed back to it
    exposure: Array  # ζ: [chain, time + 1]
    transitions: Array  # l: [chain, component, source component], summed over time
    inflow: Array  # [chain, component]: the tables that came from the inflow, likewise


@operation(writes=["messages"])
def _fused_pgds_backward(
    messages: Messages,
    factors: Tensor,
    dynamics: Dynamics,
    table_key: Key,
    fresh_key: Key,
    split_key: Key,
) -> None: ...


def backward_pass(
    counts: Tensor,
    exposure: Tensor,
    last_exposure: Tensor,
    factors: Tensor,
    dynamics: Dynamics,
    rng: Rng,
) -> Messages:
    """From the last step to the first, draw the counts that each passes to the one before it.

    lₖ ~ CRT(mₖ⁽ᵗ⁾, τ₀ (inflowₖ + Σⱼ λπₖⱼ θⱼ⁽ᵗ⁻¹⁾)) is split in proportion to those terms, and
    ζ⁽ᵗ⁾ = ln(1 + δ⁽ᵗ⁾/τ₀ + λζ⁽ᵗ⁺¹⁾).

    counts, factors: [chain, time, component]. exposure: δ/τ₀, [chain, time].
    last_exposure: ζ after the last step, [chain].
    """
    messages = Messages(
        counts.clone(memory_format=torch.contiguous_format),
        torch.cat([exposure, last_exposure[:, None]], 1),
        counts.new_zeros(dynamics.carry.shape),
        counts.new_zeros(dynamics.inflow.shape),
    )
    if rng.fuses(_fused_pgds_backward):
        keys = rng.next_key(), rng.next_key(), rng.next_key()
        _fused_pgds_backward(messages, factors, dynamics, *keys)
        return messages
    for step in reversed(range(counts.shape[1])):
        later = dynamics.retention * messages.exposure[:, step + 1]
        messages.exposure[:, step] = (messages.exposure[:, step] + later).log1p()
        if step:
            weights = dynamics.carry * factors[:, step - 1, None]
            means = weights.sum(-1) + dynamics.inflow
            tables = crt(messages.counts[:, step], dynamics.concentration * means, rng)
            fresh = draws.binomial(tables, (dynamics.inflow / means).nan_to_num(), rng)
            shares = split_counts(tables - fresh, weights, rng)
            messages.inflow.add_(fresh)
            messages.transitions.add_(shares)
            messages.counts[:, step - 1] += shares.sum(1)
    return messages
