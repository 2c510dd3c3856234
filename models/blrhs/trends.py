"""Follow each factor of the last mode from cycle to cycle, with a mixture of dynamic models."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.blrhs.contraction import Contraction
from gputensor.models.blrhs.inference.sparse_pass import Unobserved
from gputensor.models.blrhs.structure import Graph
from gputensor.models.dglm.components import Level, Slope
from gputensor.models.dglm.models import NormalDLM
from gputensor.models.execution.process_group import ALONE, working_in
from gputensor.models.inputs.run_options import working_budget
from gputensor.models.tensors.readers import CountTensor

# The candidates: a discount, and the prior variance of the slope in units of the noise's.
_NO_SLOPE = 1e-9
_CANDIDATES = (
    *((discount, _NO_SLOPE) for discount in (0.02, 0.25, 0.5, 0.7, 0.85, 0.95, 1.0)),
    *((discount, 1.0) for discount in (0.5, 0.75, 0.9, 1.0)),
)
_DAMPING = 0.97
# The log odds against a slope, before any cycle is seen.
_SLOPE_PENALTY = 2.0
_OWN_SHARE = 0.5
# A falling factor keeps this share of its last level.
_LEAST_KEPT = 0.05
# The models see so many of the last cycles, and skip one with under this share of the usual cells.
_MOST_CYCLES, _LEAST_SEEN = 104, 0.5
# How far the rest of a cycle that is nearly over follows its beginning.
_BEGUN = 0.5


class Outlook(NamedTuple):
    """The factors of the fitted cycles and of those ahead, as [member, cycle, factor]."""

    past: Tensor  # each cycle given those before it
    future: Tensor  # likewise; but the rest of a cycle that has begun knows its beginning
    lasting: Tensor  # [ahead]: the share of an error that is left so many cycles later, from 1


def _follow(factors: Tensor, ahead: int) -> tuple[Tensor, Tensor]:
    """`past` and `lasting`. factors: as expected counts; NaN where a cycle says too little."""
    members, cycles, count = factors.shape
    rows = factors.mT.flatten(0, 1).double()
    # A factor that is seen late begins at its first value.
    begun = (~rows.isnan()).cumsum(1) > 0
    rows = rows.where(begun, rows.gather(1, begun.byte().argmax(1, keepdim=True)))
    # One more row shows how each candidate answers a single error.
    impulse = torch.zeros_like(rows[:1])
    impulse[:, -1] = 1
    every = torch.cat([rows / rows.nanmean(1, keepdim=True).clamp(min=1e-300), impulse])
    discounts, slopes = torch.tensor(_CANDIDATES).repeat_interleave(len(every), 0).T.tolist()
    model = NormalDLM(
        components=[Level(), Slope(variance=slopes, damping=_DAMPING)],
        discount=discounts,
        discount_missing=False,
        volatility_discount=1,
        prior_window=1,
    )
    y = torch.nn.functional.pad(every, (0, ahead), value=torch.nan).repeat(len(_CANDIDATES), 1)
    with working_in(ALONE):  # the series are short, so compiling the filter would not pay
        later = model.fit(y[:, :1], backend="torch").one_step(y[:, 1:]).mean
    means = torch.cat([y[:, :1], later], 1).unflatten(0, (len(_CANDIDATES), -1))

    errors = (means[:, :-1, 1:cycles] - every[:-1, 1:]).square()
    own = -(~errors.isnan()).sum(2) / 2 * (errors.nansum(2) + 1e-12).log()
    sizes = rows.nanmean(1) / rows.nanmean(1).sum()
    # A few cycles say little of one factor, so each also hears all the others.
    evidence = _OWN_SHARE * own + (own * sizes).sum(1, keepdim=True)
    evidence -= _SLOPE_PENALTY * (rows.new_tensor(_CANDIDATES)[:, 1:] > _NO_SLOPE)
    weights = evidence.softmax(0)
    predicted = (weights[..., None] * means[:, :-1]).sum(0) * rows.nanmean(1, keepdim=True)
    predicted = predicted.maximum(_LEAST_KEPT * predicted[:, cycles - 1 : cycles]).clamp(min=0)
    lasting = (weights @ sizes) @ means[:, -1, cycles:]
    return predicted.view(members, count, -1).mT, lasting


def _totals_and_seen_shares(
    graph: Graph, tables: list[Tensor], index: int, data: CountTensor
) -> tuple[Tensor, Tensor]:
    """What a factor of one adds to a cycle's total, and the share of that in observed cells."""
    tables, members = [table.to(data.options.dtype) for table in tables], len(tables[0])
    plan = Contraction(graph.table_axes, (), graph.sizes)
    budget, shape = working_budget(None, data.options.device), (members, data.shape[-1], -1)
    totals = plan.pullback(tables)(tables[0].new_ones(members))[index].double().reshape(shape)
    unseen = Unobserved(data, graph, members, budget)(tables)[index].double().reshape(shape)
    totals = totals[:, :1].clamp(min=1e-300)
    return totals, (1 - unseen / totals).clamp(min=0)


def predict_cycles(
    graph: Graph, tables: list[Tensor], index: int, data: CountTensor, ahead: int
) -> Outlook:
    """index: that of the last mode's table."""
    totals, seen = _totals_and_seen_shares(graph, tables, index, data)
    factors, first = tables[index].reshape(seen.shape), max(data.shape[-1] - _MOST_CYCLES, 0)
    seen /= seen[:, first:].amax(1, keepdim=True).clamp(min=1e-300)
    counts = (factors * totals).masked_fill(seen < _LEAST_SEEN, torch.nan)[:, first:]
    predicted, lasting = _follow(counts, ahead)
    past = torch.cat([factors[:, :first], predicted / totals], 1)
    future, last = past.clone(), data.shape[-1] - 1
    future[:, last] = past[:, last].lerp(factors[:, last], seen[:, last] * _BEGUN)
    return Outlook(past, future, lasting)
