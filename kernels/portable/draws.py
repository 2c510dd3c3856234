"""Elementwise draws: a job is an element."""

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.draws import BESSEL, NORMAL, POISSON, UNIFORM
from gputensor.kernels.portable import Launcher
from gputensor.kernels.rng import Key
from gputensor.kernels.scalar import Share, draws, jobs
from gputensor.kernels.scalar.philox import open_stream, uniform


@jobs
def _draw(share: Share, law: int, first: ndarray, second: ndarray, key: Key, out: ndarray) -> None:
    for job in range(share.start, share.stop, share.step):
        at = row, element = divmod(job, out.shape[1])
        stream = open_stream(key, row, element)
        if law == UNIFORM:
            out[at] = uniform(stream)[0]
        elif law == NORMAL:
            out[at] = draws.normal(stream)[0]
        elif law == POISSON:
            out[at] = draws.poisson(first[at], stream)[0]
        elif law == BESSEL:
            out[at] = draws.bessel(first[at], stream)[0]
        else:
            out[at] = draws.binomial(first[at], second[at], stream)[0]


def draw(
    launcher: Launcher, law: int, first: Tensor, second: Tensor, key: Key, out: Tensor
) -> None:
    launcher.run(_draw, out.numel(), law, first, second, key, out)
