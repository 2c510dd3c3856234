"""The update of the component weights: a job is a chain."""

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.pgds.weights.scalar import rescale_weights
from gputensor.kernels.runtime.jit import Share, jobs
from gputensor.kernels.runtime.launcher import Launcher


@jobs
def _rescale(
    share: Share,
    gammas: ndarray,
    own_rates: ndarray,
    coupling: ndarray,
    weights: ndarray,
    room: ndarray,
) -> None:
    for chain in range(share.start, share.stop, share.step):
        rescale_weights(
            gammas[chain], own_rates[chain], coupling[chain], weights[chain], room[chain]
        )


def pgds_weights(
    launcher: Launcher, gammas: Tensor, own_rates: Tensor, coupling: Tensor, weights: Tensor
) -> None:
    room = weights.new_empty(len(weights), 2, weights.shape[1])
    launcher.run(_rescale, len(weights), gammas, own_rates, coupling, weights, room)
