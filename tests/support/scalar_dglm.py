"""Appendix A of Berry and West (2018), one series at a time, in plain SciPy.

It shares no code with the package, has a rotating state, and has none of the package's guards.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special, stats


def trigamma(x):
    return float(special.polygamma(1, x))


def solve(function, low=-30.0, high=60.0):
    """The positive root of a monotone function."""
    return np.exp(optimize.brentq(lambda log_x: function(np.exp(log_x)), low, high, xtol=1e-14))


def beta_parameters(f, q):
    def partner(beta):
        return solve(lambda alpha: special.digamma(alpha) - special.digamma(beta) - f)

    beta = solve(lambda beta: trigamma(partner(beta)) + trigamma(beta) - q, -8.0, 25.0)
    return partner(beta), beta


def season_matrices(period, harmonics):
    vector, blocks = [], []
    for harmonic in harmonics:
        cos, sin = np.cos(2 * np.pi * harmonic / period), np.sin(2 * np.pi * harmonic / period)
        vector += [1.0] if 2 * harmonic == period else [1.0, 0.0]
        blocks.append([[-1.0]] if 2 * harmonic == period else [[cos, sin], [-sin, cos]])
    return vector, linalg.block_diag(*blocks)


@dataclass
class ScalarDGLM:
    family: str
    a: np.ndarray
    R: np.ndarray
    G: np.ndarray
    blocks: list  # (size, discount) for each component
    rho: float = 1.0
    extra_variance: float = 0.0
    s: float = 1.0
    n: float = 1.0
    beta: float = 1.0

    def moments(self, F):
        return F @ self.a, F @ self.R @ F / self.rho + self.extra_variance

    def predictive(self, F):
        f, q = self.moments(F)
        if self.family == "normal":
            return stats.t(self.n, f, np.sqrt(q + self.s))
        if self.family == "bernoulli":
            return stats.betabinom(1, *beta_parameters(f, q))
        alpha = solve(lambda alpha: trigamma(alpha) - q)
        beta = np.exp(special.digamma(alpha) - f)
        return stats.nbinom(alpha, beta / (1 + beta))

    def posterior(self, F, y):
        if np.isnan(y):
            return self.a, self.R
        (f, q), RF = self.moments(F), self.R @ F
        if self.family == "normal":
            Q, error = q + self.s, y - f
            ratio = (self.n + error**2 / Q) / (self.n + 1)
            self.s, self.n = self.s * ratio, self.n + 1
            return self.a + RF * error / Q, ratio * (self.R - np.outer(RF, RF) / Q)
        if self.family == "bernoulli":
            alpha, beta = beta_parameters(f, q)
            g = special.digamma(alpha + y) - special.digamma(beta + 1 - y)
            p = trigamma(alpha + y) + trigamma(beta + 1 - y)
        else:
            alpha = solve(lambda alpha: trigamma(alpha) - q)
            g = special.digamma(alpha + y) - np.log(np.exp(special.digamma(alpha) - f) + 1)
            p = trigamma(alpha + y)
        return self.a + RF * (g - f) / q, self.R - np.outer(RF, RF) * (1 - p / q) / q

    def step(self, F, y):
        """Update and evolve; returns the posterior mean and covariance."""
        m, C = self.posterior(F, y)
        P = self.G @ C @ self.G.T
        inflation = linalg.block_diag(*(np.full((k, k), 1 / d - 1) for k, d in self.blocks))
        self.a, self.R, self.n = self.G @ m, P + P * inflation, self.n * self.beta
        return m, C
