"""Learn the events' effects, layer by layer: first the panel's, and then what each series adds.

The effects are also made without each of some folds of the occurrences. The filters meet those, so
that their records are of forecasts that had not seen the step.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.auto.cycle.residuals import Counts, Residuals
from gputensor.kernels.auto.cycle.smoothing import window_sums
from gputensor.kernels.auto.scale import TINY, weighted_mean
from gputensor.kernels.random.tallies import repeatable
from gputensor.models.auto.events.effects import EventEffects, days_off
from gputensor.models.auto.events.keys import layer_of, offset_of, positions_among
from gputensor.models.auto.events.shrinkage import Estimates, shrink
from gputensor.models.auto.seasons.pooling import Pool
from gputensor.models.inputs.batch import DAYS_IN_LIEU, HOLIDAYS, LAYERS

_FOLDS = 4
# The level is that of the ordinary steps, as far as there are any.
_LEVEL_WEIGHTS = {"the event": 0.03, "around it": 0.3}
# Before any series is seen, the variances of a loading, and of a likeness to the day of rest.
_LOADING_VARIANCE, _RESTING_VARIANCE = 0.1, 0.25
# A step with less trust than this is an outlier, and at this share of the steps those are common.
_OUTLIER_TRUST, _COMMON_OUTLIERS = 0.15, 0.005
_MIN_FACTOR = 1e-3


class Learnt(NamedTuple):
    tables: EventEffects
    fitted: Tensor  # [series, time]: the summed effects
    unseen: Tensor  # likewise, each made without its own occurrence
    by_layer: dict[str, Tensor]  # the parts of `fitted`


def _occurrences(positions: Tensor, begins: Tensor) -> Tensor:
    """[series or 1, time]: each step's occurrence of its event, numbered on from any start."""
    order = positions.argsort(dim=1, stable=True)
    return torch.empty_like(positions).scatter_(1, order, begins.gather(1, order).cumsum(1))


