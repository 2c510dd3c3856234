"""The settings of the two models, and the priors that they stand for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputensor.kernels.inar.gibbs.definition import Prior
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inar.pitman_yor import solve_concentration
from gputensor.models.inputs.checks import (
    PerSeries,
    gamma_prior,
    listed,
    number,
    per_series,
    set_fields,
    spread_over_series,
    whole_number,
)

DEFAULT_CLUSTERS = 4.0


@dataclass(frozen=True, kw_only=True)
class Settings:
    order: int = 1
    thinning_prior: float | tuple[float, ...] = 1.0
    rate_prior: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        order = whole_number("order", self.order)
        given = listed(self.thinning_prior)
        parts = [number("thinning_prior", part, "[1e-6, 1e12]") for part in given]
        if len(parts) not in (1, order):
            raise InputError(f"thinning_prior has {len(parts)} values, but the order is {order}")
        set_fields(
            self,
            order=order,
            thinning_prior=parts[0] if len(parts) == 1 else tuple(parts),
            rate_prior=gamma_prior("rate_prior", self.rate_prior),
        )

    def _urn(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        """σ and τ, for so many modelled steps [series]. With both zero, no second cluster opens."""
        return torch.zeros_like(steps).double(), torch.zeros_like(steps).double()

    def _prior(self, base: tuple[Tensor, Tensor], steps: Tensor) -> Prior:
        thinning = base[0].new_tensor(self.thinning_prior).expand(self.order).contiguous()
        return Prior(thinning, *base, *self._urn(steps))


@dataclass(frozen=True, kw_only=True)
class UrnSettings(Settings):
    discount: PerSeries = 0.75
    expected_clusters: PerSeries = None
    concentration: PerSeries = None
    max_rate: PerSeries = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for one, other in (("expected_clusters", "concentration"), ("max_rate", "rate_prior")):
            if getattr(self, one) is not None and getattr(self, other) is not None:
                raise InputError(f"{one} sets {other}, so give only one of them")

        def optional(name: str, interval: str) -> Any:
            value = getattr(self, name)
            return None if value is None else per_series(name, value, interval)

        set_fields(
            self,
            discount=per_series("discount", self.discount, "[0, 1)"),
            expected_clusters=optional("expected_clusters", "(1, inf)"),
            concentration=optional("concentration", "(-1, 1e12]"),
            max_rate=optional("max_rate", "[1e-6, 1e12]"),
        )
        if self.concentration is not None:
            self._check_concentration()

    def _check_concentration(self) -> None:
        series = max(np.size(self.discount), np.size(self.concentration))
        discount = self._each("discount", series)
        concentration = self._each("concentration", series)
        for (position,) in (concentration <= -discount).nonzero()[:1].tolist():
            where = f" at position {position}" if series > 1 else ""
            raise InputError(
                f"concentration must be above minus the discount of {discount[position]:g}, "
                f"not {concentration[position]:g}{where}"
            )

    def _each(self, name: str, series: int, device: torch.device | None = None) -> Tensor:
        return spread_over_series(name, getattr(self, name), series, device or torch.device("cpu"))

    def _urn(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        discount = self._each("discount", len(steps), steps.device)
        if self.concentration is not None:
            return discount, self._each("concentration", len(steps), steps.device)
        if self.expected_clusters is None:
            # One step has one cluster whatever τ is, so it takes the τ of two.
            steps = steps.clamp(min=2)
            clusters = ((steps.double() + 1) / 2).clamp(max=DEFAULT_CLUSTERS)
        else:
            clusters = self._each("expected_clusters", len(steps), steps.device)
        for (series,) in (clusters >= steps).nonzero()[:1].tolist():
            raise InputError(
                f"expected_clusters={clusters[series]:g} cannot be reached: it must be below the "
                f"number of rates, and series {series} has {steps[series]}"
            )
        return discount, solve_concentration(clusters, discount, steps)
