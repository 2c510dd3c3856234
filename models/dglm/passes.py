"""Run the filters of a model's parts over some steps, a chunk of series at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.dglm.filter.definition import Filtered
from gputensor.kernels.dglm.types import Predictive, State, join_rows
from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.models.dglm import balance, mixture
from gputensor.models.dglm.part import Parts, Stretch, take_parts
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.execution.progress import Progress, tracked
from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.predictions import calibration

History = Mapping[str, Tensor]  # by part: [series, time, term, 2]
# Filtering is quick, so a check of more series would be much of a fit's time.
_CHECKED_SERIES = 64


def passes(
    parts: Parts, stretch: Stretch, options: RunOptions, progress: Progress = False, **keep: bool
) -> Iterator[tuple[slice, dict[str, Filtered]]]:
    """Filter the stretch from the parts' priors, a chunk of series at a time."""
    batch = stretch.batch
    square = max(part.layout.states for part in parts.values()) ** 2
    per_step = square if keep.get("keep_posteriors") else 1 + len(batch.regressors)
    chunks = row_chunks(batch.series, batch.steps * per_step + square, options.device)
    manner: dict[str, Any] = {"hurdle": len(parts) > 1, "dtype": options.dtype, **keep}
    for rows in tracked(chunks, progress, "filtering", options.device):
        own, some = take_parts(parts, rows), stretch.take(rows)
        yield rows, {name: own[name].filter(some, options.backend, **manner) for name in own}


def predictive_passes(
    parts: Parts, stretch: Stretch, options: RunOptions
) -> Iterator[tuple[slice, dict[str, Predictive]]]:
    for rows, filtered in passes(parts, stretch, options, keep_predictives=True):
        yield rows, {name: filtered[name].predictives for name in parts}


def lengthened(history: History | None, steps: int) -> History | None:
    """A copy with room for so many more steps."""
    return history and {name: pad(kept, (0, 0, 0, 0, 0, steps)) for name, kept in history.items()}


def advance(
    parts: Parts, history: History | None, stretch: Stretch, options: RunOptions, progress: Progress
) -> tuple[Parts, History | None]:
    """The parts and their history after the stretch."""
    states: dict[str, list[State]] = {name: [] for name in parts}
    history = lengthened(history, stretch.batch.steps)
    for rows, filtered in passes(parts, stretch, options, progress, keep_posteriors=bool(history)):
        for name, part in parts.items():
            states[name].append(filtered[name].state)
            if history:
                moments = part.read_components(filtered[name].posteriors, stretch.first_step)
                history[name][rows, stretch.first_step :] = moments
    after = {name: replace(part, state=join_rows(states[name])) for name, part in parts.items()}
    return after, history


def _early(parts: Parts, y: Tensor) -> Tensor:
    """Until the states are identified, a distribution says more of the prior than of the fit."""
    return (~y.isnan()).cumsum(1) <= max(part.structure.identified for part in parts.values())


def judge_intervals(name: str, parts: Parts, y: Tensor, pits: Tensor, series: Tensor) -> None:
    """pits: of the last steps of y, under their one-step distributions."""
    remedy = "lower the discount, add a season or a slope, or use gt.Auto"
    if "count" in parts and not parts["count"].structure.learns_dispersion:
        remedy = "leave out random_effect and random_effect_variance, and it learns the dispersion"
    judged = pits.masked_fill(_early(parts, y)[:, -pits.shape[1] :], torch.nan)
    calibration.warn_if_off(name, calibration.Checked(judged, series, remedy))


def check_intervals(name: str, parts: Parts, batch: Batch, options: RunOptions) -> None:
    """Filter some series again from their first priors, and judge their predictives.

    The intervals are judged on the last steps, and a count model's means on all.
    """
    if (y := batch.y).is_meta:  # it holds no values
        return
    rows = calibration.spread_over(len(y), _CHECKED_SERIES, y.device)
    own, stretch = take_parts(parts, rows), Stretch(0, batch.take(rows))
    last, rng, pits = slice(-calibration.STEPS, None), Rng(0, y.device, backend="torch"), []
    tallies = []
    for some, whole in predictive_passes(own, stretch, options):
        if "count" in parts:
            counts = y[rows[some]]
            counts = counts.masked_fill(_early(parts, counts), torch.nan)
            tallies.append(balance.tally(mixture.join(whole).mean, counts))
        predictives = {key: Predictive(*(field[:, last] for field in whole[key])) for key in own}
        seen = y[rows[some], last]
        predictive = mixture.join(predictives)
        # A second cdf for the count below would take most of a small fit's time.
        jump = 0 if "normal" in predictives else predictive.pmf(seen)
        pits.append(predictive.cdf(seen) - jump * (1 - draws.uniform(seen, rng)))
    judge_intervals(name, parts, y[rows], torch.cat(pits), options.first_row + rows)
    if tallies:
        balance.warn_if_unbalanced(name, torch.cat(tallies), options.first_row + rows)
