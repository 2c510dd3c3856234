"""Multinomial draws with a different total in each row."""

import torch
from torch import Tensor

from gputensor.kernels.random.rng import Rng


def split_counts(counts: Tensor, weights: Tensor, rng: Rng) -> Tensor:
    """Share counts [...] out in proportion to weights [..., category].

    Conditional binomials halve the categories again and again, so the cost does not depend on the
    counts.
    """
    categories = weights.shape[-1]
    padding = (1 << (categories - 1).bit_length()) - categories
    levels = [torch.nn.functional.pad(weights, (0, padding))]
    while levels[-1].shape[-1] > 1:
        levels.append(levels[-1][..., ::2] + levels[-1][..., 1::2])
    # torch.binomial never returns from a NaN.
    shares = counts.nan_to_num()[..., None].expand(levels[-1].shape)
    for whole, halves in zip(levels[:0:-1], levels[-2::-1], strict=True):
        chance = torch.where(whole > 0, halves[..., ::2] / whole, 1.0).nan_to_num()
        left = torch.binomial(shares, chance, generator=rng.generator)
        shares = torch.stack([left, shares - left], -1).flatten(-2)
    return shares[..., :categories]
