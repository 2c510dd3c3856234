"""Retrospective moments of the states (West and Harrison 1997, §4.7), and the gaps' distributions.

The filter is run again for each step's prior and posterior, and a pass from the last step to the
first adds what the later counts say.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.dglm.conjugate.definition import match_beta, match_gamma
from gputensor.kernels.dglm.step.definition import MIN_VARIANCE
from gputensor.kernels.dglm.types import BERNOULLI, NORMAL, Posterior, Predictive
from gputensor.kernels.runtime.backend import Backend
from gputensor.models.dglm import mixture
from gputensor.models.dglm.part import Part, Stretch
from gputensor.models.dglm.past import Past
from gputensor.models.execution.chunks import row_chunks

# Added to the priors' correlation matrices, since a state may be known exactly.
_JITTER = 1e-12


class Record(NamedTuple):
    """One part's filter over some series. Covariances are in units of the observation variance."""

    priors: Posterior
    posteriors: Posterior
    predictives: Predictive
    noise: Tensor  # [series, time]: the observation variance after each step, or 1
    dof: Tensor  # likewise: its degrees of freedom
    started: Tensor  # likewise: whether there has been an observation


def _forewarned(part: Part, stretch: Stretch, backend: Backend) -> Part:
    """With an automatic prior that is centred on what the filter will come to know.

    Seasons take some cycles to learn, and the pass backward would take that for a real change.
    """
    last = part.filter(stretch, backend).state
    mean, seasons = part.state.mean.clone(), slice(part.layout.first_wave, None)
    mean[:, seasons] = last.mean[:, seasons]
    state = part.state._replace(mean=mean)
    if part.structure.family == BERNOULLI:  # the others' levels are placed by their first counts
        mean[:, 0] = last.mean[:, 0]
    if part.structure.learns_dispersion:
        state = state._replace(noise_variance=last.noise_variance)
    return replace(part, state=state)


def _record(past: Past, name: str, rows: slice, backend: Backend) -> Record:
    stretches = []
    for steps, parts in past.stretches():
        batch, part = past.batch.take(rows).during(steps), parts[name].take(rows)
        stretch = Stretch(steps.start, batch).with_counts(mixture.split(parts, batch.y)[name])
        if part.structure.automatic and len(past.priors) == 1:
            part = _forewarned(part, stretch, backend)
        before = part.filter(stretch, backend, keep_posteriors=True, before=True).posteriors
        after = part.filter(stretch, backend, keep_posteriors=True, keep_predictives=True)
        stretches.append((stretch.batch.y, *before, *after.posteriors, *after.predictives))
    y, *fields = (torch.cat(pieces, 1) for pieces in zip(*stretches, strict=True))
    started, ones = (~y.isnan()).cumsum(1) > 0, torch.ones_like(y)
    priors, posteriors = Posterior(*fields[:3]), Posterior(*fields[3:6])
    predictives = Predictive(*fields[6:])
    if part.structure.family != NORMAL:
        return Record(priors, posteriors, predictives, ones, ones, started)
    last_noise = after.state.noise_variance[:, None]
    noise = torch.cat([predictives.second - predictives.variance, last_noise], 1)
    dof = torch.cat([predictives.first[:, 1:], after.state.dof[:, None]], 1)
    priors.covariance.div_(noise[:, :-1, None, None])
    posteriors.covariance.div_(noise[:, 1:, None, None])
    return Record(priors, posteriors, predictives, noise[:, 1:], dof, started)


def _evolution(part: Part, rows: slice, now: Posterior, ahead: Posterior) -> Tensor:
    """G [series, time, state, state], from each posterior to the next prior."""
    matrix = torch.ones_like(now.mean).diag_embed()
    matrix[..., 0, part.layout.regressor_states] = ahead.centre - now.centre
    if part.structure.has_slope:
        # The state stands still in the prior window, and the level does at its ceiling.
        evolved = (ahead.covariance != now.covariance).flatten(2).any(2)
        slope = now.mean[..., 1]
        rise = ahead.mean[..., 0] - (matrix[..., 0, :] * now.mean).sum(-1)
        matrix[..., 0, 1] = evolved & ((rise - slope).abs() <= rise.abs())
        matrix[..., 1, 1] = part.settings.damping[rows, None].where(evolved, 1.0)
    return matrix


def _without_noise(part: Part, record: Record) -> Tensor:
    """[series, time]: the steps after which the next prior follows from no evolution.

    Those come before the first observation, or before a regressor's range rescales its coefficient.
    """
    centre, where = record.priors.centre, part.layout.regressor_states
    first = centre.take_along_dim(record.started.byte().argmax(1)[:, None, None], 1)
    centre = centre.where(record.started[..., None], first)
    span = centre.cummax(1).values - centre.cummin(1).values
    now = record.posteriors.covariance.diagonal(0, 2, 3)[..., where]
    ahead = record.priors.covariance.diagonal(0, 2, 3)[..., where]
    changed = (span[:, :-1] == 0) | (ahead[:, 1:] < now[:, :-1])
    return (changed & (span.diff(dim=1) > 0)).any(2) | ~record.started[:, :-1]


