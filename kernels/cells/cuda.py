"""The cells' rates: a thread for each cell of each chain."""

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.cells.definition import Cells
from gputensor.kernels.cells.scalar import dot
from gputensor.kernels.runtime.cuda_launcher import run
from gputensor.kernels.runtime.jit import Share, jobs


@jobs
def _rate_each(
    share: Share, cells: Cells, loadings: ndarray, factors: ndarray, rates: ndarray
) -> None:
    for job in range(share.start, share.stop, share.step):
        chain, cell = divmod(job, rates.shape[1])
        feature, step = cells.feature[cell], cells.step[cell]
        rates[chain, cell] = dot(loadings[chain, feature], factors[chain, step])


def cell_rates(cells: Cells, loadings: Tensor, factors: Tensor, rates: Tensor) -> None:
    run(_rate_each, rates.numel(), cells, loadings, factors, rates)
