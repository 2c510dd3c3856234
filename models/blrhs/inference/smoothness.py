"""A prior for one mode's table that ties each index to those like it.

Each index is predicted from the others: by the profile that all columns share, then by the same
phase of a period, then by its neighbours. A step is used as far as it lowers the error, so a mode
without an order gets only the first. The prediction is the prior's mean, and its error sets the
prior's weight. All tensors are [batch, index, column].
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.random.tallies import repeatable
from gputensor.models.blrhs.inference.posterior import Posterior, pack, unpack
from gputensor.models.blrhs.inference.updates import PRIOR_POWERS, Engine, Tally

_TINY = 1e-12
_SHARED_POWERS = (0.5, 1.0)
# What a neighbour weighs for each further step; and the evidence for no change, in indices.
_DECAYS, _PSEUDO_COUNTS = (0.1, 0.5, 0.8, 0.95), (0.1, 0.5, 2.0)
_LEAST_INDICES, _LEAST_TURNS = 4, 3
# The counts are taken as surely allocated, which overstates what they say against the prior.
_CAUTION = 4.0
_MOST_GROWTH = 2.0


def _summed(values: Tensor) -> Tensor:
    return values.sum(1, keepdim=True)


def _near(values: Tensor, decay: float) -> Tensor:
    """The sums over the other indices, each times decay ** (its distance − 1)."""
    size = values.shape[-2]
    before, after = pad(values, (0, 0, 1, 0))[..., :-1, :], pad(values, (0, 0, 0, 1))[..., 1:, :]
    step = 1
    while step < size and decay**step > 0.02:
        before = before + decay**step * pad(before, (0, 0, step, 0))[..., :size, :]
        after = after + decay**step * pad(after, (0, 0, 0, step))[..., step:, :]
        step *= 2
    return before + after


def _in_phase(values: Tensor, periods: Tensor) -> Tensor:
    """The sums over the other indices of the same phase. periods: [batch]."""
    phases = torch.arange(values.shape[-2], device=values.device) % periods[:, None]
    phases = phases[..., None].expand_as(values)
    sums = repeatable.scatter_add_(torch.zeros_like(values), -2, phases, values)
    return sums.gather(-2, phases) - values


class _Shares:
    """The columns' observed shares, and the best prediction of them so far."""

    def __init__(self, counts: Tensor, exposure: Tensor) -> None:
        self.shares = counts / exposure.clamp(min=_TINY)
        self.mean = torch.full_like(counts, 1 / counts.shape[1])
        # An index counts for no more once most of it is seen, nor a column for its size.
        coverage = exposure / exposure.amax(1, keepdim=True).clamp(min=_TINY)
        self.trust = coverage / (coverage + 0.1)
        self._size = _summed(counts).sqrt()

    def _loss(self, mean: Tensor) -> Tensor:
        deviance = mean - self.shares * mean.log()
        return (self._size * _summed(self.trust * deviance)).sum(2, keepdim=True)

    def improve(self, factors: Iterator[Tensor]) -> None:
        """Multiply each member's mean by the best of these, or by none."""
        base, least = self.mean, self._loss(self.mean)
        seen = _summed(self.trust * self.shares).clamp(min=_TINY)
        for factor in factors:
            mean = (base * factor).clamp(min=_TINY)
            mean *= seen / _summed(self.trust * mean).clamp(min=_TINY)
            better = (loss := self._loss(mean)) < least
            self.mean, least = mean.where(better, self.mean), loss.minimum(least)

    def _seen_and_expected(self) -> Tensor:
        return torch.stack([self.shares, self.mean]) * self.trust

    def _ratios(self, sums: Tensor) -> Iterator[Tensor]:
        pseudo_counts = (pseudo_count * self.mean for pseudo_count in _PSEUDO_COUNTS)
        return ((sums[0] + added) / (sums[1] + added) for added in pseudo_counts)

    def by_shared_profile(self) -> Iterator[Tensor]:
        both = self._seen_and_expected() * self._size
        seen, expected = (both.sum(3, keepdim=True) - both).clamp(min=0)
        pseudo_count = 0.1 * self.mean * self._size.mean(2, keepdim=True) + _TINY
        ratio = (seen + pseudo_count) / (expected + pseudo_count)
        return (ratio**power for power in _SHARED_POWERS)

    def by_phase(self) -> Iterator[Tensor]:
        """The period is the lag at which the changes of the errors are most alike."""
        size = self.shares.shape[1]
        if size < 2 * _LEAST_TURNS:
            return
        errors = (self.shares.sqrt() - self.mean.sqrt()) * self.trust * self._size.sqrt()
        power = torch.fft.rfft(errors, 2 * size, dim=1).abs().square().sum(2)
        alike = torch.fft.irfft(power)[:, : size // _LEAST_TURNS + 2]
        peaks = (alike[:, 2:-1] > alike[:, 1:-2]) & (alike[:, 2:-1] >= alike[:, 3:])
        lags = torch.arange(2, 2 + peaks.shape[1], device=peaks.device)
        heights = (alike[:, 2:-1] / (size - lags).sqrt()).where(peaks, -torch.inf)
        yield from self._ratios(_in_phase(self._seen_and_expected(), 2 + heights.argmax(1)))

    def by_neighbours(self) -> Iterator[Tensor]:
        both = self._seen_and_expected()
        for decay in _DECAYS:
            yield from self._ratios(_near(both, decay))


def _evidence(counts: Tensor, exposure: Tensor, prior: Tensor) -> Tensor:
    """[batch, 1, column]: of the counts, if each share is gamma with the shape `prior`."""
    weight, both = _summed(prior), prior + counts
    terms = both.lgamma() - prior.lgamma() - both * (exposure / weight).log1p()
    return _summed(terms - counts * weight.log())


def smooth_prior(counts: Tensor, exposure: Tensor, flat: Tensor) -> tuple[Tensor, Tensor]:
    """The Dirichlet parameters; and the factor by which they raise each column's total.

    exposure: the count that a share of one would give there.
    """
    shares = _Shares(counts, exposure)
    for step in (shares.by_shared_profile, shares.by_phase, shares.by_neighbours):
        shares.improve(step())
    # The unobserved indices may be predicted to hold more or less than they now do.
    growth = _summed(shares.mean).clamp(1 / _MOST_GROWTH, _MOST_GROWTH)
    exposure, guide = exposure * growth, shares.mean / _summed(shares.mean) * _summed(counts)
    best, most = flat, _evidence(counts, exposure, flat)
    for power in PRIOR_POWERS:
        prior = flat + 2**power * guide
        evidence = _evidence(counts, exposure, prior)
        best, most = prior.where(evidence > most, best), evidence.maximum(most)
    return flat + _CAUTION * (best - flat), growth


def with_smooth_priors(engine: Engine, old: Posterior, new: Posterior, tally: Tally) -> Posterior:
    """`new`, as it would be under the priors that the counts of the epoch from `old` suggest."""
    graph, flat = engine.graph, old.strength[:, None] / engine.columns.table_size
    entries, priors = unpack(graph, new.entries), unpack(graph, flat)
    counts, exposures = unpack(graph, tally.counts), unpack(graph, engine.exposures(old, tally))
    rate = new.rate
    for index, table in enumerate(graph.tables):
        of_one_mode = len(table.children) == 1 and table.children[0] in graph.modes
        if of_one_mode and graph.size(table.children) >= _LEAST_INDICES:
            shape = len(flat), graph.size(table.children), -1
            own, exposure = counts[index].reshape(shape), exposures[index].reshape(shape)
            prior, growth = smooth_prior(own, exposure, priors[index].reshape(shape))
            shares = (prior + own) / (_summed(prior) + exposure * growth)
            priors[index], rate = prior, rate * own.sum((1, 2)) / (own * growth).sum((1, 2))
            entries[index] = shares * _summed(prior + own) / _summed(shares)
    tables, prior, rate = map(engine.processes.agreed, (pack(entries), pack(priors), rate))
    return new._replace(entries=tables, prior=prior, rate=rate)
