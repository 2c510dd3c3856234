"""Gamma draws, a thread for each element; and shares, a thread for each column."""

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.random.gamma import scalar as gamma
from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.cuda_launcher import run
from gputensor.kernels.runtime.jit import Share, jobs


@jobs
def _draw_each(share: Share, values: ndarray, key: Key) -> None:
    for job in range(share.start, share.stop, share.step):
        at = row, element = divmod(job, values.shape[1])
        values[at] = gamma.log_gamma(values[at], open_stream(key, row, element))[0]


def log_gamma(values: Tensor, key: Key) -> None:
    run(_draw_each, values.numel(), values, key)


@jobs
def _share_columns(share: Share, logs: ndarray, room: ndarray) -> None:
    for job in range(share.start, share.stop, share.step):
        row, column = divmod(job, logs.shape[2])
        one = slice(column, column + 1)
        gamma.softmax_columns(logs[row, :, one], room[0, row, one], room[1, row, one])


def softmax(logs: Tensor) -> None:
    room = logs.new_empty(2, len(logs), logs.shape[2])
    run(_share_columns, room[0].numel(), logs, room)
