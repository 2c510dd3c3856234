"""Random draws that hold at extreme parameters. The leading axis is the chain or series.

Gamma, beta and Dirichlet draws are made in log space: at shape 1e-5 a gamma draw is about
exp(−1e5), which no float holds.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gputensor.kernels.random.limits import MAX_COUNT, MIN_POSITIVE
from gputensor.kernels.random.rng import Key, Rng
from gputensor.kernels.runtime.operation import operation

# torch.poisson loses accuracy at large rates. From here on a skew-corrected normal takes over,
# whose cdf is off by about 1/rate.
_NORMAL_FROM = 2.0**24

UNIFORM, NORMAL, POISSON, BESSEL, BINOMIAL = range(5)


def _noise(sampler: Callable[..., Tensor], like: Tensor, rng: Rng) -> Tensor:
    return sampler(like.shape, dtype=like.dtype, device=like.device, generator=rng.generator)


@operation(writes=["out"])
def _fused_draw(law: int, first: Tensor, second: Tensor, key: Key, out: Tensor) -> None:
    """The tensors are [row, element]. Parameters that the law does not have are not read."""


@operation(writes=["values"], module="gputensor.kernels.random.gamma")
def _fused_log_gamma(values: Tensor, key: Key) -> None:
    """Replace shapes [row, element] by their draws."""


@operation(writes=["logs"], module="gputensor.kernels.random.gamma")
def _fused_softmax(logs: Tensor) -> None:
    """Over the middle axis of three. torch's would round differently on other threads."""


def _as_rows(values: Tensor) -> Tensor:
    return torch.atleast_1d(values).unsqueeze(-1).flatten(1)


def _draw(law: int, like: Tensor, rng: Rng, *parameters: Tensor) -> Tensor:
    out = _as_rows(like.new_empty(like.shape, dtype=torch.float64))
    given = [_as_rows(one).double() for one in parameters] or [out.new_empty(0, 0)]
    _fused_draw(law, given[0], given[-1], rng.next_key(), out)
    return out.view(like.shape).to(like.dtype)


def _log_gamma_(values: Tensor, rng: Rng) -> Tensor:
    _fused_log_gamma(_as_rows(values), rng.next_key())
    return values


def uniform(like: Tensor, rng: Rng) -> Tensor:
    """Uniform draws above 0 and up to 1, with the shape, type and device of `like`."""
    return (
        _draw(UNIFORM, like, rng) if rng.fuses(_fused_draw) else 1 - _noise(torch.rand, like, rng)
    )


def normal(like: Tensor, rng: Rng) -> Tensor:
    """Standard normal draws with the shape, type and device of `like`."""
    return _draw(NORMAL, like, rng) if rng.fuses(_fused_draw) else _noise(torch.randn, like, rng)


def log_gamma(shape: Tensor, rng: Rng) -> Tensor:
    """ln G for G ~ Gamma(shape, 1), as ln Gamma(shape + 1) + ln U / shape. Shape 0 gives −inf."""
    if rng.fuses(_fused_log_gamma):
        logs = shape.to(torch.float64, memory_format=torch.contiguous_format, copy=True)
        return _log_gamma_(logs, rng).to(shape.dtype)
    boosted = torch._standard_gamma(shape + 1, generator=rng.generator)
    return torch.where(shape == 0, -math.inf, boosted.log() + uniform(shape, rng).log() / shape)


def gamma(shape: Tensor, rate: Tensor | float, rng: Rng) -> Tensor:
    """Gamma draws, raised to MIN_POSITIVE where they are smaller, so that they can divide."""
    return (log_gamma(shape, rng).exp() / rate).clamp(min=MIN_POSITIVE)


def log_dirichlet(concentration: Tensor, rng: Rng) -> Tensor:
    """Logs of a Dirichlet draw over the last axis."""
    return log_gamma(concentration, rng).log_softmax(-1)


def dirichlet(concentration: Tensor, rng: Rng) -> Tensor:
    """A Dirichlet draw over the last axis."""
    return log_gamma(concentration, rng).softmax(-1)


