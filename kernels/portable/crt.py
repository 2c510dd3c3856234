"""CRT draws: a job is an element."""

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.portable import Launcher
from gputensor.kernels.rng import Key
from gputensor.kernels.scalar import Share, jobs
from gputensor.kernels.scalar.crt import crt as draw
from gputensor.kernels.scalar.philox import open_stream


@jobs
def _seat(
    share: Share, customers: ndarray, concentration: ndarray, key: Key, tables: ndarray
) -> None:
    for job in range(share.start, share.stop, share.step):
        at = row, element = divmod(job, tables.shape[1])
        tables[at] = draw(customers[at], concentration[at], open_stream(key, row, element))[0]


def crt(
    launcher: Launcher, customers: Tensor, concentration: Tensor, key: Key, tables: Tensor
) -> None:
    launcher.run(_seat, tables.numel(), customers, concentration, key, tables)
