"""A thread for each element."""

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.random.sparse_gamma.scalar import sparse_gamma as draw
from gputensor.kernels.runtime.cuda_launcher import run
from gputensor.kernels.runtime.jit import Share, jobs


@jobs
def _draw_each(share: Share, counts: ndarray, prior: float, key: Key) -> None:
    for job in range(share.start, share.stop, share.step):
        at = row, element = divmod(job, counts.shape[1])
        counts[at] = draw(counts[at], prior, open_stream(key, row, 0), element)


def sparse_gamma(counts: Tensor, prior: float, key: Key) -> None:
    run(_draw_each, counts.numel(), counts, prior, key)
