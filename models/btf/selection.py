"""Stage two: which lags matter, and into how many classes each one's levels fall."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from gputensor.kernels.btf.rows.definition import RatePrior, Rows, is_row, row_values
from gputensor.kernels.btf.selection.definition import Partitions, Rules, sweep_partitions
from gputensor.kernels.random.count_family.definition import log_evidence
from gputensor.kernels.random.rng import Rng
from gputensor.models.btf.settings import Settings
from gputensor.models.chains.sampler import RepeatingSampler, Variable
from gputensor.models.chains.updates import own_chains

# Tabulating the rows by a predictor's levels costs about as much as this many moves on it.
_MOVES = 6
_MOST_PAIR_MOVES = 20
# One chain in eight that always differs from the others passes this.
_MOST_SPREAD = 0.2


def log_partition_counts(levels: int, ordered: bool) -> Tensor:
    """[levels + 1, levels + 1]: ln of the ways to cut c levels into k classes.

    A new level starts a class, or joins the last one (binomial) or any (Stirling numbers).
    """
    logs = torch.full((levels + 1, levels + 1), -math.inf, dtype=torch.float64)
    logs[0, 0] = 0
    joins = 0.0 if ordered else torch.arange(1, levels + 1, dtype=torch.float64).log()
    for count in range(1, levels + 1):
        logs[count, 1:] = torch.logaddexp(logs[count - 1, :-1], logs[count - 1, 1:] + joins)
    return logs


def source_penalty(settings: Settings, predictors: int) -> float:
    """For each class. With it, many sources expect about as many lags in all as one does."""
    return math.log(predictors // settings.max_lag)


def even_partitions(rows: Rows, prior: RatePrior, classes: Tensor, chains: int) -> Partitions:
    """classes: [series, predictor]. Each gets equally many adjacent levels."""
    counts = rows.level_counts[rows.sources][..., None]
    level = torch.arange(int(rows.level_counts.max()), device=classes.device)
    members = (level * classes[..., None] // counts * (level < counts)).to(torch.uint8)
    # The size that suits one rate for all rows is the smallest in question, and so the most wary.
    totals = (row_values(rows) * is_row(rows)).sum(1, keepdim=True)
    tally = rows.row_counts[:, None].double(), totals
    evidence = log_evidence(*tally, prior.shape[:, None], prior.rate[:, None], prior.sizes)
    fields = members, classes, (evidence + prior.log_bases).argmax(1)
    by_chain = (field.expand(chains, *field.shape) for field in fields)
    return Partitions(*(field.clone(memory_format=torch.contiguous_format) for field in by_chain))


def describe(classes: Tensor) -> dict[str, Tensor]:
    """classes: [chain, series, predictor]."""
    included = (classes > 1).double()
    return {
        "inclusion": included,
        "important_lags": included.sum(-1),
        "core_size": classes.prod(-1).double(),
    }


def unsettled(draws: Mapping[str, Tensor]) -> Tensor:
    """[series]: whether the halves of the chains differ on some lag's inclusion."""
    inclusion = draws["inclusion"]
    parts = inclusion.tensor_split(min(2, inclusion.shape[1]), 1)
    halves = torch.cat([part.mean(1) for part in parts])
    return halves.std(0, correction=0).amax(1) > _MOST_SPREAD


class SelectionSampler(RepeatingSampler):
    """last: the fields of the partitions from which the chains go on, if any."""

    def __init__(
        self,
        settings: Settings,
        rows: Rows,
        prior: RatePrior,
        *,
        fused: bool,
        last: Mapping[str, Tensor] | None = None,
    ) -> None:
        self.last = last
        self.rows, self.prior, self.data = rows, prior, rows._asdict()
        (series, predictors), levels = rows.sources.shape, int(rows.level_counts.max())
        ways = log_partition_counts(levels, settings.ordered).to(rows.levels.device)
        ways += source_penalty(settings, predictors) * torch.arange(levels + 1).to(ways)
        core = min(settings.max_core, levels ** min(predictors, 16))
        pair_moves = min(predictors, _MOST_PAIR_MOVES) if predictors > 1 else 0
        ways = ways[rows.level_counts]
        self.rules = Rules(settings.lag_penalty, ways, settings.ordered, core, _MOVES, pair_moves)
        self.variables = {
            "inclusion": Variable({"series": series, "predictor": predictors}),
            "important_lags": Variable({"series": series}),
            "core_size": Variable({"series": series}),
        }
        self.state_bytes = series * predictors * (levels + 8)
        self.working_bytes = 32 * series * predictors
        if not fused:
            self.working_bytes += 8 * series * (8 * rows.times.shape[1] + 12 * core)

    def start(self, chains: int, rng: Rng) -> Partitions:
        if self.last:
            last = own_chains(self.last, chains, rng)
            return Partitions(**{name: field.clone() for name, field in last.items()})
        return even_partitions(self.rows, self.prior, torch.ones_like(self.rows.sources), chains)

    def sweep(self, state: Partitions, rng: Rng, sweeps: int = 1) -> Partitions:
        return sweep_partitions(self.rows, self.prior, self.rules, state, rng, sweeps)

    def report(self, state: Partitions) -> dict[str, Tensor]:
        return describe(state.classes)