def dirichlet_columns_(concentration: Tensor, rng: Rng) -> Tensor:
    """Dirichlet draws over the middle axis of three. It may overwrite its float64 argument."""
    if not (rng.fuses(_fused_log_gamma) and rng.fuses(_fused_softmax)):
        return log_gamma(concentration, rng).softmax(1)
    shares = _log_gamma_(concentration.contiguous(), rng)
    _fused_softmax(shares)
    return shares


def log_beta(a: Tensor, b: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
    """ln B and ln(1 − B) for B ~ Beta(a, b), each precise where B rounds to 0 or 1."""
    a, b = torch.broadcast_tensors(a, b)
    logit = log_gamma(a, rng) - log_gamma(b, rng)
    return torch.nn.functional.logsigmoid(logit), torch.nn.functional.logsigmoid(-logit)


def poisson(rate: Tensor, rng: Rng) -> Tensor:
    """Poisson draws, as whole numbers of the type of `rate`. Rates are capped at 2⁵³."""
    if rng.fuses(_fused_draw):
        return _draw(POISSON, rate, rng, rate)
    exact = rate.double().clamp(max=MAX_COUNT)
    small = torch.poisson(exact.nan_to_num().clamp(max=_NORMAL_FROM), generator=rng.generator)
    z = normal(exact, rng)
    large = (exact + (exact.sqrt() * z + (z * z - 1) / 6)).round()
    return torch.where(exact < _NORMAL_FROM, small, large).to(rate.dtype)


def binomial(trials: Tensor, chance: Tensor, rng: Rng) -> Tensor:
    """Binomial draws. The two arguments are of one shape."""
    if rng.fuses(_fused_draw):
        return _draw(BINOMIAL, trials, rng, trials, chance)
    return torch.binomial(trials, chance, generator=rng.generator)


def positive_poisson(rate: Tensor, rng: Rng) -> Tensor:
    """Poisson draws given that they are at least 1: a first arrival, and those after it."""
    first_arrival = -torch.log1p((1 - uniform(rate, rng)) * torch.expm1(-rate))
    return 1 + poisson((rate - first_arrival).clamp(min=0), rng)


def bessel(root: Tensor, rng: Rng) -> Tensor:
    """Draws of n ≥ 1 with P(n) ∝ root²ⁿ / (n! (n − 1)!).

    That is a product of two Poisson pmfs, at n − 1 and at n: one proposes, and the other accepts.
    """
    if rng.fuses(_fused_draw):
        return _draw(BESSEL, root, rng, root)
    mode = root.floor().clamp(min=1)
    counts = torch.where(root <= MAX_COUNT, 0.0, math.nan).to(root.dtype)
    while (waiting := counts == 0).any():  # a host read
        proposal = 1 + poisson(root, rng)
        log_ratio = (
            torch.xlogy(proposal - mode, root) - (proposal + 1).lgamma() + (mode + 1).lgamma()
        )
        counts = torch.where(waiting & (uniform(root, rng).log() <= log_ratio), proposal, counts)
    return counts


def negative_binomial(shape: Tensor, log_mean: Tensor, rng: Rng) -> Tensor:
    """Poisson draws whose rate is gamma with this shape and mean."""
    shape, log_mean = torch.broadcast_tensors(shape, log_mean)
    return poisson((log_gamma(shape, rng) - shape.log() + log_mean).exp(), rng)


def student_t(dof: Tensor, rng: Rng) -> Tensor:
    return normal(dof, rng) * (dof / 2 / log_gamma(dof / 2, rng).exp()).sqrt()


def index_below(count: Tensor, rng: Rng) -> Tensor:
    """Whole numbers from 0 to count − 1, all equally likely; 0 where count is 0."""
    return ((1 - uniform(count.double(), rng)) * count).long()


def categoricals(weights: Tensor, count: int, rng: Rng) -> Tensor:
    """[..., count]: indices into the last axis, drawn in proportion to its weights."""
    cumulative = weights.cumsum(-1).contiguous()
    total = cumulative[..., -1:].expand(*weights.shape[:-1], count)
    return torch.searchsorted(cumulative, (uniform(total, rng) * total).contiguous())


def categorical(weights: Tensor, rng: Rng) -> Tensor:
    return categoricals(weights, 1, rng)[..., 0]
