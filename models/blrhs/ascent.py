"""Run the updates until they converge, or until held-out cells say stop.

A batch is some groups of restarts, one group for each prior strength.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels import draws
from gputensor.kernels.rng import Rng
from gputensor.models.blrhs.updates import Engine, Posterior, per_member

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
    members = torch.arange(len(start.shape), device=start.shape.device).view(groups, -1)
    kept, current, active = start.select(members.flatten()), start, members[:, 0] // len(members[0])
    elbo = torch.full_like(members, -torch.inf, dtype=torch.float64)
    latest, error = elbo.clone(), -elbo[:, 0]
    kept_at, progress_at, calm = torch.zeros_like(active).repeat(3, 1)
    settled, history, checked_at = calm.bool(), [], 0
    for epoch in range(1, control.epochs + 1):
        due = epoch % control.check_every == 0 or epoch == control.epochs
        current, scores = engine.epoch(current, score=due)
        if scores is None:
            continue
        scores = scores.view(len(active), -1)
        history.append(torch.full_like(elbo, torch.nan).index_copy_(0, active, scores))
        allowed = control.tolerance * (epoch - checked_at) * scores.abs()
        # One calm check may be a saddle point, from which restarts often begin.
        calm[active] = (calm[active] + 1) * ((scores - latest[active]).abs() < allowed).all(1)
        latest[active], checked_at, done = scores, epoch, calm[active] >= 2

        better = torch.ones_like(done)
        if judge is not None:
            errors = judge(current, scores)
            better = errors < error[active]
            progress_at[active[errors < (1 - _PROGRESS) * error[active]]] = epoch
            error[active[better]] = errors[better]
            done |= epoch - progress_at[active] >= control.patience
        elbo[active[better]], kept_at[active[better]] = scores[better], epoch
        rows, sources = members[active[better]].flatten(), members[: len(active)][better].flatten()
        for target, source in zip(
            (*kept.tables, kept.shape), (*current.tables, current.shape), strict=True
        ):
            target[rows] = source[sources]

        report(epoch, control.epochs)
        if done.any():
            settled[active[done]] = True
            current, active = current.select(members[: len(active)][~done].flatten()), active[~done]
            if not len(active):
                break
    report(control.epochs, control.epochs)
    return Ascent(kept, elbo, torch.stack(history, -1), error, kept_at, settled)
