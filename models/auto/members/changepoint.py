"""Whether a series' mean has changed within the counts that are resampled, and to what.

There was no change, or one at one of a few ages; and the same holds of the counts since that. Each
has its posterior chance, from the normal approximation to their mean.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.auto.cycle.smoothing import window_sums
from gputensor.kernels.auto.scale import TINY
from gputensor.kernels.runtime.constants import constant
from gputensor.models.auto.members.past import Past

# As shares of the memory. The youngest is a little under a horizon.
_AGES = tuple(1.6**-power for power in range(1, 7))
# The prior odds of any change, and its deviation as a share of the larger mean.
_ODDS, _SIZE = 0.3, 0.5


class Change(NamedTuple):
    """Each is [series, origin, 1]."""

    chance: Tensor
    ratio: Tensor  # the expected present mean, over that of the whole memory


def _noise(past: Past, counts_and_factors: Tensor) -> Tensor:
    """A step's long-run variance, from the differences of blocks, which a change hardly raises."""
    block = past.window.clock.horizon // 4
    sums = window_sums(pad(counts_and_factors, (2 * block - 1, 0)), block)
    (y, now), (y_before, before) = sums[..., block:], sums[..., :-block]
    squares = (y * before - y_before * now).square() / (now * before * (now + before) + TINY)
    return past.sums(squares) / (past.sums((before > 0).double()) + TINY)


def find_change(past: Past, factors: Tensor) -> Change:
    both = torch.stack([past.y, factors[:, : past.y.shape[1]]]).masked_fill_(past.y.isnan(), 0)
    spans = [round(share * past.window.clock.memory) for share in (1, *_AGES)]
    totals, sizes = (past.sums(one, *spans) + TINY for one in both)
    means, noise = totals / sizes, _noise(past, both)
    odds = constant((1.0, *(_ODDS * one / sum(_AGES) for one in _AGES)), means).log()
    present = means.clone()
    # The counts since a change may hold a later one, so the youngest are settled first.
    for age in reversed(range(len(_AGES))):
        whole, recent, size = means[..., age, None], means[..., age:], sizes[..., age:]
        older = 1 - size / size[..., :1]
        # The variances of each mean's distance from that of the whole: by chance, and by a change.
        scatter = (noise / means[..., :1]).clamp(min=1) * (whole + recent) / 2 * older / size + TINY
        signal = (_SIZE * whole.maximum(recent) * older).square()
        kept = signal / (signal + scatter)
        logs = ((recent - whole).square() / scatter * kept - (signal / scatter).log1p()) / 2
        logs[..., 1:] += odds[age + 1 :]
        chances = logs.softmax(-1) * kept
        present[..., age] += (chances * (present[..., age:] - whole)).sum(-1)
    return Change(chances.sum(-1, True), present[..., :1] / means[..., :1])
