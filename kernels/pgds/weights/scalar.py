"""One chain's component weights."""

from numpy import ndarray

from gputensor.kernels.random.limits import MIN_POSITIVE
from gputensor.kernels.runtime.jit import inlined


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
