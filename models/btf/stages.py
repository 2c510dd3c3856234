"""What comes before the main run: which series are joint, the levels, and the partitions."""

import logging
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from gputensor.kernels.btf.rows.definition import RatePrior, Rows
from gputensor.models.btf import levels
from gputensor.models.btf.mixture import MixtureSampler, supported_rates
from gputensor.models.btf.selection import SelectionSampler, describe, even_partitions
from gputensor.models.btf.settings import Settings, fixed_classes, is_joint
from gputensor.models.chains.record import Record
from gputensor.models.inputs.lagged import rows_with_lags

_log = logging.getLogger("gputensor")
# `run_stage`, with the options of the fit.
Run = Callable[..., Record]
# All chains share the levels, so these do not depend on how many there are.
_MIXTURE_CHAINS = 4


def settle_joint(settings: Settings, y: Tensor) -> Settings:
    """By default, series are not joint if the gaps of one would cost another half its rows."""
    joint = is_joint(settings, len(y))
    if settings.joint is None and settings.classes is None:
        lags = settings.max_lag
        own, shared = (rows_with_lags(~y.isnan(), lags, others).sum(1) for others in (0, lags))
        joint = joint and bool((2 * shared >= own).all())
        if not joint and len(y) > 1:
            _log.info("BTF fits each series alone; joint=True lets them depend on each other")
    return replace(settings, joint=joint)


def find_thresholds(settings: Settings, y: Tensor, run: Run) -> Tensor:
    stretch = levels.pretraining_stretch(settings, y)
    if settings.levels != "mixture":
        return levels.thresholds_without_mixture(settings, stretch)
    sampler = MixtureSampler(settings, stretch)
    record = run(sampler, stage=1, label="finding levels", chains=_MIXTURE_CHAINS)
    return levels.between_rates(supported_rates(record, (~stretch.isnan()).sum(1)))


def select_lags(
    settings: Settings, rows: Rows, prior: RatePrior, chains: int, fused: bool, run: Run
) -> dict[str, Tensor]:
    """The partitions at which the chains end, and what they saw on the way."""
    if settings.classes is not None:
        classes = fixed_classes(settings, rows.level_counts[rows.sources])
        chosen = even_partitions(rows, prior, classes, chains)
        seen = describe(chosen.classes)
        sizes = {name: one[:, None] for name, one in seen.items()}
        return chosen._asdict() | sizes | {"inclusion": seen["inclusion"]}
    sampler = SelectionSampler(settings, rows, prior, fused=fused)
    record = run(sampler, stage=2, label="selecting lags", chains=chains)
    pressing = record.means["core_size"].mean(0) > settings.max_core / 2
    for (series,) in pressing.nonzero()[:1].tolist():
        overdispersed = ", or for overdispersed counts use the negative binomial kernel"
        _log.warning(
            "lag selection for series %d presses against max_core=%d, so its lags are in doubt; "
            "raise that or lag_penalty%s",
            *(series, settings.max_core, overdispersed * (settings.kernel == "poisson")),
        )
    last = {name: field[:, 0] for name, field in record.snapshots.items()}
    return last | record.draws | {"inclusion": record.means["inclusion"]}
