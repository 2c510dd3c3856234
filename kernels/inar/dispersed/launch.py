"""The sweep with negative binomial innovations: a job is a chain of a series."""

from typing import NamedTuple

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.inar.dispersed.definition import DispersedChain
from gputensor.kernels.inar.dispersed.scalar import sweep_dispersed
from gputensor.kernels.inar.gibbs.definition import Chain, Prior, Steps
from gputensor.kernels.inar.gibbs.scalar import Draws
from gputensor.kernels.random.philox import key_of_part, later_key
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.gpu.thread_group import barrier, own
from gputensor.kernels.runtime.jit import Share, jobs
from gputensor.kernels.runtime.launcher import Launcher


class _Scratch(NamedTuple):
    labels: ndarray  # [time], int32
    rates: ndarray  # [time]
    innovations: ndarray
    terms: ndarray  # [time + 1, or thread]
    matured: ndarray  # [lag]


@jobs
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
    labels = room.labels[mine]
    for time in own(len(labels)):
        labels[time] = time
    barrier()
    for job in range(share.start, share.stop, share.step):
        at = chain, series = divmod(job, len(steps.first))
        counts, maturations, thinning = state.counts[at], state.maturations[at], state.thinning[at]
        distribution = DispersedChain(
            counts, maturations, thinning, state.rates[at], state.dispersion[at]
        )
        plain = Chain(counts, maturations, thinning, labels, room.rates[mine], labels)
        for sweep in range(sweeps):
            draws = Draws(key_of_part(later_key(key, sweep), series), chain)
            sweep_dispersed(
                steps,
                prior,
                least[series],
                series,
                distribution,
                plain,
                room.innovations[mine],
                room.terms[mine],
                room.matured[mine],
                draws,
            )


def dispersed_sweep(
    launcher: Launcher,
    steps: Steps,
    prior: Prior,
    least: Tensor,
    state: DispersedChain,
    key: Key,
    sweeps: int,
) -> None:
    chains, series, times, order = state.maturations.shape
    group_size = launcher.choose_group_size(chains * series, times)
    lengths = times, times, max(times + 1, group_size), order
    needs = [("int32", times), *(("float64", length) for length in lengths)]
    room = _Scratch(*launcher.scratch(chains * series, needs, state.rates.device))
    launcher.run(
        _sweep_dispersed,
        chains * series,
        steps,
        prior,
        least,
        state,
        key,
        sweeps,
        room,
        threads=len(room[0]),
        uneven=True,
        group_size=group_size,
    )
