"""Auto's paths: each lane of a job is a path, and all those of a job are of one series."""

from torch import Tensor

from gputensor.kernels.auto.paths.definition import Shared
from gputensor.kernels.auto.paths.response import Response
from gputensor.kernels.auto.paths.scalar import draw_paths
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.launcher import Launcher


def auto_paths(
    launcher: Launcher,
    response: Response,
    scales: Tensor,
    shared: Shared,
    knots: Tensor,
    counted: Tensor,
    key: Key,
    paths: Tensor,
) -> None:
    each = -(-paths.shape[2] // launcher.LANES)
    launcher.run(
        draw_paths,
        len(paths) * each,
        response,
        scales,
        shared,
        knots,
        counted,
        key,
        paths,
        each,
        launcher.lane_scratch(1, [1], paths.device),
    )
