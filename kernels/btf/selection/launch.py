"""Lag selection: a job is a chain of a series."""

from gputensor.kernels.btf.rows.definition import RatePrior, Rows
from gputensor.kernels.btf.selection.definition import Partitions, Rules
from gputensor.kernels.btf.selection.scalar import sweep_partitions
from gputensor.kernels.btf.selection.scalar_groups import Scratch
from gputensor.kernels.random.philox import later_key, open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.jit import Share, jobs
from gputensor.kernels.runtime.launcher import Launcher


@jobs
def _select(
    share: Share,
    rows: Rows,
    prior: RatePrior,
    rules: Rules,
    state: Partitions,
    key: Key,
    sweeps: int,
    room: Scratch,
) -> None:
    mine = share.worker, 0
    scratch = Scratch(room[0][mine], room[1][mine], room[2][mine], room[3][mine], room[4][mine])
    for job in range(share.start, share.stop, share.step):
        chain, series = divmod(job, len(rows.times))
        for sweep in range(sweeps):
            sweep_partitions(
                rows,
                prior,
                rules,
                state,
                chain,
                series,
                scratch,
                open_stream(later_key(key, sweep), chain, series),
            )


def selection_sweep(
    launcher: Launcher,
    rows: Rows,
    prior: RatePrior,
    rules: Rules,
    state: Partitions,
    key: Key,
    sweeps: int,
) -> None:
    count, levels, pairs = rows.times.shape[1], state.members.shape[3], state.size_index.numel()
    groups = min(count, rules.max_core)
    needs = [
        ("int32", count),
        ("int32", rules.max_core),
        ("float64", groups, levels, 2),
        ("float64", groups, 2),
        ("int32", 3, levels),
    ]
    room = Scratch(*launcher.scratch(pairs, needs, rows.times.device))
    launcher.run(
        _select,
        pairs,
        rows,
        prior,
        rules,
        state,
        key,
        sweeps,
        room,
        threads=len(room[0]),
        uneven=True,
    )
