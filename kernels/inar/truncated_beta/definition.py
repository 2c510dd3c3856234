"""Beta(a, b) draws below a bound, for b ≥ 1, exact however little of the distribution lies there.

The density of w = ln x is log-concave. The envelope is flat between the points at which the
density has fallen by a factor e, and beyond them follows the line from the mode through each.
At least 46% of its proposals are accepted.
"""

import math

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng

# Those two points are found by bisection on the log of their distance from the mode.
LOG_REACH = (-40.0, 30.0)
BISECTIONS = 12
# All fail with a chance under 10⁻¹⁶, and then the mode is taken.
_ATTEMPTS = 60


def truncated_beta(a: Tensor, b: Tensor, bound: Tensor, rng: Rng) -> Tensor:
    """The torch definition; a fused sweep calls the scalar function. Arguments are of one shape."""
    a, b, top = a[..., None], b[..., None], bound.log()[..., None]
    mode = (-((b - 1) / a).log1p()).minimum(top)

    def drop(offset: Tensor) -> Tensor:
        rest = torch.xlogy(b - 1, -mode.expm1()) - torch.xlogy(b - 1, -(mode + offset).expm1())
        return (rest - a * offset).where(mode + offset <= top, math.inf)

    side = torch.arange(-1, 2, 2, dtype=a.dtype, device=a.device)
    near, far = (torch.full_like(mode * side, end) for end in LOG_REACH)
    for _ in range(BISECTIONS):
        middle = (near + far) / 2
        beyond = drop(side * middle.exp()) >= 1
        near, far = near.where(beyond, middle), middle.where(beyond, far)
    reach = far.exp()
    depth = drop(side * reach)
    # The pieces: flat on the left and on the right, then the two tails.
    masses = torch.cat([reach, reach * (-depth).exp() / depth], -1)
    piece = draws.categoricals(masses, _ATTEMPTS, rng)
    reach, depth, u = reach.gather(-1, piece % 2), depth.gather(-1, piece % 2), piece.double()
    u, v = draws.uniform(u, rng), draws.uniform(u, rng)
    offset = side[piece % 2] * reach * torch.where(piece < 2, u, 1 - u.log() / depth)
    accepted = v.log() <= torch.where(piece < 2, 0.0, depth - u.log()) - drop(offset)
    first = accepted.byte().argmax(-1, keepdim=True)
    return (mode + offset.where(accepted, 0.0).gather(-1, first)).exp()[..., 0]
