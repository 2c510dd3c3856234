"""The sweep with negative binomial innovations: a job is a chain of a series."""

from typing import NamedTuple

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.inar.dispersed.definition import DispersedChain
from gputensor.kernels.inar.dispersed.scalar import sweep_dispersed
from gputensor.kernels.inar.gibbs.definition import Chain, Prior, Steps
from gputensor.kernels.random.philox import later_key, open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.jit import Share, jobs
from gputensor.kernels.runtime.launcher import Launcher


class _Scratch(NamedTuple):
    labels: ndarray  # [time], int32
    rates: ndarray  # [time]
    innovations: ndarray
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
    for time in range(len(labels)):
        labels[time] = time
    for job in range(share.start, share.stop, share.step):
        at = chain, series = divmod(job, len(steps.first))
        counts, maturations, thinning = state.counts[at], state.maturations[at], state.thinning[at]
        own = DispersedChain(counts, maturations, thinning, state.rates[at], state.dispersion[at])
        plain = Chain(counts, maturations, thinning, labels, room.rates[mine], labels)
        for sweep in range(sweeps):
            sweep_dispersed(
                steps, prior, least[series], series, own, plain, room.innovations[mine],
                room.matured[mine], open_stream(later_key(key, sweep), chain, series),
            )  # fmt: skip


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
    needs = [("int32", times), ("float64", times), ("float64", times), ("float64", order)]
    room = _Scratch(*launcher.scratch(chains * series, needs, state.rates.device))
    launcher.run(
        _sweep_dispersed, chains * series, steps, prior, least, state, key, sweeps, room,
        threads=len(room[0]), uneven=True,
    )  # fmt: skip
