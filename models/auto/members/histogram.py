"""A member of the form occurrence × size, whose sizes come from a histogram."""

from typing import NamedTuple

from torch import Tensor

from gputensor.kernels.auto.knots import interpolate
from gputensor.kernels.auto.scale import TINY
from gputensor.kernels.random.tallies import repeatable


class Histogram(NamedTuple):
    """With its chance the count is pack × round(scale × size), and otherwise it is zero.

    The size is uniform within a bin. A row of bins serves all the leads of an origin, or just one.
    """

    edges: Tensor  # [series, origin, lead or 1, edge]
    levels: Tensor  # likewise: the share of the sizes below each edge
    chance: Tensor  # [series, origin, lead]
    scale: Tensor
    pack: Tensor  # [series, 1, 1]

    @classmethod
    def of(
        cls, edges: Tensor, weights: Tensor, chance: Tensor, size: Tensor, pack: Tensor
    ) -> "Histogram":
        """weights: of the bins. size: the mean that the scale gives them, in packs."""
        passed = repeatable.cumsum(weights + TINY, -1)
        levels = passed.new_zeros(*passed.shape[:-1], edges.shape[-1])
        levels[..., 1:] = passed / passed[..., -1:]
        own = (levels.diff() * (edges[..., 1:] + edges[..., :-1])).sum(-1) / 2
        # An order of less than a pack is a pack less often.
        chance, scale = chance * size.clamp(max=1), size.clamp(min=1) / (own + TINY)
        return cls(edges.expand_as(levels), levels, chance, scale, pack)

    def _through(self, values: Tensor, xs: Tensor, ys: Tensor) -> Tensor:
        rows = values.reshape(*xs.shape[:-1], -1)
        return interpolate(rows, xs, ys).view(values.shape)

    def above(self, counts: Tensor) -> Tensor:
        sizes = ((counts / self.pack[..., None]).floor_() + 0.5) / self.scale[..., None]
        above = self.chance[..., None] * (1 - self._through(sizes, self.edges, self.levels))
        return above.masked_fill_(counts < 0, 1)

    def cdf(self, counts: Tensor) -> Tensor:
        return 1 - self.above(counts)

    def log_prob(self, counts: Tensor) -> Tensor:
        return (self.above(counts - 1) - self.above(counts)).clamp_(min=0).log_()

    def quantile(self, levels: Tensor) -> Tensor:
        within = 1 - (1 - levels) / (self.chance[..., None] + TINY)
        sizes = self._through(within, self.levels, self.edges) * self.scale[..., None]
        return sizes.round_().mul_(self.pack[..., None]).mul_(within > 0)

    def _moment(self, centre: Tensor, *, second: bool) -> Tensor:
        """E (count − centre), or E of its square, over the orders.

        Each bin's is worked out around its middle, which keeps the digits.
        """
        edges, pack = self.edges * self.scale[..., None], self.pack[..., None]
        middle = ((edges[..., 1:] + edges[..., :-1]) / 2).round_()
        low, high = edges[..., :-1] - middle, edges[..., 1:] - middle
        first, last, width = low.round(), high.round(), (high - low).clamp_(min=TINY)
        # The integrals of round(x), and of its square.
        mean = (last * (high - last / 2) - first * (low - first / 2)) / width
        each = pack * (middle + mean) - centre[..., None]
        if second:
            ends = (last, high), (first, low)
            upper, lower = (n * (n * x - (4 * n * n - 1) / 6) for n, x in ends)
            each = each.square() + pack.square() * ((upper - lower) / width - mean.square())
        return self.chance * (self.levels.diff() * each).sum(-1)

    def mean(self) -> Tensor:
        return self._moment(self.chance.new_zeros(()), second=False)

    def variance(self) -> Tensor:
        mean = self.mean()
        return self._moment(mean, second=True) + (1 - self.chance) * mean.square()
