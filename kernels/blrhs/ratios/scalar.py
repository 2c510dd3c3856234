"""Ratios of values to their model. A size of zero stands for the Poisson distribution."""

import math

from numba import float64, uint64
from numpy import ndarray

from gputensor.kernels.cells.scalar import dot
from gputensor.kernels.random.special import series
from gputensor.kernels.random.special.elementary import log
from gputensor.kernels.random.special.scalar import polynomial
from gputensor.kernels.runtime.jit import inlined, reordered
from gputensor.kernels.runtime.lanes.arithmetic import fma
from gputensor.kernels.runtime.lanes.hints import widest_vectors


@inlined
def _raised(x: float) -> tuple[float, float, float]:
    """With z = x + 6, where the series have 12 digits: Γ(z)/Γ(x), its log's derivative, and 1/z."""
    pair, z = x * (x + 5), x + 6
    product = pair * (pair + 4) * (pair + 6)
    inverse = 1 / (product * z)
    return product, (x + x + 5) * fma(fma(3, pair, 20), pair, 24) * z * inverse, product * inverse


@inlined
def _digamma_rise(x: float, count: float) -> float:
    """ψ(x + count) − ψ(x), with no branch."""
    (_, low_sum, low), (_, high_sum, high) = _raised(x), _raised(x + count)
    low_rest = low_sum + low * fma(low, polynomial(series.DIGAMMA, low * low), 0.5)
    high_rest = high_sum + high * fma(high, polynomial(series.DIGAMMA, high * high), 0.5)
    return log(fma(count, low, 1.0)) + (low_rest - high_rest)


@inlined
def _lgamma_rise(x: float, count: float) -> float:
    """ln Γ(x + count) − ln Γ(x), likewise."""
    (low_product, _, low), (high_product, _, high) = _raised(x), _raised(x + count)
    rest = high * polynomial(series.STIRLING, high * high)
    rest -= low * polynomial(series.STIRLING, low * low)
    main = (x + 5.5) * log(fma(count, low, 1.0)) + count * (log(x + count + 6) - 1)
    return main + rest + log(max(low_product / high_product, 1e-300))


@reordered
def log_score(model: ndarray, values: ndarray, size: float) -> float:
    widest_vectors()
    total = 0.0
    if size > 0:
        for cell in range(uint64(len(values))):
            value = float64(values[cell])
            total += _lgamma_rise(size * model[cell], value) if value > 0 else 0.0
        return total
    for cell in range(uint64(len(values))):
        value = float64(values[cell])
        total += (value if value > 0 else 0.0) * log(float64(model[cell]))
    return total


@inlined
def to_ratios(model: ndarray, values: ndarray, size: float) -> None:
    widest_vectors()
    if size > 0:
        for cell in range(uint64(len(values))):
            ratio = size * _digamma_rise(size * model[cell], float64(values[cell]))
            model[cell] = ratio if values[cell] > 0 else 0.0
        return
    for cell in range(uint64(len(values))):
        plain = values[cell] / model[cell]
        model[cell] = plain if values[cell] > 0 else 0.0


@inlined
def cell_ratio(
    value: float, size: float, score: bool, left: ndarray, right: ndarray
) -> tuple[float, float]:
    """The arrays are the cell's rows. Returns its ratio, and its term of the log score."""
    if not value > 0:
        return (1.0 if math.isnan(value) else 0.0), 0.0
    return ratio_of(value, dot(left, right), size, score)


@inlined
def ratio_of(value: float, model: float, size: float, score: bool) -> tuple[float, float]:
    """Likewise, for a positive value."""
    if size == 0:
        return value / model, value * log(model) if score else 0.0
    if value == 1:
        return 1 / model, log(size * model) if score else 0.0
    ratio = size * _digamma_rise(size * model, float64(value))
    return ratio, _lgamma_rise(size * model, float64(value)) if score else 0.0


@inlined
def add_scaled(ratio: float, row: ndarray, total: ndarray) -> None:
    for k in range(uint64(len(row))):
        total[k] += ratio * row[k]
