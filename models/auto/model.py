"""The default forecaster: a batch of filters, weighed by their one-step records."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from gputensor.kernels.dglm.filter.definition import Filtered
from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.auto.candidates import Candidate, by_structure, default_candidates, specify
from gputensor.models.dglm import mixture
from gputensor.models.inputs.checks import listed, number, set_fields
from gputensor.models.inputs.regressors import Columns, read_regressors
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.multiscale.aggregate import steps_to_learn
from gputensor.models.multiscale.blend import Blend, Mix
from gputensor.models.multiscale.ensemble import Bank, EnsembleFit
from gputensor.models.multiscale.family import Family, laws_of, log_likelihood
from gputensor.models.multiscale.groups import Groups, read_groups, saved_groups
from gputensor.models.multiscale.settings import Sharing, loadings_on, seasons_of
from gputensor.models.predictions.forecast import Forecast, check_size
from gputensor.models.predictions.marginals import Marginals
from gputensor.models.running.memory import require_memory
from gputensor.models.running.progress import Progress, tracked
from gputensor.models.storage.saving import stored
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
class AutoBank(Bank):
    """The candidates' filters, and the records by which they are weighed."""

    candidates: tuple[Candidate, ...]
    record: Tensor  # [series, candidate]: the discounted sum of one-step log probabilities

    @cached_property
    def _log_prior(self) -> Tensor:
        """[series, candidate]: all series' mean weights, with one more series that has equal ones.

        A season of its own does not count before a series has had the time to learn it.
        """
        count, periods = len(self.candidates), [season.period for season in seasons_of(self.model)]
        own = self.record.new_tensor([one.season == "own" for one in self.candidates])
        early = self.totals[:, 1:] < steps_to_learn(max(periods, default=0))
        barred = -_BARRED * own * early
        logs, scored = self.record.new_zeros(count), self.totals[:, 1] > _UNSCORED
        for _ in range(_POOLING_STEPS):
            sums = ((self.record + barred)[scored] + logs).softmax(1).sum(0)
            logs = (self.options.team.total(sums) + 1 / count).log()
        return logs + barred

    @cached_property
    def weights(self) -> Tensor:
        return (self.record + self._log_prior).softmax(1)

    def _scores(self, passes: Sequence[Mapping[str, Filtered]], y: Tensor, rows: slice) -> Tensor:
        """[candidate, series, time]: what each step adds to the record."""
        logs = torch.cat([log_likelihood(laws_of(one, len(y)), y) for one in passes])
        scored = self.totals[rows, 1:] + (~y.isnan()).cumsum(1) > _UNSCORED
        haste = logs.new_tensor([1 - one.discount for one in self.candidates])[:, None, None]
        logs = (logs - logs.amax(0)).clamp_(min=-_MAX_REGRET) - self.model.haste_penalty * haste
        return logs * (scored & ~y.isnan()) * self.model.tempering

    def advance(self, y: Tensor, columns: Columns, progress: Progress) -> Self:
        aggregate, stretch = self.stretch(y, columns)
        after = replace(self.advanced(aggregate, y), record=self.record.clone())
        for rows in tracked(self.chunks(y.shape[1]), progress, "filtering"):
            passes, seen = self.filter(stretch, rows), (~y[rows].isnan()).double().cumsum(1)
            after.store(rows, ([one.state for one in family.values()] for family in passes))
            kept = self.model.memory ** (seen[:, -1:] - seen)
            after.record[rows] *= self.model.memory ** seen[:, -1:]
            after.record[rows] += (self._scores(passes, y[rows], rows) * kept).sum(2).T
        return after

    def one_step(self, values: Tensor, columns: Columns) -> Blend:
        _, stretch = self.stretch(
            values.clone(), {name: one.clone() for name, one in columns.items()}
        )

        def mix(rows: slice) -> Mix:
            passes, own = self.filter(stretch, rows), stretch.y[rows]
            records, record = self._scores(passes, own, rows), self.record[rows].T
            for time, observed in enumerate((~own.isnan()).T):
                added, records[..., time] = records[..., time].clone(), record
                record = (self.model.memory * record).where(observed, record) + added
            laws = [mixture.join(laws_of(one, len(own))) for one in passes]
            return Mix(laws, (records + self._log_prior[rows].T[..., None]).softmax(0))

        return Blend(mix, self.chunks(values.shape[1], copies=4), stretch.y)

    def saved(self) -> Saved:
        header, tensors = super().saved()
        header["candidates"] = [asdict(one) for one in self.candidates]
        return header, tensors | {"record": self.record}


