"""What the autoregressive models share: their counts, their rows, and the draws behind paths."""

from typing import Any, Literal

import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import CellError, InputError, logger
from gputensor.models.inputs.checks import one_of
from gputensor.models.inputs.observations import refuse_cells
from gputensor.models.inputs.run_options import RunOptions

# Likelihoods are differences of log gammas, which run out of digits beyond this.
MAX_COUNT = 1e9

Average = Literal["probability", "log"]


def read_counts(y: Any, options: RunOptions, series: int | None = None) -> Tensor:
    values = options.read(y, "count", series)
    refuse_cells(
        values > MAX_COUNT, values, f"the count {{}} is past the limit of {MAX_COUNT:,.0f}"
    )
    return values.clone()


def mean_prior(y: Tensor, given: tuple[float, float] | None) -> tuple[Tensor, Tensor]:
    """A gamma prior for each series: the one given, or else the exponential with its mean."""
    ones = y.new_ones(len(y))
    if given is not None:
        return given[0] * ones, given[1] * ones
    return ones, (~y.isnan()).sum(1) / y.nansum(1).clamp(min=0.5)


def ends_run(observed: Tensor, length: int) -> Tensor:
    """[series, time]: whether a step is the last of `length` observed ones."""
    steps = torch.arange(observed.shape[1], device=observed.device)
    return steps - steps.where(~observed, -1).cummax(1).values >= length


def rows_with_lags(observed: Tensor, lags: int, other_lags: int) -> Tensor:
    complete = ends_run(observed, lags + 1)
    complete[:, 1:] &= ends_run(observed, other_lags).all(0)[:-1]
    return complete


def complete_rows(y: Tensor, lags: int, other_lags: int, setting: str, first: int = 0) -> Tensor:
    """[series, time]: the steps that are observed with all their lags, none before `first`.

    other_lags: how many of every other series a row needs too. setting: the name of `lags`.
    """
    if y.shape[1] - first <= lags:
        after = f" after the {first} of pre-training" if first else ""
        what = "one of them" if first else "it"
        raise InputError(
            f"{setting}={lags} needs more than {lags} steps{after}, but y has "
            f"{max(y.shape[1] - first, 0)}; lower {what}, or give a longer series"
        )
    observed = ~y.isnan()
    observed[:, :first] = False
    own, complete = (rows_with_lags(observed, lags, others) for others in (0, other_lags))
    for (series,) in (~own.any(1)).nonzero()[:1].tolist():
        problem = f"no step up to this last one is observed with its {lags} lags"
        raise CellError(f"{problem}; lower {setting}, or fill the gaps", series, y.shape[1] - 1)
    if not complete.any(1).all():
        problem = "the gaps up to here leave a series that depends on this one no step to fit"
        raise CellError(f"{problem}; fit each alone", int(own.sum(1).argmin()), y.shape[1] - 1)
    if lost := int(observed[:, first + lags :].sum() - complete.sum()):
        logger.warning(
            "%s observed steps are left out, because a lag that they need is missing; %s are used",
            *(f"{count:,}" for count in (lost, int(complete.sum()))),
        )
    return complete


def spread_draws(draws: int, samples: int, device: torch.device) -> Tensor:
    """[sample]: the draw that each path uses."""
    return torch.arange(samples, device=device) * draws // samples


def average_logs(logs: Tensor, average: Average) -> Tensor:
    """Log probabilities by draw, on the last axis, as one: of their mean, or the mean of them."""
    one_of("average", average, ("probability", "log"))
    if average == "log":
        return logs.mean(-1)
    return logs.logsumexp(-1) - logs.new_tensor(logs.shape[-1]).log()
