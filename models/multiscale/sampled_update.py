"""The update of §4.3.2, in which a series weighs samples of the factors."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from gputensor.kernels.backend import Backend
from gputensor.kernels.dglm_filter import Filtered
from gputensor.kernels.dglm_types import Law, Posterior, State
from gputensor.models.dglm.part import Factors, Part
from gputensor.models.multiscale.family import Family, Stretch, columns_of, log_likelihood

# The samples at one step of a stretch: [source, sample, factor].
Sampling = Callable[[int], Tensor]


def _merge(part: Part, states: State, weights: Tensor) -> State:
    """The moments of a mixture of states, with the spread of their means (step 5).

    The states have evolved already, so the spread is discounted here as they were.
    """
    each = State(*(field.unflatten(0, weights.shape) for field in states))
    mean = (weights[:, None] @ each.mean)[:, 0]
    deviations = (each.mean - mean[:, None]) * weights.sqrt()[..., None]
    growth, blocks = part.settings.growth, part.structure.blocks
    block = (torch.arange(mean.shape[1], device=mean.device)[:, None] >= blocks).sum(1)
    inflation = 1 + growth[:, :, None] * growth[:, None] * (block[:, None] == block)
    covariance = (weights[..., None, None] * each.covariance).sum(
        1
    ) + deviations.mT @ deviations * inflation
    first = State(*(field[:, 0] for field in each))
    return first._replace(mean=mean, covariance=(covariance + covariance.mT) / 2)


def filter_sampled(
    family: Family, stretch: Stretch, series: Tensor, sampling: Sampling, backend: Backend
) -> dict[str, Filtered]:
    """As `Family.filter` with priors kept, for one candidate. The laws have a row a sample."""
    assert stretch.factors is not None
    parts, sources = dict(family.parts), stretch.factors.sources[series]
    y, columns = stretch.y[series], columns_of(stretch.columns, series)
    laws: dict[str, list[Law]] = {name: [] for name in parts}
    priors: dict[str, list[Posterior]] = {name: [] for name in parts}
    for time in range(y.shape[1]):
        drawn, now = sampling(time), slice(time, time + 1)
        samples = drawn.shape[1]
        rows = torch.arange(len(y) * samples, device=y.device)
        owners = rows // samples
        copies = Family({name: part.take(owners) for name, part in parts.items()}, 1)
        factors = Factors.known(
            drawn.flatten(0, 1)[:, None], sources[owners] * samples + rows % samples
        )
        known = {name: one[:, now] for name, one in columns.items()}
        step = Stretch(
            stretch.first_step + time, y[owners, now], columns_of(known, owners), factors
        )
        filtered = copies.filter(step, rows, backend)
        logs = log_likelihood({name: one.laws for name, one in filtered.items()}, step.y)
        weights = logs.view(len(y), samples).softmax(1)
        for name, part in parts.items():
            laws[name].append(filtered[name].laws)
            priors[name].append(
                Posterior(part.state.mean, part.state.covariance, part.state.centre)
            )
            parts[name] = replace(part, state=_merge(part, filtered[name].state, weights))
    return {
        name: Filtered(
            part.state,
            Law(*(torch.cat(fields, 1) for fields in zip(*laws[name], strict=True))),
            Posterior(*(torch.stack(fields, 1) for fields in zip(*priors[name], strict=True))),
        )
        for name, part in parts.items()
    }