def _smooth(part: Part, rows: slice, record: Record) -> Posterior:
    now = Posterior(*(field[:, :-1] for field in record.posteriors))
    ahead = Posterior(*(field[:, 1:] for field in record.priors))
    evolution = _evolution(part, rows, now, ahead)
    still = _without_noise(part, record)
    moved = (evolution @ now.mean[..., None])[..., 0], evolution @ now.covariance @ evolution.mT
    means = moved[0].where(still[..., None], ahead.mean)
    covariances = moved[1].where(still[..., None, None], ahead.covariance)
    scale = covariances.diagonal(0, 2, 3).clamp(min=1e-300).rsqrt()[..., None]
    correlations = scale * covariances * scale.mT
    correlations.diagonal(0, 2, 3).add_(_JITTER)
    gains = (scale * torch.linalg.solve(correlations, scale * evolution @ now.covariance)).mT
    gains[still] = torch.linalg.inv(evolution[still])

    mean, covariance = record.posteriors.mean.clone(), record.posteriors.covariance.clone()
    for step in reversed(range(gains.shape[1])):
        gain = gains[:, step]
        mean[:, step] += (gain @ (mean[:, step + 1] - means[:, step])[..., None])[..., 0]
        covariance[:, step] += gain @ (covariance[:, step + 1] - covariances[:, step]) @ gain.mT
    return Posterior(mean, covariance, record.posteriors.centre)


def _smooth_noise(part: Part, rows: slice, record: Record) -> tuple[Tensor, Tensor]:
    """The observation variance and its degrees of freedom, as in their §10.8."""
    if part.structure.family != NORMAL:
        return record.noise, record.dof
    # The first estimates rest on few errors or none, so the start takes the next ones' instead.
    early = (record.dof.cummax(1).values <= record.dof[:, :1])[..., None]
    both = torch.stack([1 / record.noise, record.dof], 2)
    discount = part.settings.volatility_discount[rows, None, None].where(~early, 1.0)
    for step in reversed(range(both.shape[1] - 1)):
        both[:, step] = both[:, step].lerp(both[:, step + 1], discount[:, step])
    return 1 / both[..., 0], both[..., 1]


def _chunks(past: Past) -> Iterator[slice]:
    square = max(part.layout.states for part in past.priors[0].values()) ** 2
    yield from row_chunks(len(past.y), 2 * past.y.shape[1] * square, past.y.device)


def smoothed_components(past: Past, name: str, backend: Backend) -> Tensor:
    """[series, time, term, 2]: each term's mean and variance."""
    part, found = past.priors[0][name], []
    for rows in _chunks(past):
        record = _record(past, name, rows, backend)
        states = _smooth(part, rows, record)
        states.covariance.mul_(_smooth_noise(part, rows, record)[0][..., None, None])
        found.append(part.read_components(states, 0))
    return torch.cat(found)


def _gap_distributions(past: Past, name: str, rows: slice, backend: Backend) -> Predictive:
    """[gap]"""
    part, gaps = past.priors[0][name], past.y[rows].isnan()
    record, layout = _record(past, name, rows, backend), part.layout
    states = _smooth(part, rows, record)
    design = layout.design(0, gaps.shape[1], gaps.device).repeat(len(gaps), 1, 1)
    if not part.structure.automatic and layout.regressors:
        inputs = part.inputs(Stretch(0, past.batch.take(rows)))
        design[..., layout.regressor_states] = inputs.regressors.nan_to_num()
    design = design[gaps]

    def variance_of(moments: Posterior) -> Tensor:
        return torch.einsum("gi,gij,gj->g", design, moments.covariance[gaps], design)

    mean, variance = (design * states.mean[gaps]).sum(1), variance_of(states)
    if part.structure.family == NORMAL:
        noise, dof = (one[gaps] for one in _smooth_noise(part, rows, record))
        return Predictive(mean, variance * noise, dof, (variance + 1) * noise)
    if part.structure.family == BERNOULLI:
        return Predictive(mean, variance, *match_beta(mean, variance.clamp(min=MIN_VARIANCE)))
    # A long gap inflates the filter's own variance, so the random effect is the smoothed one's.
    ratio = part.settings.random_effect[rows, None].expand_as(gaps)[gaps]
    added = record.predictives.variance[gaps] - variance_of(record.priors) / ratio
    variance = (variance / ratio + added.clamp(min=0)).clamp(min=MIN_VARIANCE)
    return Predictive(mean, variance, *match_gamma(mean, variance))


def smoothed_gaps(past: Past, levels: Sequence[float], backend: Backend) -> Tensor:
    """[level, gap] quantiles of the missing cells; or with no level [1, gap] means."""
    found = [past.y.new_empty(max(len(levels), 1), 0)]
    for rows in _chunks(past):
        if past.y[rows].isnan().any():
            gaps = {name: _gap_distributions(past, name, rows, backend) for name in past.priors[0]}
            predictive = mixture.join(gaps)
            found.append(predictive.quantile(levels) if levels else predictive.mean[None])
    return torch.cat(found, 1)
