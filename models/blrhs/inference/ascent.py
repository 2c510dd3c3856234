"""Run the updates until they converge, or until held-out cells say stop.

A batch is some groups of restarts, one group for each prior strength.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.models.blrhs.inference.updates import Engine, Posterior, joined, per_member

# From a posterior and its ELBO [group, restart], each group's held-out error.
Judge = Callable[[Posterior, Tensor], Tensor]
# A held-out error must fall by this share to count as progress.
_PROGRESS = 1e-4


class Control(NamedTuple):
    epochs: int
    tolerance: float  # the ELBO's relative change in one epoch
    check_every: int
    patience: int  # epochs without progress on the held-out cells


class Ascent(NamedTuple):
    """Each group as it was at its last check, or at its best if cells were held out."""

    posterior: Posterior
    elbo: Tensor  # [group, restart]
    history: Tensor  # [group, restart, check]; NaN after a group has stopped
    error: Tensor  # [group], like the two below; inf if no cells were held out
    epochs: Tensor
    settled: Tensor  # whether it stopped before the limit on epochs

    def group(self, index: int) -> "Ascent":
        restarts = self.elbo.shape[1]
        posterior = self.posterior.select(slice(index * restarts, (index + 1) * restarts))
        return Ascent(posterior, *(field[index : index + 1] for field in self[1:]))


def random_start(
    engine: Engine, marginals: list[Tensor], strengths: Tensor, restarts: int, rng: Rng
) -> Posterior:
    """The data's marginals times exponential noise. Every strength has the same restarts."""
    graph, total = engine.graph, engine.totals.total / engine.totals.observed_share
    strength, tables = strengths.repeat_interleave(restarts), []
    for table in graph.tables:
        values = -draws.uniform(strengths.new_empty(restarts, *graph.shape(table.axes)), rng).log()
        for axis, name in enumerate(table.children, 1):
            if name in graph.modes:
                means = marginals[graph.modes.index(name)]
                means = means.where(~means.isnan(), means.nanmean())
                values *= (means + 1e-6 * means.mean()).view(-1, *[1] * (values.ndim - axis - 1))
        values /= values.sum(tuple(range(1, 1 + len(table.children))), keepdim=True)
        values = values.repeat(len(strengths), *[1] * len(table.axes)) * total
        prior = per_member(strength / graph.size(table.axes), values)
        tables.append(values / graph.size(table.parents) + prior)
    return Posterior(tables, strength, strength + total, engine.prior_rate(strength))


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
    current, active = start, np.arange(groups)
    # The decisions are made on the host, from one read of the scores at each check.
    elbo, latest = np.full((2, *members.shape), -np.inf)
    error, (kept_at, progress_at, calm) = np.full(groups, np.inf), np.zeros((3, groups), np.int64)
    kept = {group: (start, rows) for group, rows in enumerate(members)}
    settled, history, checked_at = np.zeros(groups, bool), [], 0
    for epoch in range(1, control.epochs + 1):
        due = epoch % control.check_every == 0 or epoch == control.epochs
        current, scored = engine.epoch(current, score=due)
        if scored is None:
            continue
        scores = scored.cpu().numpy().reshape(len(active), -1)
        history.append(np.full_like(elbo, np.nan))
        history[-1][active] = scores
        with np.errstate(invalid="ignore"):  # an overflow is reported when the fit ends
            allowed = control.tolerance * (epoch - checked_at) * abs(scores)
            # One calm check may be a saddle point, from which restarts often begin.
            calm[active] = (calm[active] + 1) * (abs(scores - latest[active]) < allowed).all(1)
        latest[active], checked_at, done = scores, epoch, calm[active] >= 2

        better = np.ones_like(done)
        if judge is not None:
            errors = judge(current, scored.view(len(active), -1)).cpu().numpy()
            better = errors < error[active]
            progress_at[active[errors < (1 - _PROGRESS) * error[active]]] = epoch
            error[active[better]] = errors[better]
            done |= epoch - progress_at[active] >= control.patience
        elbo[active[better]], kept_at[active[better]] = scores[better], epoch
        kept |= {active[place]: (current, members[place]) for place in better.nonzero()[0]}

        report(epoch, control.epochs)
        if done.any():
            settled[active[done]] = True
            rows = torch.as_tensor(members[: len(active)][~done].flatten(), device=device)
            current, active = current.select(rows), active[~done]
            if not len(active):
                break
    report(control.epochs, control.epochs)
    best = joined([whole.select(slice(rows[0], rows[-1] + 1)) for whole, rows in kept.values()])
    fields = elbo, np.stack(history, -1), error, kept_at, settled
    return Ascent(best, *(torch.as_tensor(field, device=device) for field in fields))
