"""Convergence diagnostics: rank-normalised split R-hat, and bulk and tail effective sample size."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

# The usual 1.01 suits thousands of draws. With a few hundred, chance alone often passes it.
RHAT_LIMIT = 1.05
MIN_ESS = 100
_MIN_DRAWS = 4
_COLUMNS = ("mean", "sd", "rhat", "ess_bulk", "ess_tail")


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """One entry in each array for each of `names`. Printing it gives a table."""

    names: tuple[str, ...]
    mean: np.ndarray
    sd: np.ndarray
    rhat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    warning: str | None  # what is wrong, in plain words

    def to_dict(self) -> dict[str, Any]:
        """Columns for `pandas.DataFrame` or `polars.DataFrame`."""
        return {"name": list(self.names), **{name: getattr(self, name) for name in _COLUMNS}}

    def __repr__(self) -> str:
        width = max(map(len, self.names))
        lines = [" " * width + "".join(f"{name:>12}" for name in _COLUMNS)] + [
            f"{name:<{width}}{mean:12.5g}{sd:12.4g}{rhat:12.3f}{bulk:12.0f}{tail:12.0f}"
            for name, mean, sd, rhat, bulk, tail in zip(*self.to_dict().values(), strict=True)
        ]
        return "\n".join([*lines, f"Warning: {self.warning}"] if self.warning else lines)


def _warning(names: list[str], values: np.ndarray, rhat: np.ndarray, ess: np.ndarray) -> str | None:
    for broken in np.flatnonzero(~np.isfinite(values).all((1, 2)))[:1]:
        return f"some draws of {names[broken]} are not finite, so the fit cannot be trusted"
    if np.isnan(rhat).any():
        return "there are too few draws to tell whether the chains have converged"
    if rhat.max() > RHAT_LIMIT:
        who = "the chains" if values.shape[1] > 1 else "the chain's earlier and later draws"
        return (
            f"{who} disagree: R-hat is above {RHAT_LIMIT} for {(rhat > RHAT_LIMIT).sum()} of "
            f"{len(names)} quantities, and {rhat.max():.3g} for {names[rhat.argmax()]}. Run a "
            "longer warm-up; if that does not help, the posterior has several modes, and results "
            "should rest on many chains"
        )
    if ess.min() < MIN_ESS:
        return (
            f"the draws of {names[ess.argmin()]} are worth only {ess.min():.0f} independent ones; "
            "use more chains or draws, or a larger thin"
        )
    return None


def frequencies(draws: Tensor) -> Tensor:
    """Whole-number draws [chain, draw, series] as the shares of 0, 1, 2, …: [series, value]."""
    values = draws.flatten(0, 1).T.long()
    shares = draws.new_zeros(len(values), int(values.max()) + 1)
    return shares.scatter_add_(1, values, shares.new_ones(values.shape)) / values.shape[1]


def summarise(draws: Mapping[str, Tensor], *, each_alone: bool = False) -> Summary:
    """draws: [chain, draw, ...]. Each element of a variable gets a row.

    each_alone: take the chains' differences in level out of the diagnostics.
    """
    from arviz_stats.base import array_stats

    names = [
        f"{name}{list(index) if index else ''}"
        for name, values in draws.items()
        for index in np.ndindex(*values.shape[2:])
    ]
    columns = [one.cpu().double().numpy().reshape(*one.shape[:2], -1) for one in draws.values()]
    values = np.concatenate(columns, 2).transpose(2, 0, 1)
    with np.errstate(all="ignore"):
        mean, sd = values.mean((1, 2)), values.std((1, 2))
        if each_alone:
            values = values - values.mean(2, keepdims=True) + mean[:, None, None]
    compared = values
    if values.shape[1] == 1:  # R-hat needs two chains, so a lone one is cut in half
        compared = values[..., values.shape[2] % 2 :].reshape(len(values), 2, -1)
    rhat, bulk, tail = np.full((3, len(names)), np.nan)
    with np.errstate(all="ignore"):
        if compared.shape[2] >= _MIN_DRAWS:
            # A quantity that is constant but for rounding has nothing to converge to.
            constant = values.std((1, 2)) <= 1e-12 * np.abs(mean)
            rhat = np.where(constant, 1.0, array_stats.rhat(compared, method="rank"))
            bulk = np.where(constant, values[0].size, array_stats.ess(values, method="bulk"))
            tail = array_stats.ess(values, method="tail", prob=(0.05, 0.95))
    return Summary(tuple(names), mean, sd, rhat, bulk, tail, _warning(names, values, rhat, bulk))
