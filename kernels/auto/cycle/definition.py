"""One cycle's effects in each series: its loadings on the shared ones, and then its own.

The first series to come teach the priors, which only the torch definition can do. Given those, each
series is on its own, and the launch takes them in lanes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.auto.cycle.layout import Blurs, Form, Observed, Sharing, Timing
from gputensor.kernels.auto.cycle.profiles import block_of, loaded_effects, own_effects
from gputensor.kernels.auto.cycle.residuals import Counts
from gputensor.kernels.auto.cycle.shrinkage import Priors
from gputensor.kernels.auto.cycle.smoothing import high_passed
from gputensor.kernels.auto.cycle.turns import Turns
from gputensor.kernels.runtime.backend import Backend, is_fused
from gputensor.kernels.runtime.operation import operation


@operation(writes=["effects"])
def _fused_auto_cycle(
    form: Form,
    bands: Tensor,
    blurs: Blurs,
    timing: Timing,
    observed: Observed,
    sharing: Sharing,
    priors: Tensor,
    effects: Tensor,
) -> None:
    """priors: [level and then band, mean or variance]."""


class Panel(NamedTuple):
    """What the other series say of the cycle."""

    sharing: Sharing
    priors: Priors
    key: object  # of this pass over this cycle, among the priors


def packed(
    counts: Counts, before: Tensor, turns: Turns
) -> tuple[Form, Tensor, Blurs, Timing, Observed]:
    """The launch's first arguments."""
    cycle, steps = turns.cycle, before.shape[1]
    form = Form(
        cycle.phases, turns.count, turns.gap, cycle.span, cycle.memory, cycle.spiky, cycle.wanders
    )
    fines = [band.fine for band in cycle.bands]
    bands = [
        (
            -1 if band.coarse is None else fines.index(band.coarse),
            band.span,
            min(block_of(band, cycle), steps),
            bool(band.fine),
        )
        for band in cycle.bands
    ]
    ahead = turns.count * cycle.phases + torch.arange(cycle.phases, device=before.device)
    slips = turns.slips.abs() * cycle.is_uneven
    cells = torch.cat([turns.positions, ahead])
    timing = Timing(cells, cells % cycle.phases, turns.beside, slips, counts.recency)
    observed = Observed(counts.values, counts.seen, counts.trust, before, counts.dispersion[:, 0])
    return form, turns.positions.new_tensor(bands), turns.blurs, timing, observed


def auto_cycle(
    counts: Counts, before: Tensor, turns: Turns, panel: Panel, *, backend: Backend = "auto"
) -> Tensor:
    """[series, time and phase] logarithms. before: [series, time], the effects found so far."""
    cycle, (series, steps), (sharing, priors, key) = turns.cycle, before.shape, panel
    levels = range(sharing.memberships.shape[1])
    keys = [(key, part) for part in (*levels, *cycle.bands)]
    learnt = all(one in priors for one in keys)
    if learnt and is_fused(backend, before.device) and _fused_auto_cycle.runs_on(before.device):
        effects = before.new_empty(series, steps + cycle.phases)
        known = torch.stack([torch.stack(priors[one]) for one in keys])
        _fused_auto_cycle(*packed(counts, before, turns), sharing, known, effects)
        return effects

    left, effects = counts.residuals(before, cycle.span), torch.zeros_like(before[:, :1])
    for level in levels:
        shared = sharing.effects[sharing.memberships[:, level]]
        effects = effects + loaded_effects(counts, left, shared, cycle, priors, (key, level))
        left = counts.around(left.level, (before + effects[:, :steps]).exp())
        left = left._replace(relative=high_passed(left.relative, left.weights, cycle.span))
    return effects + own_effects(counts, left, turns, priors, key)