class AutoFit(EnsembleFit):
    """What `Auto.fit` returns."""

    _bank: AutoBank

    @property
    def candidates(self) -> tuple[Candidate, ...]:
        return self._bank.candidates

    @property
    def weights(self) -> Tensor:
        """[series, candidate]: each series' weights on `candidates`."""
        return self._bank.starts.weights[self._bank.starts.rows].to(self._options.dtype)

    def update(self, y: Any, *, regressors: Any = None, progress: Progress = False) -> "AutoFit":
        """The fit on the series continued by y [series, time]; the same as fitting them whole."""
        return AutoFit(self._bank.advance(*self._read(y, regressors), progress))

    def one_step(self, y: Any, *, regressors: Any = None) -> Marginals:
        """The law of each step of a continuation y, given all before it.

        Each series' weights follow its record. The part that they take from the others stays.
        """
        return self._bank.one_step(*self._read(y, regressors))

    def log_prob(self, y: Any, *, regressors: Any = None) -> Tensor:
        """[series, time]: ln p(yₜ | all before it), for a continuation y. NaN where y is."""
        return self._log_prob(self._bank.one_step(*self._read(y, regressors)))

    def marginals(self, horizon: int, *, regressors: Any = None) -> Marginals:
        """The law of each of the next steps on its own, [series, horizon]."""
        horizon, _ = check_size(horizon, 1)
        return self._bank.marginals(self._bank.stretch(*self._read_future(horizon, regressors))[1])

    def forecast(
        self,
        horizon: int,
        *,
        samples: int = 1000,
        seed: int | None = None,
        regressors: Any = None,
        progress: Progress = False,
    ) -> Forecast:
        """Joint paths, each from one candidate. Within a sample, series share their factors."""
        shape, seed = check_size(horizon, samples), self._options.seed_for(seed)
        _, columns = self._read_future(shape[0], regressors)
        factors = self._bank.factor_paths(shape, columns, seed)
        return self._bank.forecast(shape, columns, factors, seed, progress)


@dataclass(frozen=True, kw_only=True)
class Auto(Sharing):
    """Many DGLMs and DCMMs at once. Each series' forecast is their mixture, by their records.

    seasons, factors, aggregate: as in `MultiScale`. The seasons are also the candidates' own.
    candidates: in place of the default ones.
    memory: the share of its record that a candidate keeps at each observation.
    tempering: the power of the likelihood in the weights. Below 1, they are more even.
    haste_penalty: each observation costs a candidate this times 1 − δ. On bursty sales a short
        memory wins the next step, and loses the next week.
    """

    candidates: Sequence[Candidate] | None = None
    memory: float = 0.995
    tempering: float = 0.6
    haste_penalty: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.candidates is not None:
            candidates = tuple(listed(self.candidates))
            if not candidates or not all(isinstance(one, Candidate) for one in candidates):
                raise InputError(f"candidates must be gt.Candidate(...)s, not {self.candidates!r}")
            set_fields(self, candidates=candidates)
        set_fields(
            self,
            memory=number("memory", self.memory, "(0, 1]"),
            tempering=number("tempering", self.tempering, "[0, inf)"),
            haste_penalty=number("haste_penalty", self.haste_penalty, "[0, inf)"),
        )

    def _before_data(
        self,
        options: RunOptions,
        groups: Groups,
        regressors: Sequence[str],
        candidates: Sequence[Candidate],
    ) -> AutoBank:
        seasons = seasons_of(self)
        shares = bool(seasons or self.aggregate) or self.factors != ("season",)
        aggregate = self._start_aggregate(groups, regressors, options) if shares else None
        loadings = loadings_on(aggregate.width if aggregate else 0, groups)
        chosen, series = by_structure(candidates, bool(seasons), shares), len(groups.sources)

        def families(series: int) -> list[Family]:
            return [
                Family.start(
                    specify(one, seasons, loadings),
                    regressors,
                    len(one),
                    series,
                    options.device,
                )
                for one in chosen
            ]

        size = 16 * series * sum(one.size * one.numbers_per_row for one in families(1))
        needs = {"the candidates' states: use fewer series, harmonics or candidates": size}
        require_memory("this fit", needs, options.device)
        listed_ones = tuple(one for family in chosen for one in family)
        totals = torch.zeros(series, 2, dtype=torch.float64, device=options.device)
        return AutoBank(
            self, 0, options, tuple(regressors), groups, aggregate, families(series), totals,
            listed_ones, totals.new_zeros(series, len(listed_ones)),
        )  # fmt: skip

    def fit(
        self,
        y: Any,
        *,
        groups: Any = None,
        regressors: Any = None,
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
        backend: Backend = "auto",
        progress: Progress = False,
    ) -> AutoFit:
        """Filter y: [series, time]. NaN is missing. The options are those of `MultiScale.fit`."""
        options = RunOptions.resolve(y, device, dtype, backend, seed)
        values = options.read(y, "count")
        columns = read_regressors(regressors, values.shape, options.device, y=values)
        options = options.in_team(len(values))
        grouped = read_groups(groups, len(values), options)
        bank = self._before_data(
            options, grouped, list(columns), self.candidates or default_candidates()
        )
        return AutoFit(bank.advance(values, columns, progress))

    def _restore(
        self, options: RunOptions, header: Mapping[str, Any], tensors: Mapping[str, Tensor]
    ) -> AutoFit:
        candidates = [Candidate(**one) for one in header["candidates"]]
        bank = self._before_data(options, saved_groups(tensors), header["regressors"], candidates)
        restored = bank.restored(header, tensors)
        return AutoFit(replace(restored, record=stored(tensors, "record", bank.record.shape)))
