"""CRT draws: a thread for each element."""

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.random.crt.scalar import crt as draw
from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cuda_launcher import run
from gputensor.kernels.runtime.jit import Share, jobs


@jobs
def _seat(
    share: Share, customers: ndarray, concentration: ndarray, key: Key, tables: ndarray
) -> None:
    for job in range(share.start, share.stop, share.step):
        at = row, element = divmod(job, tables.shape[1])
        tables[at] = draw(customers[at], concentration[at], open_stream(key, row, element))


def crt(customers: Tensor, concentration: Tensor, key: Key, tables: Tensor) -> None:
    run(_seat, tables.numel(), customers, concentration, key, tables)
