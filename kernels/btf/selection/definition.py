"""Lag selection: Metropolis moves on the partition of each predictor's levels into classes.

The rows that agree in the class of every predictor form a cell, whose rate is integrated out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.btf.rows.definition import (
    RatePrior,
    Rows,
    predictor_levels,
    sample_size,
    tally_cells,
    total_evidence,
)
from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Key, Rng
from gputensor.kernels.random.sweeps import run_sweeps
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.operation import operation

SPLIT, MERGE, ADJUST = 0, 1, 2


class Rules(NamedTuple):
    """A partition into k classes has the log prior −penalty × lag × k − costs[source, k]."""

    penalty: float  # φ
    costs: Array  # [series, k]
    ordered: bool  # whether a class is a run of adjacent levels
    max_core: int
    moves: int  # for each predictor in a sweep
    pair_moves: int  # in a sweep; none if there is one predictor


class Partitions(NamedTuple):
    members: Array  # [chain, series, predictor, level], uint8: the class of each level
    classes: Array  # k: [chain, series, predictor]
    size_index: Array  # [chain, series]


@operation(writes=["state"])
def _fused_selection_sweep(
    rows: Rows, prior: RatePrior, rules: Rules, state: Partitions, key: Key, sweeps: int
) -> None: ...


def sweep_partitions(
    rows: Rows, prior: RatePrior, rules: Rules, state: Partitions, rng: Rng, sweeps: int = 1
) -> Partitions:
    """It may overwrite `state`."""
    return run_sweeps(_fused_selection_sweep, _sweep, (rows, prior, rules), state, rng, sweeps)


def _sweep(rows: Rows, prior: RatePrior, rules: Rules, state: Partitions, rng: Rng) -> Partitions:
    """Moves on each predictor in turn, then on pairs of them, then on the size."""
    # A cell's number has a digit for each predictor. The lowest leaves, and returns as the highest.
    cells = _cells(rows, state)
    for predictor in range(len(rows.lags)):
        others = cells // state.classes[:, :, predictor, None]
        cells = _visit(rows, prior, rules, state, predictor, others, rng)
    for _ in range(rules.pair_moves):
        state, cells = _move_pair(rows, prior, rules, state, cells, rng)
    tallies = tally_cells(rows, cells, rules.max_core)
    return state._replace(size_index=sample_size(*tallies, prior, state.size_index, rng))


def _cells(rows: Rows, state: Partitions) -> Tensor:
    cells = state.classes.new_zeros(*state.size_index.shape, rows.times.shape[1])
    for predictor in reversed(range(len(rows.lags))):
        classes = state.classes[:, :, predictor, None]
        cells = cells * classes + _digits(rows, predictor, state.members[:, :, predictor])
    return cells


def _move_pair(
    rows: Rows, prior: RatePrior, rules: Rules, state: Partitions, cells: Tensor, rng: Rng
) -> tuple[Partitions, Tensor]:
    """Two predictors each go from one class to two, or from two to one.

    That finds lags which matter only together, and lets one take another's place.
    """
    count, k = len(rows.lags), state.classes
    first = draws.index_below(torch.full_like(k[..., :1], count), rng)
    second = (first + 1 + draws.index_below(torch.full_like(first, count - 1), rng)) % count
    chosen = torch.zeros_like(k, dtype=torch.bool).scatter_(2, torch.cat([first, second], 2), True)
    levels = rows.level_counts[rows.sources]
    level = torch.arange(state.members.shape[3], device=k.device)
    if rules.ordered:
        upper = level > draws.index_below((levels - 1).expand_as(k), rng)[..., None]
        ways = (levels - 1).double().log()
    else:
        upper = draws.uniform(state.members.double(), rng) < 0.5
        ways = (levels - 1).double() * math.log(2)
    upper &= (level < levels[..., None]) & (k == 1)[..., None]
    can = (k == 2) | ((upper.sum(3) > 0) & (upper.sum(3) < levels))
    possible = (can | ~chosen).all(2) & ((3 - k).where(chosen, k).prod(2) <= rules.max_core)
    chosen &= possible[..., None]
    members = upper.byte().where(chosen[..., None], state.members)
    new = state._replace(members=members, classes=(3 - k).where(chosen, k))
    gains = (new.classes - k) * (ways - rules.penalty * rows.lags.double())
    gains += rules.costs[rows.sources, k] - rules.costs[rows.sources, new.classes]
    moved = _cells(rows, new)
    before = total_evidence(*tally_cells(rows, cells, rules.max_core), prior, state.size_index)
    after = total_evidence(*tally_cells(rows, moved, rules.max_core), prior, state.size_index)
    gain = gains.where(chosen, 0.0).sum(2) + after - before
    accepted = (draws.uniform(gain, rng).log() <= gain)[..., None]
    state.members.copy_(new.members.where(accepted[..., None], state.members))
    state.classes.copy_(new.classes.where(accepted, k))
    return state, moved.where(accepted, cells)


def _digits(rows: Rows, predictor: int, members: Tensor) -> Tensor:
    levels = predictor_levels(rows, torch.full_like(rows.row_counts, predictor))
    return members.long().gather(2, levels.expand(len(members), -1, -1))


def _visit(
    rows: Rows,
    prior: RatePrior,
    rules: Rules,
    state: Partitions,
    predictor: int,
    others: Tensor,
    rng: Rng,
) -> Tensor:
    """others: each row's cell without this predictor. Returns the cells with it."""
    members, classes = state.members[:, :, predictor], state.classes[:, :, predictor]
    stride, sources = state.classes.prod(-1) // classes, rows.sources[:, predictor]

    def cells_of(members: Tensor) -> Tensor:
        return others + stride[..., None] * _digits(rows, predictor, members)

    def log_posterior(members: Tensor, classes: Tensor) -> Tensor:
        tallies = tally_cells(rows, cells_of(members), rules.max_core)
        penalty = rules.penalty * (rows.lags[predictor] * classes).double()
        log_prior = -penalty - rules.costs[sources, classes]
        return log_prior + total_evidence(*tallies, prior, state.size_index)

    levels, room = rows.level_counts[sources], rules.max_core // stride
    current = log_posterior(members, classes)
    for _ in range(rules.moves):
        *proposal, log_ratio = _propose(members.long(), classes, levels, room, rules.ordered, rng)
        proposed = log_posterior(*proposal)
        accepted = draws.uniform(current, rng).log() <= proposed - current + log_ratio
        members.copy_(proposal[0].where(accepted[..., None], members))
        classes.copy_(proposal[1].where(accepted, classes))
        current = proposed.where(accepted, current)
    return cells_of(members)


