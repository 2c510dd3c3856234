"""The trade: a job is a step of a chain. The even steps go first, and then the odd ones."""

from gputensor.kernels.pgds.trade.definition import Terms, Traded
from gputensor.kernels.pgds.trade.scalar import trade_at
from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.jit import Share, jobs
from gputensor.kernels.runtime.launcher import Launcher


@jobs
def _trade_half(share: Share, state: Traded, terms: Terms, key: Key, first: int, each: int) -> None:
    for job in range(share.start, share.stop, share.step):
        chain, time = job // each, first + 2 * (job % each)
        trade_at(state, terms, chain, time, open_stream(key, chain, time))


def pgds_trade(launcher: Launcher, state: Traded, terms: Terms, key: Key) -> None:
    chains, steps = state.shocks.shape
    for first in range(min(2, steps)):
        each = (steps - first + 1) // 2
        launcher.run(_trade_half, chains * each, state, terms, key, first, each)
