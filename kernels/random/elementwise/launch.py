"""Elementwise draws: a job is an element."""

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.random.elementwise import scalar as draws
from gputensor.kernels.random.elementwise.definition import BESSEL, NORMAL, POISSON, UNIFORM
from gputensor.kernels.random.philox import open_stream, uniform
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.jit import Share, jobs
from gputensor.kernels.runtime.launcher import Launcher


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
            out[at] = 0.0 if first[at] == 0 else draws.poisson(first[at], stream)[0]
        elif law == BESSEL:
            out[at] = draws.bessel(first[at], stream)[0]
        else:
            out[at] = draws.binomial(first[at], second[at], stream)[0]


def draw(
    launcher: Launcher, law: int, first: Tensor, second: Tensor, key: Key, out: Tensor
) -> None:
    launcher.run(_draw, out.numel(), law, first, second, key, out)
