"""The model M₀: a normal DLM of each group's log total, whose seasons are the shared factors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gputensor.kernels.dglm.filter.definition import Filtered
from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.dglm.components import Level, Season
from gputensor.models.dglm.models import NormalDLM, parts_of, with_default_seasons
from gputensor.models.dglm.part import Factors, Part, Stretch
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.execution.linear_algebra import eigh
from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.groups import Groups
from gputensor.models.inputs.regressors import Columns
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.multiscale.settings import Sharing, seasons_of

# A season that has not come round yet is vague, and on the log scale that would inflate forecasts.
_MAX_FACTOR_VARIANCE = 0.25
# Of a season, in units of the noise. With more, the noise of a first cycle would pass for one.
_SEASON_VARIANCE = 10.0


def _default_model(seasons: Sequence[Season]) -> NormalDLM:
    """A quick level keeps trends out of the seasons, and a limit keeps one closed day out."""
    own = [replace(season, variance=_SEASON_VARIANCE, discount=None) for season in seasons]
    return NormalDLM(components=[Level(discount=0.9), *own], discount=0.997, outlier_limit=5)


def steps_to_learn(period: float) -> float:
    """Until then a season cannot be told from a trend: one short cycle, or nearly two long ones."""
    return max(period, 2 * period - 14)


def root(covariance: Tensor) -> Tensor:
    """A with AA′ = covariance, which may be singular. Unlike the eigenvectors, it is unique."""
    values, vectors = eigh(covariance)
    return vectors * values.clamp(min=0).sqrt()[..., None, :] @ vectors.mT


@dataclass(frozen=True, eq=False)
class Aggregate:
    part: Part  # over groups
    groups: Groups
    masks: Tensor  # [factor, state]: the states whose effect is each factor
    noisy: Tensor  # [factor]: 1 for the one that is the step's noise
    total: int  # the number of groups
    options: RunOptions

    @classmethod
    def start(
        cls, settings: Sharing, groups: Groups, regressors: Sequence[str], options: RunOptions
    ) -> "Aggregate":
        seasons, given = seasons_of(settings), settings.aggregate
        model = _default_model(seasons) if given is None else with_default_seasons(given, seasons)
        spec, total = parts_of(model)["normal"], groups.total
        part = Part.start(spec, regressors, total, groups.sources.device)
        layout, factors = part.layout, settings.factors
        states = {t.name: t.states for t in layout.terms if isinstance(t.component, Season)}
        states |= {"season": slice(layout.first_wave, None)} if states else {}
        states["noise"] = slice(0)
        masks = part.state.mean.new_zeros(len(factors), layout.states)
        for index, name in enumerate(factors):
            if name not in states:
                hint = "; it needs seasons, such as seasons=[7]" if len(states) == 1 else ""
                raise InputError(f"there is no factor {name!r}, only {list(states)}{hint}")
            masks[index, states[name]] = 1
        noisy = masks.new_tensor([name == "noise" for name in factors])
        return cls(part, groups, masks, noisy, total, options)

    @property
    def width(self) -> int:
        """The number of factors that a series sees."""
        return len(self.masks) * self.groups.members.shape[1]

    def restored(self, tensors: Mapping[str, Tensor]) -> "Aggregate":
        return replace(self, part=self.part.restored("aggregate", tensors))

    def _add_up(self, sums: Tensor, rows: slice, values: Tensor) -> None:
        """values: [kind, series of rows, time], into sums [kind, group, time]."""
        for groups in self.groups.members[self.groups.sources[rows]].T:
            repeatable.index_add_(sums, 1, groups, values)

    def _log_totals(self, y: Tensor, before: Tensor) -> Tensor:
        """[group, time]. A total is scaled up for its missing series, by their means so far."""
        sums = y.new_zeros(4, self.total, y.shape[1])
        for rows in row_chunks(len(y), 4 * y.shape[1], y.device):
            counts, seen = y[rows].nan_to_num(), (~y[rows].isnan()).double()
            running = before[rows].T[..., None] + torch.stack([counts, seen]).cumsum(2)
            means = running[0] / running[1].clamp(min=1)
            self._add_up(sums, rows, torch.stack([counts, means * seen, means, seen]))
        sums = self.options.processes.total(sums)
        total, observed_means, all_means = (sums[:3] + 0.5).log()
        return (total - observed_means + all_means).where(sums[3] > 0, math.nan)

    def _group_means(self, columns: Columns) -> Columns:
        means, processes = dict(columns), self.options.processes
        for name in sorted(columns):
            # One row is shared by all series, unless it is that of a process's only one.
            own = len(columns[name]) > 1 or (processes.size > 1 and len(self.groups.sources) == 1)
            if any(processes.collect(own)):
                column = columns[name].expand(len(self.groups.sources), -1)
                sums = column.new_zeros(2, self.total, column.shape[1])
                for rows in row_chunks(len(column), column.shape[1], column.device):
                    some = column[rows]
                    self._add_up(sums, rows, torch.stack([some.nan_to_num(), ~some.isnan()]))
                means[name] = torch.div(*processes.total(sums))
        return means

    def _filter(self, step: int, logs: Batch) -> Filtered:
        keep = {"keep_predictives": True, "keep_posteriors": True, "before": True}
        return self.part.filter(Stretch(step, logs), self.options.backend, **keep)

    def _moments(self, step: int, logs: Tensor, filtered: Filtered) -> tuple[Tensor, ...]:
        """By group and time: the factors' weights on the states, their means, their covariance,
        and the scale that holds their variances under the bound.
        """
        priors = filtered.posteriors
        noise = filtered.predictives.second - filtered.predictives.variance
        layout, observed = self.part.layout, (~logs.isnan()).double()
        seen = self.part.state.seen[:, None] + observed.cumsum(1) - observed
        needed = [0.0] * layout.first_wave + [steps_to_learn(wave.period) for wave in layout.waves]
        design = layout.design(step, logs.shape[1], logs.device)
        weights = (design * (seen[..., None] >= logs.new_tensor(needed)))[:, :, None] * self.masks
        of_noise = (noise[..., None] * self.noisy).diag_embed()
        covariance = weights @ priors.covariance @ weights.mT + of_noise
        scale = (_MAX_FACTOR_VARIANCE / covariance.diagonal(0, 2, 3)).clamp(max=1).sqrt()
        means = (weights @ priors.mean[..., None])[..., 0]
        return weights, means, covariance * scale[..., None] * scale[..., None, :], scale

    def _by_source(self, values: Tensor) -> Tensor:
        """[group, ..., factor] as [source, ..., the factors of each grouping in turn]."""
        return values[self.groups.members].movedim(1, -2).flatten(-2)

    def advance(self, step: int, batch: Batch, before: Tensor) -> tuple["Aggregate", Factors]:
        """The aggregate after the batch, and its factors at each step, given the steps before.

        before: [series, 2], the sum and the number of each one's earlier counts.
        """
        y, columns, processes = batch.y, batch.regressors, self.options.processes
        processes.require_same("their steps or regressors", (batch.steps, sorted(columns)))
        logs = Batch(self._log_totals(y, before), self._group_means(columns))
        after, moments = self, []
        for some in row_chunks(y.shape[1], self.part.state.covariance.numel(), y.device):
            filtered = after._filter(step + some.start, logs.during(some))
            moments.append(after._moments(step + some.start, logs.y[:, some], filtered)[1:3])
            after = replace(after, part=replace(self.part, state=filtered.state))
        means, covariance = (torch.cat(parts, 1) for parts in zip(*moments, strict=True))
        # The groupings' models are independent.
        apart = torch.eye(self.groups.members.shape[1], dtype=y.dtype, device=y.device)
        joint = torch.einsum("sgtij,gh->stgihj", covariance[self.groups.members], apart)
        joint = joint.reshape(*joint.shape[:2], self.width, self.width)
        return after, Factors(self._by_source(means), joint, self.groups.sources)

    def paths(self, step: int, future: Batch, samples: int, rng: Rng) -> Tensor:
        """[source, sample, time, factor].

        The seasonal states walk at random, by the growth of their prior covariance.
        """
        horizon = future.steps
        self.options.processes.require_same("the horizon", horizon)
        unseen = self.masks.new_full((self.total, horizon), math.nan)
        filtered = self._filter(step, Batch(unseen, self._group_means(future.regressors)))
        weights, means, covariance, scale = self._moments(step, unseen, filtered)
        seasons = slice(self.part.layout.first_wave, None)
        spread = filtered.posteriors.covariance[..., seasons, seasons]
        roots = root(spread.diff(dim=1, prepend=torch.zeros_like(spread[:, :1])))
        paths = means.new_empty(len(means), samples, *means.shape[1:])
        walk = means.new_zeros(len(means), samples, roots.shape[-1])
        noise = covariance.diagonal(0, 2, 3).sqrt() * self.noisy
        for time in range(horizon):
            walk += draws.normal(walk, rng) @ roots[:, time]
            moved = walk @ weights[:, time, :, seasons].mT * scale[:, None, time]
            irregular = noise[:, None, time] * draws.normal(moved, rng)
            paths[:, :, time] = means[:, None, time] + moved + irregular
        return self._by_source(paths)
