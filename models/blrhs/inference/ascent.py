"""Run the updates until they converge, or until held-out cells say stop.

A batch is some groups of restarts, one group for each prior strength.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gputensor.models.blrhs.inference.momentum import Momentum
from gputensor.models.blrhs.inference.posterior import Posterior
from gputensor.models.blrhs.inference.smoothness import with_smooth_priors
from gputensor.models.blrhs.inference.updates import Engine

# From a posterior and its ELBO [group, restart], each group's held-out error.
Judge = Callable[[Posterior, Tensor], Tensor]
# A held-out error must fall by this share to count as progress.
_PROGRESS = 1e-4
# The dispersion waits so long: it would take what a young fit lacks for noise, and slow it down.
_POISSON_EPOCHS = 15
# From this age on a fit has its dispersion and its first smooth priors.
GROWN = 25


class Control(NamedTuple):
    epochs: int
    tolerance: float  # the ELBO's relative change in one epoch
    check_every: int
    patience: int  # epochs without progress on the held-out cells
    age: int = 0  # the epochs that the start has behind it
    slack: float = 0.0  # a later state is kept unless its held-out error is higher by this share


class Ascent(NamedTuple):
    """Each group as it was at its last check, or at its best if cells were held out."""

    posterior: Posterior
    elbo: Tensor  # [group, restart]
    history: Tensor  # [group, restart, check]; NaN after a group has stopped
    error: Tensor  # [group], like the two below; inf if no cells were held out
    epochs: Tensor
    settled: Tensor  # whether it stopped before the limit on epochs

    def groups(self, kept: list[int]) -> "Ascent":
        members = torch.arange(self.elbo.numel(), device=self.elbo.device).view_as(self.elbo)
        posterior = self.posterior.select(members[kept].flatten())
        return Ascent(posterior, *(field[kept] for field in self[1:]))


def _renews_priors(age: int) -> bool:
    return age % (GROWN if age < 4 * GROWN else 4 * GROWN) == GROWN - 1


@torch.inference_mode()  # which spares each small operation a third of its time
def _epoch(
    engine: Engine, momentum: Momentum, current: Posterior, age: int, *, score: bool
) -> tuple[Posterior, Tensor | None]:
    """Where to go on, and the ELBO of `current` if it is asked for."""
    tally = engine.tally(current, score=score)
    updated = engine.updated(current, tally)
    if age <= _POISSON_EPOCHS:
        updated = updated._replace(dispersion=current.dispersion)
    if engine.form.smooth and _renews_priors(age):
        plain, updated = updated, with_smooth_priors(engine, current, updated, tally)
        momentum.jump(plain, updated)
    return momentum.step(current, updated, tally.elbo), tally.elbo


def ascend(
    engine: Engine,
    start: Posterior,
    groups: int,
    control: Control,
    judge: Judge | None,
    report: Callable[[int, int], None],
) -> Ascent:
    """A group that has stopped leaves the batch."""
    device, members = start.shape.device, np.arange(len(start.shape)).reshape(groups, -1)
    current, active, momentum = start, np.arange(groups), Momentum(start)
    # The decisions are made on the host, from one read of the scores at each check.
    elbo, latest = np.full((2, *members.shape), -np.inf)
    error, (kept_at, progress_at, calm) = np.full(groups, np.inf), np.zeros((3, groups), np.int64)
    kept = {group: (start, rows) for group, rows in enumerate(members)}
    settled, history, checked_at = np.zeros(groups, bool), [], 0
    for epoch in range(1, control.epochs + 1):
        due = epoch % control.check_every == 0 or epoch == control.epochs
        age = control.age + epoch
        current, scored = _epoch(engine, momentum, current, age, score=due)
        if scored is None:
            continue
        both = torch.stack([scored, momentum.elbo]).cpu().numpy()
        tried, scores = both.reshape(2, len(active), -1)
        history.append(np.full_like(elbo, np.nan))
        history[-1][active] = scores
        with np.errstate(invalid="ignore"):  # an overflow is reported when the fit ends
            allowed = control.tolerance * (epoch - checked_at) * abs(scores)
            # One calm check may be a saddle point, from which restarts often begin.
            calm[active] = (calm[active] + 1) * (abs(tried - latest[active]) < allowed).all(1)
        latest[active], checked_at, done = scores, epoch, (calm[active] >= 2) & (age > GROWN)

        better = np.ones_like(done)
        if judge is not None:
            errors = judge(momentum.best, momentum.elbo.view(len(active), -1)).cpu().numpy()
            better = errors < (1 + control.slack) * error[active]
            progress_at[active[errors < (1 - _PROGRESS) * error[active]]] = epoch
            error[active] = np.fmin(error[active], errors)
            done |= epoch - progress_at[active] >= control.patience
        elbo[active[better]], kept_at[active[better]] = scores[better], epoch
        for position in better.nonzero()[0]:
            kept[active[position]] = momentum.best, members[position]

        report(epoch, control.epochs)
        if done.any():
            settled[active[done]] = True
            rows = torch.as_tensor(members[: len(active)][~done].flatten(), device=device)
            current, active = current.select(rows), active[~done]
            momentum.select(rows)
            if not len(active):
                break
    report(control.epochs, control.epochs)
    parts = [whole.select(slice(rows[0], rows[-1] + 1)) for whole, rows in kept.values()]
    fields = elbo, np.stack(history, -1), error, kept_at, settled
    best = Posterior.joined(*parts)
    return Ascent(best, *(torch.as_tensor(field, device=device) for field in fields))
