"""The filter of Berry and West (2018), §4.3.2, in which a series weighs samples of the factors.

A model has one part or two, such as a DCMM's. Both see the same samples, with the same weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.dglm import types
from gputensor.kernels.dglm.filter.definition import dglm_filter
from gputensor.kernels.dglm.step.definition import same_block
from gputensor.kernels.dglm.types import Inputs, Predictive, Settings, State, Structure, take_rows
from gputensor.kernels.random.count_family.definition import log_pmf
from gputensor.kernels.runtime.backend import Backend, is_fused
from gputensor.kernels.runtime.operation import operation


class Member(NamedTuple):
    """One part. Its inputs name each series' source, but hold no factors."""

    structure: Structure
    settings: Settings
    state: State
    inputs: Inputs


class Weighed(NamedTuple):
    states: list[State]
    # [series, sample, time, part, field of Predictive]; no steps unless asked for
    predictives: Tensor
    priors: Tensor  # [series, time, part, mean or variance, state]; likewise


@operation(writes=["states", "predictives", "priors"])
def _fused_dglm_sampled(
    structures: tuple[Structure, Structure],
    settings: tuple[Settings, Settings],
    states: tuple[State, State],
    inputs: tuple[Inputs, Inputs],
    y: Tensor,
    samples: Tensor,
    predictives: Tensor,
    priors: Tensor,
) -> None:
    """With one part, the second state has no rows."""


def log_likelihood(family: int, predictive: Predictive, y: Tensor) -> Tensor:
    """ln p(y) of one part, or 0 if y is missing. It is precise enough to weigh by."""
    if family == types.BERNOULLI:
        alpha, beta = predictive.first, predictive.second
        logs = (alpha.where(y > 0, beta) / (alpha + beta)).log()
    else:
        logs = log_pmf(y.nan_to_num(), predictive.second, predictive.first)
    return logs.where(~y.isnan(), 0.0)


def _merge(member: Member, states: State, weights: Tensor) -> State:
    """The moments of a mixture of states, with the spread of their means (step 5).

    The states have evolved already, so the spread is discounted here as they were.
    """
    each = State(*(field.unflatten(0, weights.shape) for field in states))
    mean = (weights[:, None] @ each.mean)[:, 0]
    deviations = (each.mean - mean[:, None]) * weights.sqrt()[..., None]
    growth, together = member.settings.growth, same_block(member.structure, mean.shape[1])
    inflation = 1 + growth[:, :, None] * growth[:, None] * together
    within = (weights[..., None, None] * each.covariance).sum(1)
    covariance = within + deviations.mT @ deviations * inflation
    first = State(*(field[:, 0] for field in each))
    if member.structure.learns_dispersion:
        noise, information = ((weights * one).sum(1) for one in (each.noise_variance, each.dof))
        first = first._replace(noise_variance=noise, dof=information)
    return first._replace(mean=mean, covariance=(covariance + covariance.mT) / 2)


def dglm_sampled(
    members: Sequence[Member],
    y: Tensor,
    samples: Tensor,
    *,
    backend: Backend,
    keep_predictives: bool,
    keep_priors: bool,
) -> Weighed:
    """y: [series, time, part]. samples: [sample, source, time, factor]."""
    (series, steps, parts), count = y.shape, len(samples)
    widest, states = max(one.state.mean.shape[1] for one in members), [one.state for one in members]
    predicted = steps if keep_predictives else 0
    predictives = y.new_empty(series, count, predicted, parts, len(Predictive._fields))
    priors = y.new_zeros(series, steps if keep_priors else 0, parts, 2, widest)
    rows = torch.arange(series * count, device=y.device)
    if is_fused(backend, y.device) and _fused_dglm_sampled.runs_on(y.device):
        first, last = members[0], members[-1]
        own, results = rows[:series], (predictives, priors)
        pair = take_rows(first.state, own), take_rows(last.state, own[: series * (parts - 1)])
        structures, all_inputs = (first.structure, last.structure), (first.inputs, last.inputs)
        all_settings = first.settings, last.settings
        _fused_dglm_sampled(structures, all_settings, pair, all_inputs, y, samples, *results)
        return Weighed(list(pair[:parts]), predictives, priors)

    owners = rows // count
    for step in range(steps):
        now, logs, moved = slice(step, step + 1), y.new_zeros(len(rows), 1), []
        for part, (structure, settings, _, inputs) in enumerate(members):
            state, regressors = states[part], inputs.regressors[:, now]
            known = Inputs(
                inputs.design[now],
                regressors[owners] if len(regressors) > 1 else regressors,
                samples[:, :, now].flatten(0, 1),
                inputs.factor_covariance,
                rows % count * samples.shape[1] + inputs.factor_sources[owners],
            )
            value = y[owners, now, part]
            filtered = dglm_filter(
                structure,
                take_rows(settings, owners),
                take_rows(state, owners),
                known,
                value,
                backend="torch",
                keep_predictives=True,
            )
            logs += log_likelihood(structure.family, filtered.predictives, value)
            moved.append(filtered.state)
            if keep_predictives:
                fields = torch.cat(filtered.predictives, 1)
                predictives[:, :, step, part] = fields.view(series, count, -1)
            if keep_priors:
                moments = torch.stack([state.mean, state.covariance.diagonal(0, 1, 2)], 1)
                priors[:, step, part, :, : moments.shape[2]] = moments
        weights = logs.view(series, count).softmax(1)
        states = [_merge(*one, weights) for one in zip(members, moved, strict=True)]
    return Weighed(states, predictives, priors)
