"""The moves of the shocks: a job is a chain."""

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.pgds.shocks.definition import Shocked, ShockPrior
from gputensor.kernels.pgds.shocks.scalar import move_law, move_shocks
from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.jit import Share, jobs
from gputensor.kernels.runtime.launcher import Launcher


@jobs
def _move_chains(
    share: Share, counts: ndarray, exposure: ndarray, state: Shocked, prior: ShockPrior, key: Key
) -> None:
    for chain in range(share.start, share.stop, share.step):
        logs, at = state.logs[chain], (chain, 0)
        scale, sd, memory = state.scale[at], state.law.sd[at], state.law.memory[at]
        sd, stream = move_shocks(
            counts[chain], exposure[chain], logs, (scale, sd, memory), prior,
            open_stream(key, chain, 0),
        )  # fmt: skip
        moved = move_law(logs, (scale, sd, memory), prior, stream)
        state.scale[at], state.law.sd[at], state.law.memory[at] = moved


def pgds_shocks(launcher: Launcher, counts: Tensor, *rest: object) -> None:
    launcher.run(_move_chains, len(counts), counts, *rest, uneven=True)
