"""The INAR sweep: a job is a chain of a series."""

from gputensor.kernels.inar.gibbs.definition import Chain, Prior, Steps
from gputensor.kernels.inar.gibbs.scalar import Draws, sweep_inar
from gputensor.kernels.inar.gibbs.scalar_urn import KEPT_CLUSTERS, KEPT_COUNTS, Scratch
from gputensor.kernels.random.philox import key_of_part, later_key
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.jit import Share, long_jobs
from gputensor.kernels.runtime.launcher import Launcher, run_chains


@long_jobs
def _sweep_inars(
    share: Share, steps: Steps, prior: Prior, state: Chain, key: Key, sweeps: int, room: Scratch
) -> None:
    ours = share.worker, 0
    scratch = Scratch(
        room[0][ours], room[1][ours], room[2][ours], room[3][ours], room[4][ours], room[5][ours]
    )
    for job in range(share.start, share.stop, share.step):
        at = chain, series = divmod(job, len(steps.first))
        own = Chain(
            counts=state.counts[at],
            maturations=state.maturations[at],
            thinning=state.thinning[at],
            labels=state.labels[at],
            rates=state.rates[at],
            sizes=state.sizes[at],
        )
        for sweep in range(sweeps):
            draws = Draws(key_of_part(later_key(key, sweep), series), chain)
            sweep_inar(steps, prior, series, own, scratch, draws)


def inar_sweep(launcher: Launcher, steps: Steps, prior: Prior, state: Chain, *rest: object) -> None:
    chains, series, times, order = state.maturations.shape
    pairs = chains * series
    group_size = launcher.choose_group_size(pairs, times, partly_serial=True)
    needs = Scratch(
        innovations=("float64", times),
        terms=("float64", max(times + 1, group_size)),
        by_cluster=("float64", 2, state.rates.shape[2] + 1),
        matured=("float64", order),
        likelihoods=("float64", KEPT_COUNTS, KEPT_CLUSTERS + 1),
        known=("int64", KEPT_COUNTS),
    )
    room = Scratch(*launcher.scratch(pairs, needs, state.rates.device))
    run_chains(launcher, _sweep_inars, pairs, group_size, steps, prior, state, *rest, room)
