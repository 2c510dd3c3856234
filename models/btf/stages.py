"""What comes before the main run: which series are joint, the levels, and the partitions."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.btf.rows.definition import RatePrior, Rows
from gputensor.kernels.runtime.errors import logger
from gputensor.models.btf import levels
from gputensor.models.btf.regression import arrange
from gputensor.models.btf.sampler import PARTITIONS, BTFSampler
from gputensor.models.btf.selection import SelectionSampler, describe, even_partitions, unsettled
from gputensor.models.btf.settings import LEVEL_LIMIT, Settings, fixed_classes, is_joint
from gputensor.models.btf.thresholds import (
    MixtureSampler,
    snapped,
    supported_rates,
    votes_for_cuts,
    well_inside,
)
from gputensor.models.chains.plan import Goal
from gputensor.models.chains.record import Record
from gputensor.models.inputs.lagged import complete_rows, rows_with_lags

# `run_stage`, with the options of the fit.
Run = Callable[..., Record]
# All chains share the levels, so these do not depend on how many there are.
_LEVEL_CHAINS = 4
# Lag selection begins with this run, or for unordered classes with the paper's. It gets further
# rounds, up to the cap, while more than a few of the series have not settled.
_FIRST_ROUND = {"warmup": 200, "draws": 50, "thin": 4}
_PAPERS_RUN = {"warmup": 1000, "draws": 100, "thin": 20}
_MOST_SWEEPS, _UNSETTLED_SHARE = 8000, 0.05
# On large data the cap is lower: a chain visits a row for a predictor at most so many times.
_MOST_VISITS = 125_000_000


def settle_joint(settings: Settings, y: Tensor) -> Settings:
    """By default, series are not joint if the gaps of one would cost another half its rows."""
    joint = is_joint(settings, len(y))
    if settings.joint is None and settings.classes is None:
        lags = settings.max_lag
        own, shared = (rows_with_lags(~y.isnan(), lags, others).sum(1) for others in (0, lags))
        joint = joint and bool((2 * shared >= own).all())
        if not joint and len(y) > 1:
            logger.info("BTF fits each series alone; joint=True lets them depend on each other")
    return replace(settings, joint=joint)


class Stages(NamedTuple):
    run: Run
    mixture: dict[str, int]  # the sizes of its run
    selection: dict[str, int] | None  # none: until it has settled
    fused: bool


def _select(settings: Settings, sampler: SelectionSampler, stages: Stages, **run: Any) -> Record:
    if stages.selection:
        return stages.run(sampler, **stages.selection, **run)

    def settled(draws: Mapping[str, Tensor]) -> bool:
        return float(unsettled(draws).double().mean()) <= _UNSETTLED_SHARE

    sizes = _FIRST_ROUND if settings.ordered else _PAPERS_RUN
    cap = min(_MOST_SWEEPS, _MOST_VISITS // (sampler.rows.times.numel() * len(sampler.rows.lags)))
    return stages.run(sampler, **sizes, goal=Goal(settled, cap), **run)


def find_levels(
    settings: Settings, y: Tensor, complete: Tensor, stages: Stages
) -> dict[str, Tensor]:
    """The thresholds; and the mixture's rates, if they come from one."""
    stretch = levels.pretraining_stretch(settings, y)
    if settings.levels == "mixture":
        sampler = MixtureSampler(settings, stretch)
        record = stages.run(
            sampler, stage=1, label="finding levels", chains=_LEVEL_CHAINS, **stages.mixture
        )
        rates = supported_rates(record, (~stretch.isnan()).sum(1))
        thresholds = levels.crossed_by(y, levels.between_rates(rates))
        return {"thresholds": thresholds, "mixture_rates": rates}
    coarse = levels.thresholds_without_mixture(settings, stretch)
    if settings.levels != "quantile" or settings.classes is not None or not settings.ordered:
        return {"thresholds": coarse}
    fine = levels.thresholds_without_mixture(replace(settings, max_levels=LEVEL_LIMIT), stretch)
    merges = (levels.count_levels(fine) > levels.count_levels(coarse)).any()
    fine = well_inside(fine, stretch)
    if not (merges and coarse.numel() and fine.numel()):
        return {"thresholds": coarse}
    rows, prior = arrange(settings, y, fine, complete)
    finder = SelectionSampler(settings, rows, prior, fused=stages.fused)
    sizes = stages.selection or _FIRST_ROUND
    record = stages.run(finder, stage=3, label="placing thresholds", chains=_LEVEL_CHAINS, **sizes)
    votes = votes_for_cuts(rows, record.snapshots["members"][:, 0])
    return {"thresholds": snapped(coarse, fine, pad(votes, (0, fine.shape[1] - votes.shape[1])))}


def _warn_of_doubts(settings: Settings, record: Record, stages: Stages) -> None:
    pressing = record.means["core_size"].mean(0) > settings.max_core / 2
    for (series,) in pressing.nonzero()[:1].tolist():
        overdispersed = ", or for overdispersed counts use the negative binomial likelihood"
        logger.warning(
            "lag selection for series %d presses against max_core=%d, so its lags are in doubt; "
            "raise that or lag_penalty%s",
            *(series, settings.max_core, overdispersed if settings.likelihood == "poisson" else ""),
        )
    if doubtful := unsettled(record.draws).nonzero()[:, 0].tolist():
        longer = f"selection_sweeps=({_MOST_SWEEPS}, {_MOST_SWEEPS})"
        logger.warning(
            "lag selection has not settled for %d series, first number %d: its chains disagree "
            "on which lags matter, and forecasts average over them; %s",
            len(doubtful),
            doubtful[0],
            "raise selection_sweeps, or leave it out" if stages.selection else f"try {longer}",
        )


def _select_lags(
    settings: Settings,
    rows: Rows,
    prior: RatePrior,
    chains: int,
    stages: Stages,
    last: Mapping[str, Tensor] | None,
) -> dict[str, Tensor]:
    """The partitions at which the chains end, and what they saw on the way."""
    if settings.classes is not None:
        classes = fixed_classes(settings, rows.level_counts[rows.sources])
        chosen = even_partitions(rows, prior, classes, chains)
        seen = describe(chosen.classes)
        sizes = {name: one[:, None] for name, one in seen.items()}
        return PARTITIONS.encode(chosen) | sizes | {"inclusion": seen["inclusion"]}
    sampler = SelectionSampler(settings, rows, prior, fused=stages.fused, last=last)
    record = _select(settings, sampler, stages, stage=2, label="selecting lags", chains=chains)
    _warn_of_doubts(settings, record, stages)
    ends = {name: field[:, 0] for name, field in record.snapshots.items()}
    return PARTITIONS.by_stored_name(ends) | record.draws | {"inclusion": record.means["inclusion"]}


def fitted_rows(settings: Settings, y: Tensor, first: int) -> Tensor:
    """[series, time]. first: the steps of pre-training."""
    others = settings.max_lag if settings.joint else 0
    return complete_rows(y, settings.max_lag, others, "max_lag", first)


def prepare(
    settings: Settings,
    data: dict[str, Tensor],
    chains: int,
    stages: Stages,
    last: Mapping[str, Tensor] | None = None,
) -> BTFSampler:
    """data: the counts, their rows and their levels. last: partitions to go on from."""
    rows, prior = arrange(settings, data["y"], data["thresholds"], data["complete"])
    data = data | _select_lags(settings, rows, prior, chains, stages, last)
    return BTFSampler(settings, rows, prior, data, fused=stages.fused)
