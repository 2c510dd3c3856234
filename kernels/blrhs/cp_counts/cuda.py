"""CP counts. A thread takes evenly spaced cells of one member.

The sums are atomic, so their last digits depend on the threads' order.
"""

from typing import Any

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.blrhs.ratios.scalar import ratio_of
from gputensor.kernels.runtime.cuda_launcher import cuda, device_function, run, spaced_sums
from gputensor.kernels.runtime.jit import Share, inlined


@inlined
def _product(indices: ndarray, cell: int, factors: ndarray, k: int) -> float:
    product = 1.0
    for mode in range(len(indices)):
        product *= factors[indices[mode, cell], k]
    return product


@device_function
def _count_spaced(
    share: Share,
    indices: ndarray,
    values: ndarray,
    factors: ndarray,
    sizes: ndarray,
    score: bool,
    counts: ndarray,
    scores: ndarray,
) -> None:
    for job in range(share.start, share.stop, share.step):
        member, first = divmod(job, scores.shape[1])
        for cell in range(first, len(values), scores.shape[1]):
            if not values[cell] > 0:
                continue
            model = 0.0
            for k in range(factors.shape[2]):
                model += _product(indices, cell, factors[member], k)
            ratio, term = ratio_of(values[cell], model, sizes[member], score)
            scores[member, first] += term
            for k in range(factors.shape[2]):
                count = ratio * _product(indices, cell, factors[member], k)
                for mode in range(len(indices)):
                    cuda.atomic.add(counts, (member, indices[mode, cell], k), count)


def cp_counts(indices: Tensor, values: Tensor, *rest: Any) -> None:
    *others, scores = rest
    parts = spaced_sums(scores, len(values))
    run(_count_spaced, parts.numel(), indices, values, *others, parts)
    scores += parts.sum(1)
