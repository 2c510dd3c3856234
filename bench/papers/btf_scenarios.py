"""The simulated scenarios of Wang, Dellaportas and Kosmidis (2023), and their printed scores."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

STEPS, TRAINING, DATA_SETS = 5000, 4000, 10
# The next rates [data set, series], from all earlier counts [data set, series, time].
Rule = Callable[[np.ndarray], np.ndarray]


class Scenario(NamedTuple):
    rule: Rule
    series: int
    parents: list[tuple[int, int]]  # of the first series: (source, lag)
    first_rate: float
    printed: tuple[float, float, float, float]  # PAR by AIC and by BIC; BTF and its sd


def autoregression(coefficients: dict[int, float], *printed: float) -> Scenario:
    def rule(y: np.ndarray) -> np.ndarray:
        return np.exp(1 + sum(beta * np.log1p(y[..., -lag]) for lag, beta in coefficients.items()))

    return Scenario(rule, 1, [(0, lag) for lag in coefficients], np.e, printed)


def switching(above: int, below: int, lags: list[int], *printed: float) -> Scenario:
    def rule(y: np.ndarray) -> np.ndarray:
        return np.where(sum(y[..., -lag] for lag in lags) >= len(lags) * above, above, below)

    return Scenario(rule, 1, [(0, lag) for lag in lags], below, printed)


def linked(
    below: int, above: int, parents: list[list[tuple[int, int]]], *printed: float
) -> Scenario:
    """Every series follows the rule that the paper gives for the first, on its own parents.

    One with no parent has the rate `above`.
    """

    def rule(y: np.ndarray) -> np.ndarray:
        sums = [
            sum(y[:, m, -lag] for m, lag in own) if own else y[:, 0, 0] + np.inf for own in parents
        ]
        return np.where(np.stack(sums, 1) >= below, above, below)

    return Scenario(rule, len(parents), parents[0], below, printed)


TABLES = {
    1: {
        "A": autoregression({1: 0.5}, 2.436, 2.436, 2.443, 0.022),
        "B": autoregression({7: 0.5}, 2.450, 2.449, 2.458, 0.022),
        "C": autoregression({29: 0.7}, 3.126, 3.126, 3.108, 0.014),
        "D": autoregression({1: -0.5, 7: 0.5}, 1.870, 1.870, 1.882, 0.024),
        "E": autoregression({19: -0.5, 29: 0.5}, 1.873, 1.873, 1.857, 0.017),
        "F": autoregression({1: -0.5, 7: -0.5, 19: 0.5}, 1.683, 1.683, 1.631, 0.009),
    },
    2: {
        "A": switching(30, 50, [1], 3.860, 3.860, 3.956, 0.251),
        "B": switching(30, 50, [7], 3.892, 3.890, 3.691, 0.155),
        "C": switching(20, 100, [3, 7], 3.615, 3.615, 3.437, 0.078),
        "D": switching(20, 100, [7, 9], 3.857, 3.858, 3.489, 0.088),
        "E": switching(20, 100, [3, 7, 9], 3.426, 3.426, 3.380, 0.057),
        "F": switching(20, 100, [7, 8, 9], 5.338, 5.338, 3.772, 0.130),
    },
    3: {
        "A": linked(20, 10, [[(0, 1), (1, 1)], []], 3.225, 3.225, 3.013, 0.037),
        "B": linked(20, 10, [[(0, 3), (1, 5)], []], 2.993, 2.993, 2.705, 0.033),
        "C": linked(20, 10, [[(1, 1)], [(0, 2)]], 3.488, 3.487, 2.877, 0.021),
        "D": linked(
            20, 10, [[(0, 3), (1, 4)], [(0, 1), (1, 3), (1, 5)]], 3.207, 3.206, 2.855, 0.026
        ),
        "E": linked(20, 10, [[(1, 1)], [(2, 2)], [(0, 3)]], 3.632, 3.632, 2.903, 0.033),
        "F": linked(
            60,
            20,
            [[(0, 3), (1, 4), (2, 1)], [(0, 1), (1, 2), (2, 5)], [(0, 3), (1, 2), (2, 5)]],
            *(6.117, 6.117, 3.508, 0.227),
        ),
    },
}


def max_lag(scenario: Scenario) -> int:
    return max(10, *(lag + 1 for _, lag in scenario.parents))


def true_rates(scenario: Scenario, y: np.ndarray) -> np.ndarray:
    """[data set, time]: those of the first series, from step `max_lag` on."""
    steps = range(max_lag(scenario), STEPS)
    return np.stack([scenario.rule(y[..., :step])[:, 0] for step in steps], 1)


def simulate(scenario: Scenario, seed: int) -> tuple[np.ndarray, float]:
    """y [data set, series, time], and the true model's score on the first series' test steps."""
    random = np.random.default_rng(seed)
    rates = np.full((DATA_SETS, scenario.series, STEPS), float(scenario.first_rate))
    y = random.poisson(rates).astype(float)
    for step in range(max_lag(scenario), STEPS):
        rates[..., step] = scenario.rule(y[..., :step])
        y[..., step] = random.poisson(rates[..., step])
    return y, -stats.poisson.logpmf(y, rates)[:, 0, TRAINING:].mean()
