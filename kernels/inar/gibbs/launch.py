"""The INAR sweep: a job is a chain of a series."""

from gputensor.kernels.inar.gibbs.definition import Chain, Prior, Steps
from gputensor.kernels.inar.gibbs.scalar import sweep_inar
from gputensor.kernels.inar.gibbs.scalar_urn import KEPT_CLUSTERS, KEPT_COUNTS, Scratch
from gputensor.kernels.random.philox import later_key, open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.jit import Share, jobs
from gputensor.kernels.runtime.launcher import Launcher


@jobs
def _sweep_inars(
    share: Share, steps: Steps, prior: Prior, state: Chain, key: Key, sweeps: int, room: Scratch
) -> None:
    mine = share.worker, 0
    scratch = Scratch(room[0][mine], room[1][mine], room[2][mine], room[3][mine], room[4][mine])
    for job in range(share.start, share.stop, share.step):
        at = chain, series = divmod(job, len(steps.first))
        own = Chain(
            state.counts[at], state.maturations[at], state.thinning[at], state.labels[at],
            state.rates[at], state.sizes[at],
        )  # fmt: skip
        for sweep in range(sweeps):
            sweep_inar(
                steps,
                prior,
                series,
                own,
                scratch,
                open_stream(later_key(key, sweep), chain, series),
            )


def inar_sweep(
    launcher: Launcher, steps: Steps, prior: Prior, state: Chain, key: Key, sweeps: int
) -> None:
    chains, series, times, order = state.maturations.shape
    shapes = (times,), (2, state.rates.shape[2] + 1), (order,), (KEPT_COUNTS, KEPT_CLUSTERS + 1)
    needs = [*(("float64", *shape) for shape in shapes), ("int64", KEPT_COUNTS)]
    room = Scratch(*launcher.scratch(chains * series, needs, state.rates.device))
    launcher.run(
        _sweep_inars, chains * series, steps, prior, state, key, sweeps, room,
        threads=len(room[0]), uneven=True,
    )  # fmt: skip
