"""A count model's check that its one-step means add up to the counts that it has seen."""

import scipy
import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import logger

# Totals that differ by more than this factor get a warning, unless chance would do that this often.
_MOST_RATIO, _CHANCE = 1.25, 0.05
# Against a smaller total of counts, the means say more of the prior than of the fit.
_LEAST_TOTAL = 20


def tally(means: Tensor, y: Tensor) -> Tensor:
    """[series, 3]: the sums of the means, the counts and the squared errors. NaN is left out."""
    terms = means.masked_fill(y.isnan(), 0), y, (y - means).square()
    return torch.stack([term.nansum(1) for term in terms], 1)


def _worst(tallies: Tensor) -> tuple[int, float] | None:
    """The row whose totals are the most clearly apart, and their ratio, if any are too far."""
    means, counts, squares = tallies.unbind(1)
    ratio = means / counts
    # The errors give their own spread, so one spike cannot pass for a bias. It is at least Poisson.
    score = (means - counts).abs() / squares.maximum(means).sqrt()
    unlikely = score > -scipy.special.ndtri(_CHANCE / (2 * len(tallies)))
    off = unlikely & (ratio.maximum(1 / ratio) > _MOST_RATIO) & (counts >= _LEAST_TOTAL)
    if not off.any():
        return None
    row = int(score.where(off, 0).argmax())
    return row, float(ratio[row])


def warn_if_unbalanced(name: str, tallies: Tensor, series: Tensor) -> None:
    """Judge all the series together, and then each. series: [row], its own number."""
    tallies, among = tallies.cpu(), ""
    found = _worst(tallies.sum(0, keepdim=True))
    if not found and (found := _worst(tallies)):
        among = f" in series number {int(series[found[0]])}"
    if found:
        ratio = found[1]
        logger.warning(
            "%s forecasts too %s: its means add up to %.2f times the counts that it checked%s; "
            "use gt.Auto",
            name,
            "much" if ratio > 1 else "little",
            ratio,
            among,
        )
