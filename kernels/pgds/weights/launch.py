"""The update of the component weights: a job is a chain."""

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.random.limits import MIN_POSITIVE
from gputensor.kernels.runtime.jit import Share, inlined, jobs
from gputensor.kernels.runtime.launcher import Launcher


@inlined
def rescale_weights(
    gammas: ndarray, own_rates: ndarray, coupling: ndarray, weights: ndarray, later: ndarray
) -> None:
    """The sums over the others are those before k and those after. later: [2, component]."""
    plain = coupled = 0.0
    for k in range(len(weights) - 1, -1, -1):
        later[0, k], later[1, k] = plain, coupled
        plain, coupled = plain + weights[k], coupled + weights[k] * coupling[k]
    plain = coupled = 0.0
    for k in range(len(weights)):
        others = coupled + later[1, k] + coupling[k] * (plain + later[0, k])
        weights[k] = max(gammas[k] / (own_rates[k] + others), MIN_POSITIVE)
        plain, coupled = plain + weights[k], coupled + weights[k] * coupling[k]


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
