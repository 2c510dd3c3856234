"""Choose the model that fills a table's gaps, by its error on cells hidden in the same pattern."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.models.blrhs.model import BLRHS
from gputensor.models.contract import Model, imputing_options, was_interrupted
from gputensor.models.dglm.components import Level
from gputensor.models.dglm.models import DCMM, PoissonDGLM
from gputensor.models.execution.process_group import ALONE, working_in
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import traits_of
from gputensor.models.pgds.model import PGDS
from gputensor.terminal import filtering_notes

# About this share of the observed cells is hidden, by so many shifted copies of the gaps at most.
_HIDDEN_SHARE, _MOST_COPIES = 0.15, 200
# Where the gaps are more than that, only some of so many stretches of time get their copy.
_STRETCHES = 24
# The trials see some series of about so many cells in all; and PGDS is tried on up to these.
_TRIAL_CELLS, _SAMPLED_CELLS = 2**19, 2**15
_FEW_RESTARTS = {"restarts": 1}
_SHORT_RUN = {"chains": 2, "warmup": 150, "draws": 50, "thin": 1}
# Its chains take far longer than the other fits, so it must be better by this share.
_SAMPLER_MARGIN = 0.03
_LEAST_SERIES, _LEAST_CYCLES = 3, 2


class Imputer(NamedTuple):
    name: str
    model: Model
    trial_options: dict[str, Any]


def hidden_like(gaps: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Observed cells under copies of the gaps that are shifted in time.

    The copies keep the gaps' lengths, and which series share them. Every series keeps some counts.
    """
    steps, wanted = gaps.shape[1], _HIDDEN_SHARE * (~gaps).sum()
    hidden = np.zeros_like(gaps)
    for shift in 1 + random.permutation(steps - 1)[:_MOST_COPIES]:
        copy = np.roll(gaps, shift, 1) & ~gaps & ~hidden
        if copy.sum() > 2 * wanted:
            kept = random.permutation(_STRETCHES) < np.ceil(_STRETCHES * wanted / copy.sum())
            copy &= kept[np.arange(steps) * _STRETCHES // steps]
        copy &= (2 * (hidden | copy).sum(1) <= (~gaps).sum(1))[:, None]
        hidden |= copy
        if hidden.sum() >= wanted:
            break
    return hidden


def imputers_for(shape: tuple[int, ...], periods: Sequence[float]) -> list[Imputer]:
    """Those that `choose_imputer` tries. The first serves where nothing can be compared."""
    series, steps = shape

    def seasonal(model: Any, periods: Sequence[float]) -> Any:
        suit = traits_of(model).with_default_seasons
        return suit(periods) if suit else model

    periods = [period for period in periods if steps >= _LEAST_CYCLES * round(period)]
    folded, quick = seasonal(BLRHS(), periods), PoissonDGLM(components=[Level(discount=0.8)])
    found = [
        Imputer("PoissonDGLM", seasonal(PoissonDGLM(), periods), {}),
        Imputer("PoissonDGLM(discount=0.7, seasons=())", PoissonDGLM(discount=0.7, seasons=()), {}),
        Imputer("PoissonDGLM(components=[Level(discount=0.8)])", seasonal(quick, periods), {}),
        Imputer("DCMM", seasonal(DCMM(), periods), {}),
    ]
    if periods:
        found.append(Imputer(f"BLRHS(seasons={folded.seasons})", folded, _FEW_RESTARTS))
    if series >= _LEAST_SERIES:
        found.append(Imputer("BLRHS(seasons=())", BLRHS(seasons=()), _FEW_RESTARTS))
    if series >= _LEAST_SERIES and series * steps <= _SAMPLED_CELLS:
        sampled = PGDS(rank=min(series, 10), seasons=folded.seasons)
        name = f"PGDS(rank={sampled.rank}, seasons={sampled.seasons})"
        found.append(Imputer(name, sampled, _SHORT_RUN))
    return found


def _is_about_compiling(record: logging.LogRecord) -> bool:
    """A trial's other notes are not about the fit that the user gets."""
    return "compiling" in str(record.msg)


def _trial(
    candidate: Imputer, y: np.ndarray, hidden: np.ndarray, options: RunOptions
) -> tuple[float, Any]:
    """Its error, in which each series counts in units of its mean's root; and the fit."""
    rest, model = np.where(hidden, np.nan, y), candidate.model
    run = imputing_options(model, candidate.trial_options) | options.as_arguments()
    try:
        fit = model.fit(options.read(rest, "real"), **run, progress=False)
    except InputError:  # such as a table of zeros, which BLRHS cannot fit
        return np.inf, None
    if was_interrupted(fit):
        raise KeyboardInterrupt
    means = np.nansum(y, 1, keepdims=True) / (~np.isnan(y)).sum(1, keepdims=True).clip(min=1)
    squares = (fit.impute().cpu().numpy() - y) ** 2 / (1 + means)
    return float(np.sqrt(squares[hidden].mean())), fit


def choose_imputer(y: np.ndarray, periods: Sequence[float], options: RunOptions) -> Model:
    """y: counts with some NaN. periods: the calendar's seasons."""
    candidates, gaps = imputers_for(y.shape, periods), np.isnan(y)
    random = np.random.default_rng(options.seed)
    order = np.lexsort((random.random(len(y)), ~gaps.any(1)))
    most = max(_TRIAL_CELLS // y.shape[1], _LEAST_SERIES)
    # Series with gaps come first, if not all can be tried.
    sample = y[np.sort(order[:most])]
    hidden = hidden_like(np.isnan(sample), random)
    if not hidden.any():
        logger.info("there are too few counts to compare models, so PoissonDGLM fills the gaps")
        return candidates[0].model
    with filtering_notes(_is_about_compiling), working_in(ALONE):
        trials = (_trial(one, sample, hidden, options.alone()) for one in candidates)
        found = [(error, getattr(fit, "rank", None)) for error, fit in trials]
    errors, ranks = zip(*options.processes.collect(found)[0], strict=True)
    margins = [1 + _SAMPLER_MARGIN if isinstance(one.model, PGDS) else 1 for one in candidates]
    best = int(np.argmin(np.multiply(errors, margins)))
    others = (
        f"{one.name} {error:.3g}"
        for one, error in zip(candidates, errors, strict=True)
        if one is not candidates[best] and np.isfinite(error)
    )
    logger.info(
        f"chose {candidates[best].name}, whose error on {hidden.sum():,} cells hidden like the "
        f"gaps is {errors[best]:.3g}; against {', '.join(others)}"
    )
    model = candidates[best].model
    # If the trial saw all series, its search for the rank need not be made again.
    if isinstance(model, BLRHS) and len(y) <= most:
        return replace(model, rank=ranks[best])
    return model
