"""Convergence diagnostics: rank-normalised split R-hat, and bulk and tail effective sample size."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from gputensor.models.chains.sampler import Variable

# The usual 1.01 suits thousands of draws. With a few hundred, chance alone often passes it.
RHAT_LIMIT = 1.05
MIN_ESS = 100
_MIN_DRAWS = 4
_FEW = 0.02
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
    remark: str | None = None  # likewise, of quantities that predictions can do without

    def to_dict(self) -> dict[str, Any]:
        """Columns for `pandas.DataFrame` or `polars.DataFrame`."""
        return {"name": list(self.names), **{name: getattr(self, name) for name in _COLUMNS}}

    def __repr__(self) -> str:
        width = max(map(len, self.names))
        lines = [" " * width + "".join(f"{name:>12}" for name in _COLUMNS)] + [
            f"{name:<{width}}{mean:12.5g}{sd:12.4g}{rhat:12.3f}{bulk:12.0f}{tail:12.0f}"
            for name, mean, sd, rhat, bulk, tail in zip(*self.to_dict().values(), strict=True)
        ]
        notes = {"Warning": self.warning, "Remark": self.remark}
        return "\n".join([*lines, *(f"{kind}: {text}" for kind, text in notes.items() if text)])


_LONGER = (
    f"Run longer, as effective_size={2 * MIN_ESS} does; if that does not help, the posterior has "
    "several modes, and results should rest on many chains"
)


def with_advice(summary: Summary, advice: str) -> Summary:
    """With other advice for chains that disagree."""
    return replace(summary, warning=summary.warning and summary.warning.replace(_LONGER, advice))


def _warning(names: list[str], values: np.ndarray, rhat: np.ndarray, ess: np.ndarray) -> str | None:
    for broken in np.flatnonzero(~np.isfinite(values).all((1, 2)))[:1]:
        return f"some draws of {names[broken]} are not finite, so the fit cannot be trusted"
    if np.isnan(rhat).any():
        return "there are too few draws to tell whether the chains have converged"
    if rhat.max() > RHAT_LIMIT:
        who = "the chains" if values.shape[1] > 1 else "the chain's earlier and later draws"
        return (
            f"{who} disagree: R-hat is above {RHAT_LIMIT} for {(rhat > RHAT_LIMIT).sum()} of "
            f"{len(names)} quantities, and {rhat.max():.3g} for {names[rhat.argmax()]}. " + _LONGER
        )
    if ess.min() < MIN_ESS:
        return (
            f"the draws of {names[ess.argmin()]} are worth only {ess.min():.0f} independent ones; "
            f"ask for effective_size={2 * MIN_ESS}, or use more chains"
        )
    return None


def _remark(names: list[str], rhat: np.ndarray, ess: np.ndarray) -> str | None:
    (slow,) = np.nonzero((rhat > RHAT_LIMIT) | (ess < MIN_ESS))
    listed = ", ".join(dict.fromkeys(names[place].partition("[")[0] for place in slow))
    return f"the predictions have converged, but the draws of {listed} have not" if listed else None


def summary_of(draws: Mapping[str, Tensor], variables: Mapping[str, Variable]) -> Summary:
    """Of the monitored variables among the draws."""
    names = [name for name, one in variables.items() if one.monitored and name in draws]
    incidental = [name for name in names if not variables[name].decisive]
    return summarise({name: draws[name] for name in names}, incidental=incidental)


def nearly_all_pass(draws: Mapping[str, Tensor], variables: Mapping[str, Variable]) -> bool:
    """Among very many quantities, a few fail by chance however long the run is."""
    return bool(_failing(draws, variables, MIN_ESS).mean() <= _FEW)


def has_converged(
    draws: Mapping[str, Tensor], variables: Mapping[str, Variable], size: int
) -> bool:
    """Whether the chains agree on all that a summary judges, with so many effective draws."""
    return not _failing(draws, variables, size).any()


def _failing(
    draws: Mapping[str, Tensor], variables: Mapping[str, Variable], size: int
) -> np.ndarray:
    judged = [name for name, one in variables.items() if one.monitored and one.decisive]
    summary = summarise({name: draws[name] for name in judged})
    return ~((summary.rhat <= RHAT_LIMIT) & (summary.ess_bulk >= size))


def frequencies(draws: Tensor) -> Tensor:
    """Whole-number draws [chain, draw, series] as the shares of 0, 1, 2, …: [series, value]."""
    values = draws.flatten(0, 1).T.long()
    shares = draws.new_zeros(len(values), int(values.max()) + 1)
    return shares.scatter_add_(1, values, shares.new_ones(values.shape)) / values.shape[1]


def summarise(draws: Mapping[str, Tensor], *, incidental: Collection[str] = ()) -> Summary:
    """draws: [chain, draw, ...]. Each element of a variable gets a row.

    incidental: the variables that get a remark at most, and no warning.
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
    aside = np.array([name.partition("[")[0] in incidental for name in names])
    (judged,) = np.nonzero(~aside | aside.all() | ~np.isfinite(values).all((1, 2)))
    warning = _warning([names[i] for i in judged], values[judged], rhat[judged], bulk[judged])
    remark = None if warning else _remark(names, rhat, bulk)
    return Summary(tuple(names), mean, sd, rhat, bulk, tail, warning, remark)
