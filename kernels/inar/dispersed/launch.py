"""The sweep with negative binomial innovations: a job is a chain of a series."""

from typing import Any, NamedTuple

from numpy import ndarray

from gputensor.kernels.inar.dispersed.definition import DispersedChain
from gputensor.kernels.inar.dispersed.scalar import sweep_dispersed
from gputensor.kernels.inar.gibbs.definition import Chain, Prior, Steps
from gputensor.kernels.inar.gibbs.scalar import Draws
from gputensor.kernels.random.philox import key_of_part, later_key
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.gpu.thread_group import barrier, own
from gputensor.kernels.runtime.jit import Share, long_jobs
from gputensor.kernels.runtime.launcher import Launcher, run_chains


class _Scratch(NamedTuple):
    labels: ndarray  # [time], int32
    rates: ndarray  # [time]
    innovations: ndarray
    terms: ndarray  # [time + 1, or thread]
    matured: ndarray  # [lag]


@long_jobs
def _sweep_dispersed(
    share: Share,
    steps: Steps,
    prior: Prior,
    least: ndarray,
    state: DispersedChain,
    key: Key,
    sweeps: int,
    room: _Scratch,
) -> None:
    mine = share.worker, 0
    labels, z = room.labels[mine], room.innovations[mine]
    terms, matured = room.terms[mine], room.matured[mine]
    for time in own(len(labels)):
        labels[time] = time
    barrier()
    for job in range(share.start, share.stop, share.step):
        at = chain, series = divmod(job, len(steps.first))
        counts, maturations, thinning = state.counts[at], state.maturations[at], state.thinning[at]
        pair = DispersedChain(counts, maturations, thinning, state.rates[at], state.dispersion[at])
        plain = Chain(counts, maturations, thinning, labels, room.rates[mine], labels)
        for sweep in range(sweeps):
            draws = Draws(key_of_part(later_key(key, sweep), series), chain)
            sweep_dispersed(
                steps, prior, least[series], series, pair, plain, z, terms, matured, draws
            )


def dispersed_sweep(launcher: Launcher, *arguments: Any) -> None:
    *_, state, _key, _sweeps = arguments
    chains, series, times, order = state.maturations.shape
    group_size = launcher.choose_group_size(chains * series, times, partly_serial=True)
    lengths = times, times, max(times + 1, group_size), order
    needs = [("int32", times), *(("float64", length) for length in lengths)]
    room = _Scratch(*launcher.scratch(chains * series, needs, state.rates.device))
    run_chains(launcher, _sweep_dispersed, chains * series, group_size, *arguments, room)
