"""Elementwise draws: a job is an element."""

from typing import Any

from numpy import ndarray

from gputensor.kernels.random.elementwise import scalar as draws
from gputensor.kernels.random.elementwise.definition import BESSEL, NORMAL, POISSON, UNIFORM
from gputensor.kernels.random.philox import open_stream, uniform
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.jit import Share, jobs
from gputensor.kernels.runtime.launcher import Launcher


@jobs
def _draw(
    share: Share, distribution: int, first: ndarray, second: ndarray, key: Key, out: ndarray
) -> None:
    for job in range(share.start, share.stop, share.step):
        at = row, element = divmod(job, out.shape[1])
        stream = open_stream(key, row, element)
        if distribution == UNIFORM:
            out[at] = uniform(stream)[0]
        elif distribution == NORMAL:
            out[at] = draws.normal(stream)[0]
        elif distribution == POISSON:
            out[at] = 0.0 if first[at] == 0 else draws.poisson(first[at], stream)[0]
        elif distribution == BESSEL:
            out[at] = draws.bessel(first[at], stream)[0]
        else:
            out[at] = draws.binomial(first[at], second[at], stream)[0]


def draw(launcher: Launcher, *arguments: Any) -> None:
    *_, out = arguments
    launcher.run(_draw, out.numel(), *arguments)
