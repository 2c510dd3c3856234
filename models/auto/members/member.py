"""What the pool asks of a member."""

from typing import Protocol

from torch import Tensor


class Member(Protocol):
    """A count's distribution for each cell [series, origin, lead], as a named tuple of tensors.

    Counts and levels have one more axis after the cells'. The weights need only `cdf` and
    `quantile`. Paths need the quantile function as a `Line` or a `Histogram`, and a `Line` can be
    fitted to any model's samples.
    """

    def cdf(self, counts: Tensor) -> Tensor: ...

    def above(self, counts: Tensor) -> Tensor:
        """1 − cdf, with its digits in the upper tail."""

    def log_prob(self, counts: Tensor) -> Tensor: ...

    def quantile(self, levels: Tensor) -> Tensor: ...

    def mean(self) -> Tensor: ...

    def variance(self) -> Tensor: ...
