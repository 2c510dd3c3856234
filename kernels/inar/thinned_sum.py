"""The exact pmf of a sum of binomial counts and one Poisson or negative binomial count.

All the distributions are tilted by exp(θ × count), with the θ that makes the value their expected
sum. The terms that matter then lie within a few deviations of the binomials' tilted mean, where a
Fourier transform gives their convolution to full precision, however far in the tail the value is.
"""

import math

import torch
from torch import Tensor

from gputensor.kernels.random.count_family.definition import log_pmf
from gputensor.kernels.random.special.definition import softplus

_MAX_TILT, _BISECTIONS = 512.0, 32


def window(value: Tensor, trials: Tensor) -> int:
    """The number of terms that is enough for all of these. trials: [..., lag]."""
    variance = (trials.sum(-1) / 4).minimum(value + 1).max()
    return 2 * math.ceil(8 * math.sqrt(variance) + 12)


def _tilt(value: Tensor, trials: Tensor, logits: Tensor, mean: Tensor, size: Tensor) -> Tensor:
    tilt, step = torch.full_like(value, -_MAX_TILT), _MAX_TILT
    for _ in range(_BISECTIONS):
        tried = tilt + step
        other = mean * tried.exp() / (1 - mean / size * tried.expm1()).clamp(min=0)
        expected = (trials * (logits + tried[:, None]).sigmoid()).sum(1) + other
        tilt, step = tried.where(expected <= value.clamp(min=0.25), tilt), step / 2
    return tilt[:, None]


def thinned_total(trials: Tensor, chances: Tensor, terms: int) -> tuple[Tensor, Tensor]:
    """So many values around the binomials' mean, and their probabilities: [element, term]."""
    start = ((trials * chances).sum(1, keepdim=True).round() - terms // 2).clamp(min=0)
    positions = torch.arange(terms, dtype=trials.dtype, device=trials.device)
    angles = positions[: terms // 2 + 1] * (2 * math.pi / terms)
    n, p, versine = trials[..., None], chances[..., None], 2 * (angles / 2).sin().square()
    modulus = torch.special.xlog1py(n / 2, (-2 * p * (1 - p) * versine).clamp(min=-1)).sum(1)
    phase = start * angles - (n * torch.atan2(p * angles.sin(), 1 - p * versine)).sum(1)
    return start + positions, torch.fft.irfft(torch.polar(modulus.exp(), phase), terms).clamp(min=0)


def thinned_sum_log_pmf(
    value: Tensor, trials: Tensor, chances: Tensor, mean: Tensor, size: Tensor
) -> Tensor:
    """trials, chances: [element, lag]. The others: [element]; size is infinite for Poisson."""
    logits, terms = chances.logit(), window(value, trials)
    tilt = _tilt(value, trials, logits, mean, size)
    matured, convolved = thinned_total(trials, (logits + tilt).sigmoid(), terms)
    untilt = (trials * (softplus(logits + tilt) - softplus(logits))).sum(1, True) - tilt * matured
    rest = value[:, None] - matured
    logs = convolved.log() + untilt + log_pmf(rest, mean.log()[:, None], size[:, None])
    return logs.where((rest >= 0) & (matured <= trials.sum(1, True)), -math.inf).logsumexp(1)
