"""Find a cycle that the frequency does not name, such as a fortnight."""

import torch
from torch.nn.functional import pad

from gputensor.kernels.auto.scale import TINY, weighted_mean
from gputensor.models.auto.filters.bank import Window

_LONGEST, _LEAST_TURNS = 60, 6
# In standard errors: evidence beyond the first counts, and must add up to the second for each
# root of the number of series.
_CHANCE, _EVIDENCE = 4.0, 1.0
# Of a standard normal score.
_MEDIAN_SQUARE = 0.455


def unnamed_period(window: Window) -> int | None:
    """The period at whose multiples the changes are most alike, if that is beyond chance."""
    missing = window.values.isnan() | window.zero_runs.skipped
    changes = window.adjusted.masked_fill(missing, torch.nan).diff()
    changes = changes.masked_fill(changes == 0, torch.nan)
    (series, steps), seen = changes.shape, (~changes.isnan()).double()
    turn = min(window.clock.turn, steps)
    if (longest := min(steps // _LEAST_TURNS, _LONGEST)) < 2:
        return None
    # What shrinkage has left of the named seasons is no new cycle.
    turns = pad(changes, (0, -steps % turn), value=torch.nan).unflatten(1, (-1, turn))
    changes = (turns - turns.nanmean(1, keepdim=True)).flatten(1)[:, :steps].nan_to_num()
    changes = (changes / (weighted_mean(changes.square(), seen).sqrt() + TINY)).clamp(-3, 3)
    spectra = torch.fft.rfft(torch.stack([changes, changes.square()]), 2 * steps)
    # By lag, the sums of products; and their variances if the signs were chance.
    sums = torch.fft.irfft(spectra.real.square() + spectra.imag.square())[..., 1:steps]
    lags = torch.arange(1, steps, device=seen.device)
    periods = lags[1:longest]
    # A named season that drifts makes the steps alike too, but only those that are close.
    multiples = ((lags[:, None] % periods == 0) & (lags[:, None] > steps / 5)).double()
    products, variances = sums @ multiples
    # Where the changes are alike at many lags, a period must stand out among those.
    typical = (sums[0].square() / (sums[1] + 1)).quantile(0.5, 1, keepdim=True)
    variances *= (typical / _MEDIAN_SQUARE).clamp(min=1)
    evidence = (products / (variances + 1).sqrt() - _CHANCE).clamp(min=0) * (turn % periods > 0)
    # A period's divisors and multiples have some of its evidence, but less of it at each lag.
    strengths = (products * (evidence > 0)).sum(0) / multiples.sum(0) ** 0.75
    best = strengths.argmax()
    return int(periods[best]) if evidence[:, best].sum() > _EVIDENCE * series**0.5 else None
