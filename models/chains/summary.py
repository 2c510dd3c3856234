"""Convergence diagnostics: rank-normalised split R-hat, and bulk and tail effective sample size."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from gputensor.models.chains.sampler import Variable

# The usual 1.01 suits thousands of draws. With a few hundred, chance alone often passes it.
RHAT_LIMIT = 1.05
MIN_ESS = 100
_MIN_DRAWS = 4
# Among many quantities, this share may fail narrowly by chance however long the run is.
_FEW, _NARROW_RHAT, _NARROW_ESS = 0.02, 1.1, 25
# A mean that is off by this share of a count's deviation takes a point off a 90% interval's cover.
_MOST_ERROR = 0.2
# Any count's mean may fail narrowly if its standard error is at most this share of that deviation.
_HARMLESS_ERROR = 0.1
_COLUMNS = ("mean", "sd", "rhat", "ess_bulk", "ess_tail")


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The posterior means and the diagnostics of a sampler's chains. It prints as a table.

    `mean`, `sd`, `rhat`, `ess_bulk` and `ess_tail` have an entry for each of `names`. R-hat is near
    1 if the chains agree, and an effective size is the number of independent draws that theirs are
    worth. `warning` says in words if the fit is not to be trusted, and `remark` names quantities
    that mix slowly but do not affect predictions.
    """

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


class _Mixing(NamedTuple):
    rhat: np.ndarray
    ess: np.ndarray


def can_diagnose() -> bool:
    """The package requires arviz-stats, but a checkout may be run on a machine without it."""
    return find_spec("arviz_stats") is not None


def _mixing(values: np.ndarray) -> _Mixing:
    """values: [quantity, chain, draw]. Both are NaN if the draws are too few."""
    compared = values
    if values.shape[1] == 1:  # R-hat needs two chains, so a lone one is cut in half
        compared = values[..., values.shape[2] % 2 :].reshape(len(values), 2, -1)
    if compared.shape[2] < _MIN_DRAWS or not can_diagnose():
        return _Mixing(*np.full((2, len(values)), np.nan))
    from arviz_stats.base import array_stats

    # A quantity that is constant but for rounding has nothing to converge to.
    constant = values.std((1, 2)) <= 1e-12 * np.abs(values.mean((1, 2)))
    return _Mixing(
        np.where(constant, 1.0, array_stats.rhat(compared, method="rank")),
        np.where(constant, values[0].size, array_stats.ess(values, method="bulk")),
    )


