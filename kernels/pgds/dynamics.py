"""How one step's factors set the next one's: θ⁽ᵗ⁾ ~ Gamma(τ₀ (carry θ⁽ᵗ⁻¹⁾ + inflow), τ₀)."""

from typing import NamedTuple

from gputensor.kernels.runtime.backend import Array


class Dynamics(NamedTuple):
    carry: Array  # λΠ: [chain, component, source]
    retention: Array  # λ: [chain], the sum of each column of `carry`
    inflow: Array  # [chain, component]
    concentration: float  # τ₀
