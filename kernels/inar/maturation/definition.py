"""The distribution of m ~ Binomial(n, α), given that m and a Poisson(λ) count sum to s.

Its weights are θᵐ / (m! (n − m)! (s − m)!), with the odds θ = α / ((1 − α) λ). They are
log-concave, so neither a draw nor their sum costs more at large counts.
"""

import math

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng

# Summing only so many weights in each standard deviation is off by under 10⁻¹³.
POINTS_PER_DEVIATION = 2
_POINTS = 40  # on each side of the mode
# All fail with a chance under 10⁻¹², and then the mode is taken.
_ATTEMPTS = 24
WIDTH = 2 * _POINTS + 1


def _log_weight(m: Tensor, n: Tensor, s: Tensor, odds: Tensor) -> Tensor:
    held = m.clamp(min=0).minimum(n.minimum(s))
    factorials = (held + 1).lgamma_().add_((n + 1 - held).lgamma_()).add_((s + 1 - held).lgamma_())
    return (held * odds.log() - factorials).masked_fill_(held != m, -math.inf)


def _mode_and_deviation(n: Tensor, s: Tensor, odds: Tensor) -> tuple[Tensor, Tensor]:
    """The weights rise until θ(n − m)(s − m) = m + 1."""
    root = ((odds * (n - s)).square() + 2 * odds * (n + s + 2) + 1).sqrt()
    turn = 2 * (odds * n * s - 1) / (odds * (n + s) + 1 + root)
    mode = turn.ceil().clamp(min=0).minimum(n.minimum(s))
    return mode, (1 / (mode + 1) + 1 / (n - mode + 1) + 1 / (s - mode + 1)).rsqrt()


def log_likelihood(n: Tensor, s: Tensor, thinning: Tensor, rate: Tensor) -> Tensor:
    """ln P(the two counts sum to s) + ln s!."""
    distribution = n[..., None], s[..., None], (thinning / ((1 - thinning) * rate))[..., None]
    mode, deviation = _mode_and_deviation(*distribution)
    stride = (deviation / POINTS_PER_DEVIATION).floor().clamp(min=1)
    points = mode + stride * torch.arange(-_POINTS, _POINTS + 1, device=n.device)
    total = (_log_weight(points, *distribution) + stride.log()).logsumexp(-1)
    total += (n + 1).lgamma() + (s + 1).lgamma()
    return total + n * (-thinning).log1p() + s * rate.log() - rate


def sample_maturation(n: Tensor, s: Tensor, thinning: Tensor, rate: Tensor, rng: Rng) -> Tensor:
    """By rejection, from an envelope that is flat near the mode and geometric on either side."""
    odds = thinning / ((1 - thinning) * rate)
    distribution = n, s, odds = n[..., None], s[..., None], odds[..., None]
    mode, deviation = _mode_and_deviation(*distribution)
    reach, peak = deviation.round().clamp(min=1), _log_weight(mode, *distribution)
    left, right = (mode - reach).clamp(min=-1), (mode + reach).minimum(n.minimum(s) + 1)
    # The pieces: the left tail, the right one, and the flat part between them.
    edges, none = torch.cat([left, right, left + 1], -1), torch.zeros_like(mode)
    heights = torch.cat([_log_weight(edges[..., :2], *distribution) - peak, none], -1)
    falling = left / (odds * (n - left + 1) * (s - left + 1))
    ratios = torch.cat([falling, odds * (n - right) * (s - right) / (right + 1), none], -1)
    ratios = ratios.where(heights > -math.inf, 0.0)
    masses = torch.cat([(heights.exp() / (1 - ratios))[..., :2], right - left - 1], -1)
    piece = draws.categoricals(masses, _ATTEMPTS, rng)
    edge, height, ratio = (one.gather(-1, piece) for one in (edges, heights, ratios))
    u, v = draws.uniform(edge, rng), draws.uniform(edge, rng)
    steps = (u.log() / ratio.log()).floor()
    inside = ((1 - u) * (right - left - 1)).floor()
    proposal = edge + torch.where(piece == 2, inside, steps * (2 * piece - 1))
    envelope = peak + height + torch.xlogy(steps, ratio)
    accepted = v.log() <= _log_weight(proposal, *distribution) - envelope
    first = accepted.byte().argmax(-1, keepdim=True)
    return proposal.where(accepted, mode).gather(-1, first)[..., 0]
