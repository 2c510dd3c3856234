"""Find the seasons of a fit that was given none, from the steps' totals."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.random.tallies.definition import add_up
from gputensor.models.pgds.data import Data

_LONGEST_PERIOD, _LEAST_TURNS = 60, 4
# Neighbouring errors are correlated, so a phase costs twice what it does in the BIC. The
# margin keeps chance from giving a short series a short period.
_PENALTY, _MARGIN = 2.0, 25.0


def _around_the_level(values: Tensor, periods: Tensor) -> Tensor:
    """[period, time]: the values less their mean over the period around. NaN near the ends."""
    starts = torch.arange(len(values)) - periods[:, None] // 2
    stops = starts + periods[:, None]
    running = pad(torch.stack([values.nan_to_num(), ~values.isnan()]).cumsum(1), (1, 0))
    sums, sizes = running[:, stops.clamp(max=len(values))] - running[:, starts.clamp(min=0)]
    return (values - sums / sizes).masked_fill((starts < 0) | (stops > len(values)), torch.nan)


def _best_period(totals: Tensor) -> int | None:
    """The period whose phases best explain √totals around their level. NaN is missing."""
    longest = min(int((~totals.isnan()).sum()) // _LEAST_TURNS, _LONGEST_PERIOD)
    if longest < 2:
        return None
    periods = torch.arange(2, longest + 1)
    errors = _around_the_level(totals.sqrt(), periods)
    known, errors = ~errors.isnan(), (errors - errors.nanmean(1, keepdim=True)).nan_to_num()
    phases, counts = torch.arange(len(totals)) % periods[:, None], known.sum(1)
    sums, sizes = (add_up(phases, one, longest) for one in (errors, known))
    # What is only rounding explains nothing.
    whole = errors.square().sum(1) + 1e-12 * totals.nansum() + 1e-300
    left = 1 - (sums.square() / sizes.clamp(min=1)).sum(1) / whole
    gains = -counts * left.clamp(min=1e-9).log() - _PENALTY * (periods - 1) * counts.log1p()
    return int(periods[gains.argmax()]) if gains.max() > _MARGIN else None


def find_seasons(data: Data) -> tuple[int, ...]:
    """None, one period, or one inside another: (24, 7) for the hours of a week."""
    totals = add_up(data.cells.step, data.values[0], data.shape[1])
    # A step with gaps of its own would look low.
    gaps = data.missing.step.bincount(minlength=data.shape[1])
    known = (data.shape[0] - gaps) * data.observed_steps
    totals = (totals / known).masked_fill(2 * known < known.max(), torch.nan).cpu()
    if not (inner := _best_period(totals)):
        return ()
    turns = totals[: len(totals) // inner * inner].view(-1, inner)
    return (inner, outer) if (outer := _best_period(turns.sum(1))) else (inner,)
