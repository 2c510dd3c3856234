"""What every `impute` shares: its levels, and the counts with their gaps filled."""

from collections.abc import Sequence

from torch import Tensor

from gputensor.models.inputs.checks import is_scalar, probabilities
from gputensor.models.predictions.forecast import quantile_positions

Quantiles = float | Sequence[float] | None


def read_levels(quantiles: Quantiles) -> Sequence[float]:
    """None, which asks for the means, gives no level."""
    return () if quantiles is None else probabilities("quantiles", quantiles)


def summarise_draws(drawn: Tensor, levels: Sequence[float]) -> Tensor:
    """[level, gap] quantiles of draws [gap, draw]; or with no level [1, gap] means."""
    if not levels:
        return drawn.mean(1)[None]
    return drawn.sort(1).values[:, quantile_positions(levels, drawn.shape[1], drawn.device)].T


def with_level_axis(filled: Tensor, quantiles: Quantiles) -> Tensor:
    return filled[0] if quantiles is None or is_scalar(quantiles) else filled


def filled(y: Tensor, values: Tensor, quantiles: Quantiles) -> Tensor:
    """values: [level, gap], by series and then step."""
    whole = y.repeat(len(values), 1, 1)
    whole[:, y.isnan()] = values
    return with_level_axis(whole, quantiles)
