"""What comes before the main run: which series are joint, the levels, and the partitions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.runtime.errors import logger
from gputensor.models.btf import levels, thresholds
from gputensor.models.btf.regression import arrange
from gputensor.models.btf.sampler import PARTITIONS, BTFSampler
from gputensor.models.btf.selection import SelectionSampler, describe, even_partitions, unsettled
from gputensor.models.btf.settings import LEVEL_LIMIT, Settings, fixed_classes, is_joint
from gputensor.models.chains.plan import Goal, Sizes
from gputensor.models.chains.record import Record
from gputensor.models.chains.runner import StageRunner
from gputensor.models.inputs.lagged import complete_rows, rows_with_lags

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


def fitted_rows(settings: Settings, y: Tensor, first: int) -> Tensor:
    """[series, time]. first: the steps of pre-training."""
    others = settings.max_lag if settings.joint else 0
    return complete_rows(y, settings.max_lag, others, "max_lag", first)


class Stages(NamedTuple):
    settings: Settings
    runner: StageRunner
    chains: int  # of the main run
    selection: dict[str, int] | None = None  # the sizes of its run; none: until it has settled

    def find_levels(
        self, y: Tensor, complete: Tensor, mixture_sweeps: dict[str, int]
    ) -> dict[str, Tensor]:
        """The thresholds; and the mixture's rates, if they come from one."""
        settings = self.settings
        stretch = levels.pretraining_stretch(settings, y)
        if settings.levels == "mixture":
            sampler = thresholds.MixtureSampler(settings, stretch)
            sizes = Sizes(_LEVEL_CHAINS, **mixture_sweeps)
            record = self.runner.run(sampler, sizes, stage=1, label="finding levels")
            rates = thresholds.supported_rates(record, (~stretch.isnan()).sum(1))
            cuts = levels.crossed_by(y, levels.between_rates(rates))
            return {"thresholds": cuts, "mixture_rates": rates}
        coarse = levels.thresholds_without_mixture(settings, stretch)
        if settings.levels != "quantile" or settings.classes is not None or not settings.ordered:
            return {"thresholds": coarse}
        fine = levels.thresholds_without_mixture(replace(settings, max_levels=LEVEL_LIMIT), stretch)
        merges = (levels.count_levels(fine) > levels.count_levels(coarse)).any()
        fine = thresholds.well_inside(fine, stretch)
        if not (merges and coarse.numel() and fine.numel()):
            return {"thresholds": coarse}
        rows, prior = arrange(settings, y, fine, complete)
        finder = SelectionSampler(settings, rows, prior, fused=self.runner.options.fused)
        sizes = Sizes(_LEVEL_CHAINS, **(self.selection or _FIRST_ROUND))
        record = self.runner.run(finder, sizes, stage=3, label="placing thresholds")
        votes = thresholds.votes_for_cuts(rows, record.snapshots["members"][:, 0])
        votes = pad(votes, (0, fine.shape[1] - votes.shape[1]))
        return {"thresholds": thresholds.snapped(coarse, fine, votes)}

    def prepare(self, data: dict[str, Tensor], last: dict[str, Tensor] | None = None) -> BTFSampler:
        """data: the counts, their rows and their levels. last: partitions to go on from."""
        settings, fused = self.settings, self.runner.options.fused
        rows, prior = arrange(settings, data["y"], data["thresholds"], data["complete"])
        if settings.classes is None:
            found = self._select(SelectionSampler(settings, rows, prior, fused=fused, last=last))
        else:
            classes = fixed_classes(settings, rows.level_counts[rows.sources])
            chosen = even_partitions(rows, prior, classes, self.chains)
            seen = describe(chosen.classes)
            as_draws = {name: values[:, None] for name, values in seen.items()}
            found = PARTITIONS.encode(chosen) | as_draws | {"inclusion": seen["inclusion"]}
        return BTFSampler(settings, rows, prior, data | found, fused=fused)

    def _select(self, sampler: SelectionSampler) -> dict[str, Tensor]:
        """The partitions at which the chains end, and what they saw on the way."""
        usual = _FIRST_ROUND if self.settings.ordered else _PAPERS_RUN
        sizes = Sizes(self.chains, **(self.selection or usual))
        visits = sampler.rows.times.numel() * len(sampler.rows.lags)
        goal = None if self.selection else Goal(_settled, min(_MOST_SWEEPS, _MOST_VISITS // visits))
        record = self.runner.run(sampler, sizes, stage=2, label="selecting lags", goal=goal)
        self._warn_if_unreliable(record)
        ends = {name: field[:, 0] for name, field in record.snapshots.items()}
        seen = record.draws | {"inclusion": record.means["inclusion"]}
        return PARTITIONS.by_stored_name(ends) | seen

    def _warn_if_unreliable(self, record: Record) -> None:
        max_core, poisson = self.settings.max_core, self.settings.likelihood == "poisson"
        pressing = record.means["core_size"].mean(0) > max_core / 2
        for (series,) in pressing.nonzero()[:1].tolist():
            overdispersed = ", or for overdispersed counts use the negative binomial likelihood"
            logger.warning(
                "lag selection for series %d presses against max_core=%d, so its lags are in "
                "doubt; raise that or lag_penalty%s",
                *(series, max_core, overdispersed if poisson else ""),
            )
        if disputed := unsettled(record.draws).nonzero()[:, 0].tolist():
            longer = f"selection_sweeps=({_MOST_SWEEPS}, {_MOST_SWEEPS})"
            logger.warning(
                "lag selection has not settled for %d series, first number %d: its chains disagree "
                "on which lags matter, and forecasts average over them; %s",
                len(disputed),
                disputed[0],
                "raise selection_sweeps, or leave it out" if self.selection else f"try {longer}",
            )


def _settled(draws: Mapping[str, Tensor]) -> bool:
    return float(unsettled(draws).double().mean()) <= _UNSETTLED_SHARE
