"""A job is a run of entries on a CPU, and one entry on a GPU."""

from numba import uint64
from numpy import ndarray

from gputensor.kernels.blrhs.dirichlet.definition import Dirichlets
from gputensor.kernels.random.special.elementary import exp, log
from gputensor.kernels.random.special.scalar import lgamma_by_shift, shifted_polygamma
from gputensor.kernels.runtime.jit import Share, jobs
from gputensor.kernels.runtime.lanes.arithmetic import where
from gputensor.kernels.runtime.lanes.hints import widest_vectors
from gputensor.kernels.runtime.launcher import Launcher

_RUN = 512


@jobs
def _average_runs(
    share: Share,
    dirichlets: Dirichlets,
    floor: float,
    score: bool,
    geometric: ndarray,
    terms: ndarray,
    run: int,
    runs: int,
) -> None:
    widest_vectors()
    for job in range(share.start, share.stop, share.step):
        member, start = job // runs, job % runs * run
        entries, prior = dirichlets.entries[member], dirichlets.prior[member]
        logs = geometric[member]
        first, stop = uint64(start), uint64(min(start + run, len(entries)))
        # The look-ups have loops of their own, so that the others can use vectors.
        for position in range(first, stop):
            logs[position] = dirichlets.sum_digammas[member, uint64(dirichlets.column[position])]
        for position in range(first, stop):
            shifted, rest, _, _ = shifted_polygamma(entries[position])
            logs[position] = log(shifted) + rest - logs[position]
        if score:
            for position in range(first, stop):
                entry = entries[position]
                counts = entry - prior[position]
                terms[member, position] = counts * logs[position] - lgamma_by_shift(entry)
        for position in range(first, stop):
            logs[position] += dirichlets.log_sizes[uint64(dirichlets.column[position])]
        for position in range(first, stop):
            logs[position] = exp(where(logs[position] < floor, floor, logs[position]))


def geometric_means(launcher: Launcher, dirichlets: Dirichlets, *rest: object) -> None:
    members, entries = dirichlets.entries.shape
    run = 1 if launcher.LANES == 1 else _RUN
    runs = -(-entries // run)
    launcher.run(_average_runs, members * runs, dirichlets, *rest, run, runs)