def log_split_ratio(classes: Tensor, size: Tensor, ordered: bool) -> Tensor:
    """ln q(merge back)/q(split), for a split of one of so many classes, of `size` levels."""
    ways = (classes * (size - 1.0).double()).log() if ordered else size.double() * math.log(2)
    return ways - classes.double().log1p()


def _propose(
    members: Tensor, classes: Tensor, level_counts: Tensor, room: Tensor, ordered: bool, rng: Rng
) -> tuple[Tensor, Tensor, Tensor]:
    """The levels of two classes are dealt to them anew: a split's second one is new, and a merge
    leaves its second one empty. A move that is impossible proposes the partition as it is.
    """
    level = torch.arange(members.shape[2], device=members.device)
    exists, k = level < level_counts[:, None], classes[..., None]
    kind, first = draws.index_below(torch.full_like(k, 3), rng), draws.index_below(k, rng)
    if ordered:
        after = ((members == first) * exists * level).amax(-1, keepdim=True) + 1
        second = members.gather(2, after.minimum(level_counts[:, None] - 1))
    else:
        second = (first + 1 + draws.index_below(k - 1, rng)) % k
    second = k.where(kind == SPLIT, second)
    in_pair = exists & ((members == first) | (members == second))
    size, position = in_pair.sum(-1, keepdim=True), in_pair.cumsum(-1) - 1
    if ordered:
        to_second = position > draws.index_below(size - 1, rng)
    else:
        coins = draws.uniform(position.double(), rng) < 0.5
        one_moved = (members == second) ^ (position == draws.index_below(size, rng))
        to_second = coins.where(kind == SPLIT, one_moved)
    to_second &= in_pair & (kind != MERGE)
    proposal = torch.where(to_second, second, first.where(in_pair, members))
    proposal = second.where((kind == MERGE) & (proposal == k - 1), proposal)
    new_k, moved = k + (kind == SPLIT).long() - (kind == MERGE).long(), to_second.sum(-1, True)
    possible = (first != second) & (new_k <= room[..., None])
    possible &= (kind == MERGE) | ((moved > 0) & (moved < size))
    log_ratio = (new_k - k) * log_split_ratio(k.minimum(new_k), size, ordered)
    new_k, log_ratio = new_k.where(possible, k), log_ratio.where(possible, 0.0)
    return proposal.where(possible, members), new_k[..., 0], log_ratio[..., 0]
