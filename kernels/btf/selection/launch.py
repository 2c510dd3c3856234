"""Lag selection: a job is a chain of a series."""

from typing import Any

from numpy import ndarray

from gputensor.kernels.btf.rows.definition import RatePrior, Rows
from gputensor.kernels.btf.selection.definition import Partitions, Rules
from gputensor.kernels.btf.selection.scalar import sweep_partitions
from gputensor.kernels.btf.selection.scalar_groups import Scratch
from gputensor.kernels.random.philox import later_key, open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.gpu.thread_group import barrier, is_leader, thread_rank
from gputensor.kernels.runtime.jit import Share, inlined, long_jobs
from gputensor.kernels.runtime.launcher import Launcher, run_chains


@inlined
def _copy(members: ndarray, classes: ndarray, to_members: ndarray, to_classes: ndarray) -> None:
    for predictor in range(len(classes)):
        to_classes[predictor] = classes[predictor]
        for level in range(members.shape[1]):
            to_members[predictor, level] = members[predictor, level]


@long_jobs
def _select(
    share: Share,
    rows: Rows,
    prior: RatePrior,
    rules: Rules,
    state: Partitions,
    key: Key,
    sweeps: int,
    room: tuple[ndarray, ...],
) -> None:
    ours, mine = (share.worker, 0), (share.worker, 0, thread_rank())
    scratch = Scratch(
        room[0][ours], room[1][ours], room[2][ours], room[3][ours], room[4][ours], room[5][mine]
    )
    members, classes = room[6][mine], room[7][mine]
    for job in range(share.start, share.stop, share.step):
        at = chain, series = divmod(job, len(rows.times))
        _copy(state.members[at], state.classes[at], members, classes)
        size_index = state.size_index[at]
        for sweep in range(sweeps):
            partitions = Partitions(members, classes, size_index)
            stream = open_stream(later_key(key, sweep), chain, series)
            size_index = sweep_partitions(rows, prior, rules, partitions, series, scratch, stream)
        barrier()
        if is_leader():
            _copy(members, classes, state.members[at], state.classes[at])
            state.size_index[at] = size_index


def selection_sweep(launcher: Launcher, *arguments: Any) -> None:
    rows, _prior, rules, state, *_ = arguments
    count, levels, pairs = rows.times.shape[1], state.members.shape[3], state.size_index.numel()
    groups, predictors = min(count, rules.max_core), state.members.shape[2]
    group_size = launcher.choose_group_size(pairs, count, partly_serial=True)
    needs = [
        ("int32", count),
        ("int32", rules.max_core),
        ("float64", groups, levels, 2),
        ("float64", groups, 2),
        ("float64", max(groups, group_size)),
        ("int32", group_size, 3, levels),
        ("uint8", group_size, predictors, levels),
        ("int64", group_size, predictors),
    ]
    room = tuple(launcher.scratch(pairs, needs, rows.times.device))
    run_chains(launcher, _select, pairs, group_size, *arguments, room)
