"""Ratios. A thread takes evenly spaced cells of one member, and has its own part of the score.

Over a list of cells the sums are atomic, so their last digits depend on the threads' order.
"""

from typing import Any

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.blrhs.ratios.definition import Ratios, through_products
from gputensor.kernels.blrhs.ratios.scalar import cell_ratio, log_score, to_ratios
from gputensor.kernels.cells.definition import Cells
from gputensor.kernels.runtime.cuda_launcher import cuda, device_function, run, spaced_sums
from gputensor.kernels.runtime.jit import Share, jobs


@jobs
def _divide_spaced(
    share: Share, model: ndarray, values: ndarray, sizes: ndarray, score: bool, scores: ndarray
) -> None:
    for job in range(share.start, share.stop, share.step):
        member, first = divmod(job, scores.shape[1])
        own, given = model[member, first :: scores.shape[1]], values[first :: scores.shape[1]]
        if score:
            scores[member, first] = log_score(own, given, sizes[member])
        to_ratios(own, given, sizes[member])


def dense_ratios(
    values: Tensor, left: Tensor, right: Tensor, sizes: Tensor, score: bool, sums: Ratios
) -> None:
    def divide(model: Tensor) -> Tensor:
        parts = spaced_sums(sums.log_score, values.numel())
        run(_divide_spaced, parts.numel(), model, values.flatten(), sizes, score, parts)
        return parts.sum(1)

    sums.copy_(through_products(divide, left, right.mT, len(sizes)).with_right_turned())


@device_function
def _sum_spaced(
    share: Share,
    cells: Cells,
    values: ndarray,
    left: ndarray,
    right: ndarray,
    sizes: ndarray,
    score: bool,
    sums: Ratios,
) -> None:
    for job in range(share.start, share.stop, share.step):
        member, first = divmod(job, sums.log_score.shape[1])
        for cell in range(first, len(values), sums.log_score.shape[1]):
            i, j = cells.feature[cell], cells.step[cell]
            of_left, of_right = left[member, i], right[member, j]
            ratio, term = cell_ratio(values[cell], sizes[member], score, of_left, of_right)
            sums.log_score[member, first] += term
            for k in range(left.shape[2]):
                cuda.atomic.add(sums.by_left, (member, i, k), ratio * right[member, j, k])
                cuda.atomic.add(sums.by_right, (member, j, k), ratio * left[member, i, k])


def sparse_ratios(cells: Cells, values: Tensor, *rest: Any) -> None:
    *others, sums = rest
    parts = spaced_sums(sums.log_score, len(values))
    run(_sum_spaced, parts.numel(), cells, values, *others, sums._replace(log_score=parts))
    sums.log_score.add_(parts.sum(1))
