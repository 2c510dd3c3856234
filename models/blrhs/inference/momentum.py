"""Carry each update on along the way that it has come, and take back what lowers the ELBO."""

import torch
from torch import Tensor

from gputensor.models.blrhs.inference.posterior import Posterior
from gputensor.models.blrhs.inference.updates import LEAST_DISPERSION

# The share of the last move that is added, at most; and what is left of that after a fall.
_MOST, _AFTER_A_FALL = 0.95, 0.8
# No parameter is carried on by more than this, in logs.
_LONGEST = 0.5


class Momentum:
    """Nesterov's scheme, in the logs of the parameters, for each member of a batch."""

    def __init__(self, start: Posterior) -> None:
        self.best = self._after_best = self._latest = start
        self.elbo = torch.full_like(start.shape, -torch.inf)  # of `best`
        self._age, self._most = torch.zeros_like(start.shape), torch.full_like(start.shape, _MOST)

    def select(self, members: Tensor) -> None:
        states = self.best, self._after_best, self._latest
        self.best, self._after_best, self._latest = (state.select(members) for state in states)
        self.elbo = self.elbo[members]
        self._age, self._most = self._age[members], self._most[members]

    def jump(self, old: Posterior, new: Posterior) -> None:
        """The next update is `new` in place of `old`, by a move that must not be carried on."""
        entries = self._latest.entries * new.entries / old.entries
        rate = self._latest.rate * new.rate / old.rate
        self._latest = self._latest._replace(entries=entries, rate=rate)

    def step(self, old: Posterior, new: Posterior, elbo: Tensor | None) -> Posterior:
        """Where to go on. new: the update of `old`. elbo: that of `old`, if it is known."""
        move = (new.entries / self._latest.entries).log_()
        uphill = ((new.entries - old.entries) * move).sum(1) > 0
        self._age = (self._age + 1) * uphill
        if elbo is not None:
            rose = (elbo >= self.elbo) | self.elbo.isinf()
            self.best, self.elbo = old.where(rose, self.best), elbo.where(rose, self.elbo)
            new = self._after_best = new.where(rose, self._after_best)
            self._age *= rose
            self._most = (self._most * torch.where(rose, 1.02, _AFTER_A_FALL)).clamp(max=_MOST)
        share = ((self._age - 1) / (self._age + 2)).clamp(min=0).minimum(self._most)
        before, self._latest = self._latest, new

        def carried(moves: Tensor, share: Tensor) -> Tensor:
            return (moves.nan_to_num(0, 0, 0) * share).clamp_(-_LONGEST, _LONGEST).exp_()

        entries = new.entries * carried(move, share[:, None])
        entries = entries.maximum(new.entries.minimum(new.prior))
        rate = new.rate / carried((new.total / before.total).log(), share)
        dispersion = new.dispersion
        if dispersion is not before.dispersion:
            further = dispersion * carried((dispersion / before.dispersion).log(), share)
            dispersion = further.maximum(dispersion.clamp(max=LEAST_DISPERSION))
        return new._replace(entries=entries, rate=rate, dispersion=dispersion)