class _Layer(NamedTuple):
    name: str
    keys: Tensor  # its own among all
    positions: Tensor  # [series or 1, time]: among those, or past them where there is no event
    folds: Tensor  # likewise
    run: int  # the usual steps of one occurrence
    longest: int

    @classmethod
    def of(cls, name: str, keys: Tensor, steps: Tensor, pool: Pool) -> "_Layer":
        time = torch.arange(steps.shape[1], device=steps.device)
        changed = steps != pad(steps, (1, 0))[:, :-1]
        starts = (time * changed).cummax(1).values
        if name not in pool.priors:
            lengths = (time + 1 - starts)[(steps > 0) & pad(changed, (0, 1), value=True)[:, 1:]]
            lengths = lengths if len(lengths) else lengths.new_ones(1)
            pool.priors[name] = lengths.median(), lengths.max()
        positions = positions_among(keys, steps)
        folds = _occurrences(positions, changed) % _FOLDS
        return cls(name, keys, positions, folds, *map(int, pool.priors[name]))

    @property
    def ordinary(self) -> Tensor:
        return self.positions == len(self.keys)

    def sums(self, values: Tensor) -> Tensor:
        """[series, time] to [series, version, key]: without each fold, and then of all."""
        size = len(self.keys) + 1
        index = (self.folds * size + self.positions).expand_as(values)
        own = values.new_zeros(len(values), _FOLDS * size)
        own = repeatable.scatter_add_(own, 1, index, values).unflatten(1, (_FOLDS, size))[..., :-1]
        others = 1 - torch.eye(_FOLDS + 1, _FOLDS, dtype=values.dtype, device=values.device)
        return others @ own

    def read(self, tables: Tensor) -> Tensor:
        """[series, version, key] to [2, series, time]: by all steps, and by the other folds."""
        size, flat = len(self.keys) + 1, pad(tables, (0, 1)).flatten(1)
        positions = _FOLDS * size + self.positions, self.folds * size + self.positions
        return torch.stack([flat.gather(1, one.expand(len(flat), -1)) for one in positions])

    def noise(self, errors: Tensor, weights: Tensor) -> Tensor:
        """[series, 1]: the variance at a unit of weight, with the likeness within an occurrence."""
        seen = (weights > 0).double()
        counted = seen * (self.ordinary + 0.01)
        run = min(self.run, max(errors.shape[1] // 8, 1))
        squares = window_sums((weights * counted).sqrt() * errors, run).square().sum(1, True)
        return squares / (window_sums(counted, run).sum(1, True) + TINY) + 1e-9


def _of_the_panel(counts: Counts, left: Residuals, layer: _Layer) -> Estimates:
    """[1, version, key], by ratios, which are alike for series of any size."""
    rates, usual = left.expected + 1e-6, left.weights * (layer.ordinary + 0.01)
    ratios = (counts.y / rates).minimum(10 + 3 / rates)
    changes = ratios / (weighted_mean(ratios, usual) + TINY) - 1
    sold = ratios.amax(1, True) > 0
    weights = left.weights * sold / (layer.noise(changes, left.weights) + 1e-6)
    whole = weights.sum(0, True)
    index = (weights * changes).sum(0, True) / (whole + TINY)
    together = layer._replace(positions=layer.positions.amax(0, True))
    shock = together.noise(index, (whole > 0).double()) - weighted_mean(1 / (whole + TINY), whole)
    # A shock that the series share does not average out over them.
    weights = weights * counts.recency / (1 + shock.clamp(min=0) * whole)
    total, precisions = (layer.sums(one).sum(0, True) for one in (weights * changes, weights))
    roots = (1 + total / (precisions + TINY)).clamp(min=0).sqrt()
    found = shrink(2 * (roots - 1), precisions, layer.keys, Pool(), None)
    roots = (1 + found.means / 2).clamp(min=_MIN_FACTOR**0.5)
    return Estimates(2 * roots.log(), found.variances / roots.clamp(min=0.5).square())


def _loadings(left: Residuals, shared: Tensor, layer: _Layer, pool: Pool, key: object) -> Tensor:
    """[series, 1]: how much of the panel's effects each series has."""
    said = shared.expm1()
    size = (left.weights * said.square()).sum(1, True)
    loadings = (left.weights * said * left.relative).sum(1, True) / (size + TINY)
    precisions = size / (2 * layer.noise(left.relative, left.weights))
    loadings, _ = pool.shrink(key, loadings.clamp(-2, 5), precisions, 1.0, _LOADING_VARIANCE)
    return loadings.clamp(0, 2)


def _of_each_series(
    counts: Counts, left: Residuals, layer: _Layer, pool: Pool, key: object
) -> Estimates:
    weights = left.weights * counts.recency.sqrt()
    support, usual = layer.sums(weights), weighted_mean(left.expected, left.weights)[..., None]
    raw = layer.sums(weights * left.relative) / (support + TINY)
    # A small count is as much noisier as it is said to be higher.
    noisier = 1 + raw.clamp(min=0) / (1 + counts.dispersion[..., None] * usual)
    noise = layer.noise(left.relative, left.weights)[..., None] * noisier
    found = shrink(raw, support / noise, layer.keys, pool, key)
    factors = (1 + found.means).clamp(min=_MIN_FACTOR)
    return Estimates(factors.log(), found.variances / factors.clamp(min=1).square())


def _toward_rest(week: Tensor, day: int) -> Tensor:
    """[series, phase]: from each effect to that of its time on the most unusual day."""
    phases = torch.arange(week.shape[1], device=week.device)
    oddness = (week - week.unflatten(1, (-1, day)).mean(1)[:, phases % day]).square()
    start = window_sums(torch.cat([oddness, oddness[:, : day - 1]], 1), day).argmax(1, True)
    return week.gather(1, (start + (phases - start) % day) % len(phases)) - week


@dataclass(frozen=True)
class EventLearner:
    """For some series. It must meet the sample of the panel first: see `Pool`."""

    keys: Tensor
    layers: Mapping[str, Tensor]
    day: int  # its steps
    pool: Pool

    def reweighed(self, counts: Counts, total: Tensor, learnt: Learnt, span: int) -> Counts:
        """As `Counts.reweighed`. total: all effects, with those that were learnt.

        An event's step is an outlier if it is unlike both the ordinary steps and its other
        occurrences, and only as far as the ordinary steps have outliers too.
        """
        plain = counts.reweighed((total - learnt.fitted).exp(), span)
        counts = counts.reweighed((total - learnt.fitted + learnt.unseen).exp(), span)
        marked = torch.stack(torch.broadcast_tensors(*self.layers.values())).any(0)
        ordinary = counts.seen * ~marked
        outliers = (ordinary * (counts.trust < _OUTLIER_TRUST)).sum(1, True) + 0.5
        wariness = (outliers / (_COMMON_OUTLIERS * ordinary.sum(1, True) + TINY)).clamp(max=1)
        trust = counts.trust.maximum(plain.trust) ** wariness
        return replace(counts, trust=trust.where(marked, counts.trust))

    def _resting(
        self, counts: Counts, before: Tensor, week: Tensor, span: int, key: object
    ) -> tuple[Tensor, Tensor]:
        """[series, phase], and its effects on the steps."""
        off, steps = days_off(self.layers), before.shape[1]
        if off is None or not week.shape[1]:
            return torch.zeros_like(week), torch.zeros_like(before)
        phases = torch.arange(-steps, 0, device=week.device) % week.shape[1]
        left = replace(counts, trust=counts.trust * (1 - 0.97 * off)).residuals(before.exp(), span)
        left, toward = counts.around(left.level, before.exp()), _toward_rest(week, self.day)
        weights = left.weights * off
        toward, ratios = toward.clamp(-3, 3).exp(), 1 + left.relative
        toward = toward / weighted_mean(toward[:, phases], weights + TINY) - 1
        said, found = toward[:, phases], ratios / (weighted_mean(ratios, weights) + 1e-3) - 1
        size = (weights * said.square()).sum(1, True)
        share = (weights * said * found).sum(1, True) / (size + TINY)
        errors = weighted_mean(left.weights * (found - share * said).square(), counts.seen * off)
        usual = weighted_mean(left.weights * left.relative.square(), counts.seen * ~off)
        precisions = size / (errors.maximum(usual) * self.day**0.5 + 1e-9)
        share = self.pool.shrink(key, share.clamp(-2, 3), precisions, 0.0, _RESTING_VARIANCE)[0]
        resting = share.clamp(0, 1) * toward.log1p()
        return resting, resting[:, phases] * off

    def _one_layer(
        self, counts: Counts, before: Tensor, layer: _Layer, span: int, round_: int
    ) -> Estimates:
        key, span = (round_, layer.name), max(span, 4 * layer.longest + 1)
        near = before.new_tensor([*_LEVEL_WEIGHTS.values(), 1])
        near = near[pad((offset_of(layer.keys) != 0).long(), (0, 1), value=2)[layer.positions]]
        level = replace(counts, trust=counts.trust * near).residuals(before.exp(), span).level
        left = counts.around(level, before.exp())
        if key not in self.pool.priors:
            alone = len(before) == 1
            self.pool.priors[key] = () if alone else _of_the_panel(counts, left, layer)
        if not self.pool.priors[key]:
            return _of_each_series(counts, left, layer, self.pool, (key, "own"))
        means, variances = self.pool.priors[key]
        shared = layer.read(means.expand(len(level), -1, -1))[0]
        means = means * _loadings(left, shared, layer, self.pool, (key, "loadings"))[..., None]
        left = counts.around(level, (before + layer.read(means)[0]).exp())
        own = _of_each_series(counts, left, layer, self.pool, (key, "own"))
        return Estimates(means + own.means, variances + own.variances)

    def learn(
        self, counts: Counts, before: Tensor, week: Tensor, span: int, earlier: Learnt | None
    ) -> Learnt:
        """before: the other effects. week: [series, phase], those of the routines to come."""
        round_, by_layer = (0, {}) if earlier is None else (1, dict(earlier.by_layer))

        def without(*names: str) -> Tensor:
            return sum((one for name, one in by_layer.items() if name not in names), before)

        on_days_off = without(HOLIDAYS, DAYS_IN_LIEU)
        resting, unseen = self._resting(counts, on_days_off, week, span, (round_, "resting"))
        rested, tables = unseen, before.new_zeros(2, len(before), len(self.keys))
        for name, steps in self.layers.items():
            own = layer_of(self.keys) == LAYERS.index(name)
            if own.any():
                layer = _Layer.of(name, self.keys[own], steps, self.pool)
                found = self._one_layer(counts, without(name) + rested, layer, span, round_)
                by_layer[name], by_others = layer.read(found.means)
                unseen, tables[..., own] = unseen + by_others, torch.stack(found)[:, :, -1]
        effects = EventEffects(tables[0].float(), tables[1].float(), resting.float())
        return Learnt(effects, sum(by_layer.values(), rested), unseen, by_layer)
