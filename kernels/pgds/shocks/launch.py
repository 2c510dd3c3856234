"""The moves of the shocks: a job is a chain."""

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.pgds.shocks.definition import Shocked, ShockPrior
from gputensor.kernels.pgds.shocks.scalar import move_each_shock, move_process, stretch_shocks
from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.gpu.thread_group import is_leader
from gputensor.kernels.runtime.jit import Share, jobs
from gputensor.kernels.runtime.launcher import Launcher


@jobs
def _move_chains(
    share: Share,
    counts: ndarray,
    exposure: ndarray,
    state: Shocked,
    prior: ShockPrior,
    key: Key,
    room: ndarray,
) -> None:
    for chain in range(share.start, share.stop, share.step):
        logs, at, terms = state.logs[chain], (chain, 0), room[chain]
        old = scale, sd, memory = state.scale[at], state.process.sd[at], state.process.memory[at]
        move_each_shock(counts[chain], exposure[chain], logs, old, key, chain)
        stream = open_stream(key, chain, 0)
        sd, stream = stretch_shocks(counts[chain], exposure[chain], logs, old, prior, terms, stream)
        moved = move_process(logs, (scale, sd, memory), prior, terms, stream)
        if is_leader():
            state.scale[at], state.process.sd[at], state.process.memory[at] = moved


def pgds_shocks(launcher: Launcher, counts: Tensor, *rest: object) -> None:
    group_size, room = launcher.choose_group_size(*counts.shape), counts.new_empty(counts.shape)
    launcher.run(_move_chains, len(counts), counts, *rest, room, uneven=True, group_size=group_size)
