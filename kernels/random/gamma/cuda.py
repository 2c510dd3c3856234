"""Gamma draws, a thread for each element; and shares, a thread group for each column."""

import math

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.random.gamma import scalar as gamma
from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.random.special.elementary import exp
from gputensor.kernels.runtime.cuda_launcher import choose_group_size, run, scratch
from gputensor.kernels.runtime.gpu import thread_group as threads
from gputensor.kernels.runtime.jit import Share, jobs

_ROWS_EACH = 16  # at least, or the threads would mostly wait for each other


@jobs
def _draw_each(share: Share, values: ndarray, key: Key) -> None:
    for job in range(share.start, share.stop, share.step):
        at = row, element = divmod(job, values.shape[1])
        values[at] = gamma.log_gamma(values[at], open_stream(key, row, element))[0]


def log_gamma(values: Tensor, key: Key) -> None:
    run(_draw_each, values.numel(), values, key)


@jobs
def _share_columns(share: Share, logs: ndarray, rooms: ndarray) -> None:
    room = rooms[share.worker, 0]
    for job in range(share.start, share.stop, share.step):
        column, peak, total = logs[job // logs.shape[2], :, job % logs.shape[2]], -math.inf, 0.0
        for index in threads.own(len(column)):
            peak = max(peak, column[index])
        room[threads.thread_rank()] = peak
        threads.barrier()
        for other in range(threads.group_size()):
            peak = max(peak, room[other])
        threads.barrier()
        for index in threads.own(len(column)):
            column[index] = exp(column[index] - peak)
            total += column[index]
        room[threads.thread_rank()] = total
        scale = 1 / threads.total_of(room, 0, threads.group_size())
        for index in threads.own(len(column)):
            column[index] *= scale


def softmax(logs: Tensor) -> None:
    # The thread group sets the order of the sum, so it follows the length of a column alone.
    rows = logs.shape[1]
    size = choose_group_size(1, rows // _ROWS_EACH) if rows > 2 * _ROWS_EACH else 1
    count = len(logs) * logs.shape[2]
    (room,) = scratch(count, [("float64", size)], logs.device)
    run(_share_columns, count, logs, room, threads=len(room), group_size=size)
