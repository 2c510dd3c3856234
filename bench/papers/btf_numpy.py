"""The baseline: the paper's Gibbs sampler (§3.3) for one chain, in plain vectorised NumPy.

It visits only the lags with several classes, and has no loop over time steps or cells.
"""

import numpy as np

ATOMS, GAMMA, ALPHA = 100, 0.1, 1.0


class NumpySampler:
    def __init__(
        self, y: np.ndarray, levels: np.ndarray, classes: list[int], prior: tuple[float, float]
    ) -> None:
        """y: [row]. levels: [lag, row]. classes: each lag's k. prior: a gamma shape and rate."""
        self.y, self.levels, self.classes, self.prior = y, levels, classes, prior
        self.random, self.level_count = np.random.default_rng(0), int(levels.max()) + 1
        self.z = np.stack([d * k // self.level_count for d, k in zip(levels, classes, strict=True)])
        self.rates = np.linspace(y.min() + 0.5, y.max() + 0.5, ATOMS)
        self.log_weights = np.zeros(ATOMS)

    def _categorical(self, logits: np.ndarray) -> np.ndarray:
        cumulative = np.exp(logits - logits.max(1, keepdims=True)).cumsum(1)
        return (cumulative < self.random.random((len(logits), 1)) * cumulative[:, -1:]).sum(1)

    def sweep(self) -> np.ndarray:
        """Returns each row's rate."""
        random, y, core = self.random, self.y, int(np.prod(self.classes))
        cells = np.ravel_multi_index(self.z, self.classes)
        rows, totals = np.bincount(cells, None, core), np.bincount(cells, y, core)
        labels = self._categorical(
            self.log_weights + np.outer(totals, np.log(self.rates)) - np.outer(rows, self.rates)
        )
        members = np.bincount(labels, None, ATOMS)
        sticks = random.beta(1 + members, ALPHA + core - members.cumsum())[:-1]
        self.log_weights = np.append(np.log(sticks), 0) + np.append(0, np.log1p(-sticks).cumsum())
        shape, rate = self.prior
        self.rates = random.gamma(shape + np.bincount(labels, totals, ATOMS))
        self.rates /= rate + np.bincount(labels, rows, ATOMS)
        rates, log_rates, stride = self.rates[labels], np.log(self.rates)[labels], core
        for lag, (levels, k) in enumerate(zip(self.levels, self.classes, strict=True)):
            stride //= k
            tallies = np.bincount(levels * k + self.z[lag], None, self.level_count * k)
            log_shares = np.log(random.gamma(GAMMA + tallies)).reshape(-1, k)
            cells -= stride * self.z[lag]
            options = cells[:, None] + stride * np.arange(k)
            logits = log_shares[levels] + y[:, None] * log_rates[options] - rates[options]
            self.z[lag] = self._categorical(logits)
            cells += stride * self.z[lag]
        return rates[cells]
