"""A batch of DGLMs and DCMMs, weighed by their one-step records."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from gputensor.kernels.dglm.filter.definition import Filtered
from gputensor.models.dglm import mixture
from gputensor.models.execution.memory import require_memory
from gputensor.models.execution.progress import Progress, tracked
from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.groups import Groups, saved_groups
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.mixture.candidates import Candidate, by_structure, default_candidates, specify
from gputensor.models.multiscale.aggregate import Aggregate, steps_to_learn
from gputensor.models.multiscale.blend import Blend, Mix
from gputensor.models.multiscale.ensemble import Bank
from gputensor.models.multiscale.family import Family, log_likelihood, predictives_of
from gputensor.models.multiscale.settings import loadings_on, seasons_of
from gputensor.models.storage.file_format import stored
from gputensor.models.storage.stored_fit import Saved

# The first counts only place the priors.
_UNSCORED = 3
# One wild count costs a candidate at most this much more than it costs the best one.
_MAX_REGRET = 20.0
# Steps of EM for the weights that a series has before its own record counts.
_POOLING_STEPS = 3
# More than any difference of records. If every candidate is barred, none is.
_BARRED = 1e7


@dataclass(frozen=True, eq=False, repr=False)
class Mixture(Bank):
    """The candidates' filters, and the records by which they are weighed: a method of `Auto`."""

    candidates: tuple[Candidate, ...]
    record: Tensor  # [series, candidate]: the discounted sum of one-step log probabilities

    @classmethod
    def fit(
        cls, model: Any, options: RunOptions, groups: Groups, batch: Batch, progress: Progress
    ) -> "Mixture":
        candidates = model.candidates or default_candidates()
        blank = _before_data(model, options, groups, list(batch.regressors), candidates)
        return blank.advance(batch, progress)

    @classmethod
    def restore(cls, model: Any, options: RunOptions, saved: Saved) -> "Mixture":
        header, tensors = saved
        candidates = [Candidate(**settings) for settings in header["candidates"]]
        bank = _before_data(model, options, saved_groups(tensors), header["regressors"], candidates)
        record = stored(tensors, "record", bank.record.shape)
        return replace(bank, record=record).restored(header, tensors)

    @cached_property
    def _log_prior(self) -> Tensor:
        """[series, candidate]: all series' mean weights, with one more series that has equal ones.

        A season of its own does not count before a series has had the time to learn it.
        """
        count, periods = len(self.candidates), [season.period for season in seasons_of(self.model)]
        own = self.record.new_tensor([candidate.season == "own" for candidate in self.candidates])
        early = self.totals[:, 1:] < steps_to_learn(max(periods, default=0))
        barred = -_BARRED * own * early
        logs, scored = self.record.new_zeros(count), self.totals[:, 1] > _UNSCORED
        for _ in range(_POOLING_STEPS):
            sums = ((self.record + barred)[scored] + logs).softmax(1).sum(0)
            logs = (self.options.processes.total(sums) + 1 / count).log()
        return logs + barred

    def _weights(self) -> Tensor:
        return (self.record + self._log_prior).softmax(1)

    def weights(self) -> Tensor:
        """Those that each series' forecasts use, which may be its stand-in's."""
        return self.starts.weights[self.starts.rows]

    def _scores(self, passes: Sequence[Mapping[str, Filtered]], y: Tensor, rows: slice) -> Tensor:
        """[candidate, series, time]: what each step adds to the record."""
        logs = torch.cat([log_likelihood(predictives_of(one, len(y)), y) for one in passes])
        scored = self.totals[rows, 1:] + (~y.isnan()).cumsum(1) > _UNSCORED
        haste = logs.new_tensor([1 - one.discount for one in self.candidates])[:, None, None]
        logs = (logs - logs.amax(0)).clamp_(min=-_MAX_REGRET) - self.model.haste_penalty * haste
        return logs * (scored & ~y.isnan()) * self.model.tempering

    def advance(self, batch: Batch, progress: Progress) -> Self:
        y, (aggregate, stretch) = batch.y, self.stretch(batch)
        after = replace(self.advanced(aggregate, y), record=self.record.clone())
        for rows in tracked(self.chunks(y.shape[1]), progress, "filtering", y.device):
            passes, seen = self.filter(stretch, rows), (~y[rows].isnan()).double().cumsum(1)
            after.store(rows, ([one.state for one in family.values()] for family in passes))
            kept = self.model.memory ** (seen[:, -1:] - seen)
            after.record[rows] *= self.model.memory ** seen[:, -1:]
            after.record[rows] += (self._scores(passes, y[rows], rows) * kept).sum(2).T
        return after.exchanged()

    def one_step(self, batch: Batch) -> Blend:
        _, stretch = self.stretch(batch.map(torch.clone))

        def mix(rows: slice) -> Mix:
            passes, own = self.filter(stretch, rows), stretch.batch.y[rows]
            records, record = self._scores(passes, own, rows), self.record[rows].T
            for time, observed in enumerate((~own.isnan()).T):
                added, records[..., time] = records[..., time].clone(), record
                record = (self.model.memory * record).where(observed, record) + added
            predictives = [mixture.join(predictives_of(one, len(own))) for one in passes]
            return Mix(predictives, (records + self._log_prior[rows].T[..., None]).softmax(0))

        return Blend(mix, self.chunks(batch.steps, copies=4), stretch.batch.y)

    def saved(self) -> Saved:
        header, tensors = super().saved()
        header["candidates"] = [asdict(one) for one in self.candidates]
        return header, tensors | {"record": self.record}


def _before_data(
    model: Any,
    options: RunOptions,
    groups: Groups,
    regressors: Sequence[str],
    candidates: Sequence[Candidate],
) -> Mixture:
    seasons = seasons_of(model)
    shares = bool(seasons or model.aggregate) or model.factors != ("season",)
    aggregate = Aggregate.start(model, groups, regressors, options) if shares else None
    loadings = loadings_on(aggregate.width if aggregate else 0, groups)
    chosen, series = by_structure(candidates, bool(seasons), shares), len(groups.sources)
    specified = [specify(family, seasons, loadings) for family in chosen]

    def families(series: int) -> list[Family]:
        return [
            Family.start(specs, regressors, len(family), series, options.device)
            for family, specs in zip(chosen, specified, strict=True)
        ]

    size = 16 * series * sum(one.size * one.numbers_per_row for one in families(1))
    needs = {"the candidates' states: use fewer series, harmonics or candidates": size}
    require_memory("this fit", needs, options.device)
    in_order = tuple(candidate for family in chosen for candidate in family)
    totals = torch.zeros(series, 2, dtype=torch.float64, device=options.device)
    return Mixture(
        model,
        steps=0,
        options=options,
        regressors=tuple(regressors),
        groups=groups,
        aggregate=aggregate,
        families=families(series),
        totals=totals,
        candidates=in_order,
        record=totals.new_zeros(series, len(in_order)),
    )