class Diagnosis:
    """Of the monitored variables among some draws [chain, draw, ...]. Each element is a quantity.

    Where each chain has a distribution of its own, the chains cannot agree. Each is then compared
    with itself, and their mean must be exact enough for a forecast.
    """

    @np.errstate(all="ignore")
    def __init__(self, draws: Mapping[str, Tensor], variables: Mapping[str, Variable]) -> None:
        listed = {name: one for name, one in variables.items() if one.monitored and name in draws}
        self.names: list[str] = []
        columns, noises, own_targets, decisive = [], [], [], []
        for name, variable in listed.items():
            own = draws[name].cpu().double().numpy()
            self.names += [f"{name}{list(at) if at else ''}" for at in np.ndindex(own.shape[2:])]
            columns.append(own.reshape(*own.shape[:2], -1))
            noise = variable.deviations(draws).cpu().numpy() if variable.deviations else np.nan
            targets = False if variable.own_targets is None else variable.own_targets.cpu().numpy()
            noises.append(np.broadcast_to(noise, own.shape[2:]).flatten())
            own_targets.append(np.broadcast_to(targets, own.shape[2:]).flatten())
            decisive += [variable.decisive] * len(noises[-1])
        self.values = values = np.concatenate(columns, 2).transpose(2, 0, 1)
        self.decisive, noise = np.array(decisive) | (not any(decisive)), np.concatenate(noises)
        self.across = _mixing(values)
        self.judged = _Mixing(*(field.copy() for field in self.across))
        self.errors = np.zeros(len(values))  # of the chains' mean, in deviations of a count
        if (apart := np.concatenate(own_targets)).any():
            means, spreads = values[apart].mean(2), values[apart].std(2, keepdims=True)
            within = (values[apart] - means[..., None]) / spreads.clip(min=1e-300)
            self.judged.rhat[apart], self.judged.ess[apart] = _mixing(within)
            self.errors[apart] = means.std(1, ddof=1) / values.shape[1] ** 0.5 / noise[apart]
        self.harmless = values.std((1, 2)) / np.sqrt(self.judged.ess) <= _HARMLESS_ERROR * noise

    def _failing(self, limit: float, size: int) -> np.ndarray:
        return ~((self.judged.rhat <= limit) & (self.judged.ess >= size)) & self.decisive

    def has_converged(self, size: int) -> bool:
        """Whether all that is judged passes, with so many effective draws."""
        return not self._failing(RHAT_LIMIT, size).any()

    @property
    def passes(self) -> bool:
        failing = self._failing(RHAT_LIMIT, MIN_ESS) & ~self.harmless
        few = failing.sum() <= _FEW * self.decisive.sum()
        return bool(few and not self._failing(_NARROW_RHAT, _NARROW_ESS).any())

    @property
    def too_few_chains(self) -> str | None:
        if not (error := self.errors.max()) > _MOST_ERROR:
            return None
        chains = self.values.shape[1]
        return (
            f"each chain keeps its own choice of lags, so the mean of {chains} chains is off by "
            f"about {error:.0%} of a count's deviation for {self.names[self.errors.argmax()]}; "
            f"use chains={2 ** int(np.ceil(np.log2(chains * (error / _MOST_ERROR) ** 2)))}"
        )

    def _warning(self) -> str | None:
        for broken in np.flatnonzero(~np.isfinite(self.values).all((1, 2)))[:1]:
            name = self.names[broken]
            return f"some draws of {name} are not finite, so the fit cannot be trusted"
        if not can_diagnose():
            return (
                "no diagnostics were made, so the chains may not have converged; "
                "for those, run pip install arviz-stats"
            )
        names = np.array(self.names)[self.decisive]
        rhat, ess = (field[self.decisive] for field in self.judged)
        if np.isnan(rhat).any():
            return "there are too few draws to tell whether the chains have converged"
        if self.too_few_chains or self.passes:
            return self.too_few_chains
        if rhat.max() > RHAT_LIMIT:
            alone = self.values.shape[1] == 1 or self.errors[self.decisive][rhat.argmax()] > 0
            return (
                f"{'earlier and later draws' if alone else 'the chains'} disagree: R-hat is above "
                f"{RHAT_LIMIT} for {(rhat > RHAT_LIMIT).sum()} of {len(names)} quantities, and "
                f"{rhat.max():.3g} for {names[rhat.argmax()]}. Run longer, as "
                f"effective_size={2 * MIN_ESS} does; if that does not help, the posterior has "
                "several modes, and results should rest on many chains"
            )
        return (
            f"the draws of {names[ess.argmin()]} are worth only {ess.min():.0f} independent ones; "
            f"ask for effective_size={2 * MIN_ESS}, or use more chains"
        )

    def _remark(self) -> str | None:
        slow = (self.across.rhat > RHAT_LIMIT) | (self.across.ess < MIN_ESS)
        names = (name.partition("[")[0] for name in np.array(self.names)[slow & ~self.decisive])
        remarks = []
        if listed := ", ".join(dict.fromkeys(names)):
            remarks.append(f"the predictions have converged, but the draws of {listed} have not")
        if (slow & (self.errors > 0)).any():
            remarks.append(
                "each chain keeps its own choice of lags, which raises R-hat; their mean is off by "
                f"at most about {self.errors.max():.0%} of a count's deviation"
            )
        return "; ".join(remarks) or None

    @np.errstate(all="ignore")
    def summary(self) -> Summary:
        values, (rhat, bulk), warning = self.values, self.across, self._warning()
        tail = bulk
        if not np.isnan(rhat).all():
            from arviz_stats.base import array_stats

            tail = array_stats.ess(values, method="tail", prob=(0.05, 0.95))
        return Summary(
            names=tuple(self.names),
            mean=values.mean((1, 2)),
            sd=values.std((1, 2)),
            rhat=rhat,
            ess_bulk=bulk,
            ess_tail=tail,
            warning=warning,
            remark=None if warning else self._remark(),
        )


def frequencies(draws: Tensor) -> Tensor:
    """Whole-number draws [chain, draw, series] as the shares of 0, 1, 2, …: [series, value]."""
    values = draws.flatten(0, 1).T.long()
    shares = draws.new_zeros(len(values), int(values.max()) + 1)
    return shares.scatter_add_(1, values, shares.new_ones(values.shape)) / values.shape[1]
