"""CRT draws: a job is an element."""

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.random.crt.scalar import crt as draw
from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.jit import Share, jobs
from gputensor.kernels.runtime.launcher import Launcher


@jobs
def _seat(
    share: Share,
    customers: ndarray,
    concentration: ndarray,
    key: Key,
    tables: ndarray,
    lanes: int,
) -> None:
    for job in range(share.start, share.stop, share.step):
        at = row, element = divmod(job, tables.shape[1])
        tables[at] = draw(customers[at], concentration[at], open_stream(key, row, element), lanes)[
            0
        ]


def crt(
    launcher: Launcher, customers: Tensor, concentration: Tensor, key: Key, tables: Tensor
) -> None:
    launcher.run(_seat, tables.numel(), customers, concentration, key, tables, launcher.LANES)
