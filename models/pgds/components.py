"""Read a fit: its components in order of weight, and their counterparts in other chains."""

from typing import NamedTuple

import torch
from torch import Tensor


class Components(NamedTuple):
    """One chain's posterior means, with the heaviest component first on every component axis."""

    chain: int
    labels: Tensor  # [component]: its position on the component axes of `draws` and `means`
    weights: Tensor  # [component]: ν
    shares: Tensor  # [component]: its share of the fitted total
    loadings: Tensor  # [series, component]
    top_features: Tensor  # [component, top]: the series with the largest loadings, largest first
    time_courses: Tensor  # [time, component]: its expected total over all series
    transition: Tensor  # [component, source]


class Matching(NamedTuple):
    """For each component of one chain, heaviest first, its counterpart in every chain."""

    chain: int
    labels: Tensor  # [chain, component]: the counterpart's position in `draws` and `means`
    similarity: Tensor  # [chain, component]: the cosine of the two loadings; 1 is the same


def effective_rank(totals: Tensor) -> Tensor:
    """exp of the entropy of the components' shares of `totals` [..., component]."""
    totals = totals.clamp(min=torch.finfo(totals.dtype).tiny)
    return torch.special.entr(totals / totals.sum(-1, keepdim=True)).sum(-1).exp()


def pair_off(reference: Tensor, loadings: Tensor) -> tuple[Tensor, Tensor]:
    """Match one to one, the most similar pair first, so that unused components take what is left.

    reference: [series, component]. loadings: [chain, series, component].
    Returns the labels and similarities of `Matching`.
    """
    cosines = reference.T @ loadings / reference.norm(dim=0)[:, None]
    cosines /= loadings.norm(dim=1)[:, None]
    chains, rank, _ = cosines.shape
    every = torch.arange(chains, device=cosines.device)
    labels, similarity = every.new_empty(chains, rank), cosines.new_empty(chains, rank)
    for _ in range(rank):
        best, pair = cosines.flatten(1).max(1)
        own, other = pair // rank, pair % rank
        labels[every, own], similarity[every, own] = other, best
        cosines[every, own] = cosines[every, :, other] = -1
    return labels, similarity
