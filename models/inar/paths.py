"""Run the model forward."""

from collections.abc import Iterator

import torch
from torch import Tensor

from gputensor.kernels.inar.gibbs.definition import Prior
from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies import repeatable


def urn_rates(prior: Prior, rates: Tensor, sizes: Tensor, steps: int, rng: Rng) -> Iterator[Tensor]:
    """Yield the rates [series, sample] of further steps, each given all those before it.

    rates, sizes: [series, sample, cluster], of the steps so far.
    """
    shape, rate, discount, concentration = (field[:, None] for field in prior[1:])
    cumulative = repeatable.cumsum((sizes - discount[..., None]).clamp(min=0), 2).contiguous()
    seen, old = sizes.sum(2), cumulative[..., -1]
    # A path's own steps weigh 1 − σ if they opened a cluster, and else 1. The first kind are
    # listed from the front, and the second from the back.
    own = rates.new_zeros(*seen.shape, steps)
    opened = torch.zeros_like(seen).long()
    last = steps - 1
    for step in range(steps):
        position, repeated = draws.uniform(old, rng) * (concentration + seen + step), step - opened
        among_opened = (position - old) / (1 - discount)
        among_repeated = position - old - opened * (1 - discount)
        is_new = (among_repeated > repeated) | (seen + step == 0)
        index = (steps - among_repeated.ceil()).where(among_repeated > 0, among_opened.ceil() - 1)
        cluster = torch.searchsorted(cumulative, position.minimum(old)[..., None])
        from_own = own.gather(2, index.long().clamp(0, last)[..., None])
        known = rates.gather(2, cluster).where((position <= old)[..., None], from_own)
        drawn = draws.gamma(shape.expand_as(old), rate, rng).where(is_new, known[..., 0])
        own.scatter_(2, opened.where(is_new, last - repeated)[..., None], drawn[..., None])
        opened = opened + is_new
        yield drawn


def fill_forward(
    recent: Tensor, y: Tensor, thinning: Tensor, rates: Iterator[Tensor], rng: Rng
) -> Tensor:
    """[series, sample, lag + time]: `recent` [series, sample, lag], and then y [series, time].

    Each missing count is drawn given those before it.
    """
    order = recent.shape[2]
    paths = torch.cat([recent, y[:, None].expand(-1, recent.shape[1], -1)], 2)
    for (step,) in y.isnan().any(0).nonzero().tolist():
        matured = draws.binomial(paths[..., step : step + order].flip(2), thinning, rng).sum(2)
        drawn, known = matured + draws.poisson(next(rates), rng), y[:, step, None]
        paths[..., order + step] = torch.where(known.isnan(), drawn, known)
    return paths


def with_dispersion(rates: Iterator[Tensor], sizes: Tensor | None, rng: Rng) -> Iterator[Tensor]:
    """Each step's rates [series, sample] times gamma noise, if there are sizes."""
    if sizes is None:
        return rates
    shapes = sizes.clamp(max=1e30)
    return (rate * draws.gamma(shapes, shapes, rng) for rate in rates)
