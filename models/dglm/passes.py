"""Run the filters of a model's parts over some steps, a chunk of series at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.dglm.filter.definition import Filtered
from gputensor.kernels.dglm.types import Predictive, State, join_rows
from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.models.dglm import mixture
from gputensor.models.dglm.part import Part
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.execution.progress import Progress, tracked
from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.predictions import calibration

Parts = Mapping[str, Part]
History = Mapping[str, Tensor]  # by part: [series, time, term, 2]
# Filtering is quick, so a check of more series would be much of a fit's time.
_CHECKED_SERIES = 64


def passes(
    parts: Parts,
    first_step: int,
    batch: Batch,
    options: RunOptions,
    progress: Progress = False,
    **keep: bool,
) -> Iterator[tuple[slice, dict[str, Filtered]]]:
    """Filter the batch from the parts' priors, a chunk of series at a time."""
    square = max(part.layout.states for part in parts.values()) ** 2
    per_step = square if keep.get("keep_posteriors") else 1 + len(batch.regressors)
    chunks = row_chunks(batch.series, batch.steps * per_step + square, options.device)
    manner: dict[str, Any] = {"hurdle": len(parts) > 1, "dtype": options.dtype, **keep}
    for rows in tracked(chunks, progress, "filtering", options.device):
        filtered = {
            name: part.take(rows).filter(batch.take(rows), first_step, options.backend, **manner)
            for name, part in parts.items()
        }
        yield rows, filtered


def advance(
    parts: Parts,
    history: History | None,
    first_step: int,
    batch: Batch,
    options: RunOptions,
    progress: Progress,
) -> tuple[Parts, History | None]:
    """The parts and their history after the batch."""
    states: dict[str, list[State]] = {name: [] for name in parts}
    history = history and {
        name: torch.nn.functional.pad(kept, (0, 0, 0, 0, 0, batch.steps))
        for name, kept in history.items()
    }
    for rows, filtered in passes(
        parts, first_step, batch, options, progress, keep_posteriors=bool(history)
    ):
        for name, part in parts.items():
            states[name].append(filtered[name].state)
            if history:
                moments = part.read_components(filtered[name].posteriors, first_step)
                history[name][rows, first_step:] = moments
    after = {name: replace(part, state=join_rows(states[name])) for name, part in parts.items()}
    return after, history


def judge_intervals(name: str, parts: Parts, y: Tensor, pits: Tensor, series: Tensor) -> None:
    """pits: of the last steps of y, under their one-step distributions."""
    # Until the states are identified, a distribution says more of the prior than of the fit.
    early = (~y.isnan()).cumsum(1) <= max(part.structure.identified for part in parts.values())
    remedy = "lower the discount, add a season or a slope, or use gt.Auto"
    if "count" in parts and not parts["count"].structure.learns_dispersion:
        remedy = "leave out random_effect and random_effect_variance, and it learns the dispersion"
    judged = pits.masked_fill(early[:, -pits.shape[1] :], torch.nan)
    calibration.warn_if_off(name, calibration.Checked(judged, series, remedy))


def check_intervals(name: str, parts: Parts, batch: Batch, options: RunOptions) -> None:
    """Filter some series again from their first priors, and judge their last predictives."""
    if (y := batch.y).is_meta:  # it holds no values
        return
    rows = calibration.spread_over(len(y), _CHECKED_SERIES, y.device)
    own = {key: part.take(rows) for key, part in parts.items()}
    last, rng, pits = slice(-calibration.STEPS, None), Rng(0, y.device, backend="torch"), []
    for some, filtered in passes(own, 0, batch.take(rows), options, keep_predictives=True):
        predictives = {
            key: Predictive(*(field[:, last] for field in one.predictives))
            for key, one in filtered.items()
        }
        seen = y[rows[some], last]
        predictive = mixture.join(predictives)
        # A second cdf for the count below would take most of a small fit's time.
        jump = 0 if "normal" in predictives else predictive.pmf(seen)
        pits.append(predictive.cdf(seen) - jump * (1 - draws.uniform(seen, rng)))
    judge_intervals(name, parts, y[rows], torch.cat(pits), options.first_row + rows)
