"""One cycle's factors in each series: its loadings on the shared ones, and then its own.

The first series to come teach the priors, which only the torch definition can do. Given those, each
series is on its own, and the launch takes them in lanes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.cycle.layout import Blur, Form, Observed, Sharing, Timing
from gputensor.kernels.auto.cycle.profiles import loaded_factors, own_factors
from gputensor.kernels.auto.cycle.residuals import Counts
from gputensor.kernels.auto.cycle.shrinkage import Priors
from gputensor.kernels.auto.cycle.turns import Turns
from gputensor.kernels.runtime.backend import Backend, is_fused
from gputensor.kernels.runtime.operation import operation


@operation(writes=["factors"])
def _fused_auto_cycle(
    form: Form,
    blur: Blur,
    timing: Timing,
    observed: Observed,
    sharing: Sharing,
    priors: Tensor,
    factors: Tensor,
) -> None:
    """priors: [each level and then the series' own, mean or variance]."""


class Panel(NamedTuple):
    """What the other series say of the cycle."""

    sharing: Sharing
    priors: Priors
    key: object  # of this pass over this cycle, among the priors


def packed(counts: Counts, before: Tensor, turns: Turns) -> tuple[Form, Blur, Timing, Observed]:
    """The launch's first arguments."""
    cycle = turns.cycle
    sizes = cycle.phases, turns.count, turns.gap, cycle.span, cycle.block, cycle.detail
    slips = turns.slips.abs() * cycle.is_uneven
    timing = Timing(turns.cells, turns.phases, turns.beside, slips, counts.recency)
    observed = Observed(counts.y, counts.seen, counts.trust, before, counts.dispersion[:, 0])
    form = Form(*sizes, cycle.memory, cycle.spiky, cycle.wanders, bool(cycle.blur))
    return form, turns.blur, timing, observed


def auto_cycle(
    counts: Counts, before: Tensor, turns: Turns, panel: Panel, *, backend: Backend = "auto"
) -> Tensor:
    """[series, time and phase]. before: [series, time], the product of the factors so far."""
    cycle, (series, steps), (sharing, priors, key) = turns.cycle, before.shape, panel
    keys = [(key, level) for level in range(sharing.memberships.shape[1] + 1)]
    learnt = all(one in priors for one in keys)
    if learnt and is_fused(backend, before.device) and _fused_auto_cycle.runs_on(before.device):
        found = before.new_empty(series, steps + cycle.phases)
        known = torch.stack([torch.stack(priors[one]) for one in keys])
        _fused_auto_cycle(*packed(counts, before, turns), sharing, known, found)
        return found

    found = before.new_ones(series, 1)
    for groups, of_level in zip(sharing.memberships.T, keys[:-1], strict=True):
        left, shared = counts.residuals(before * found[:, :steps], cycle.span), sharing.changes
        found = found * loaded_factors(counts, left, shared[groups], cycle, priors, of_level)
    left = counts.residuals(before * found[:, :steps], cycle.span)
    return found * own_factors(counts, left, turns, priors, keys[-1])
