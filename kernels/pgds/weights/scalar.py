"""One chain's component weights."""

from numpy import ndarray

from gputensor.kernels.random.limits import MIN_POSITIVE
from gputensor.kernels.runtime.jit import inlined


@inlined
def rescale_weights(
    gammas: ndarray, own_rates: ndarray, coupling: ndarray, weights: ndarray
) -> None:
    for k in range(len(weights)):
        weights[k], others = 0.0, 0.0
        for j in range(len(weights)):
            others += weights[j] * (coupling[j] + coupling[k])
        weights[k] = max(gammas[k] / (own_rates[k] + others), MIN_POSITIVE)
