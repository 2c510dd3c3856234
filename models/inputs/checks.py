"""Checks on settings and arguments, shared by all models."""

import math
import numbers
from collections.abc import Collection, Iterable, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError

# One number for all series, or one for each. A model stores it as a float or a tuple.
PerSeries = Any


def whole_number(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def position(name: str, value: object, size: int) -> int:
    """An index into `size` items, which may count from the end."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not -size <= (index := int(cast(int, value))) < size:
        raise InputError(f"{name} must be a whole number from 0 to {size - 1}, not {value!r}")
    return index % size


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def listed(value: Any) -> list[Any]:
    """The items of a collection; anything else, text included, is one item."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def as_array(value: Any) -> np.ndarray:
    """A small argument as an array, from a tensor on any device too."""
    return np.asarray(value.tolist() if isinstance(value, Tensor) else value)


def number_labels(name: str, labels: Any, series: int) -> np.ndarray:
    """[series]: the position of each one's label among the sorted distinct labels."""
    labels = as_array(labels)
    if labels.shape != (series,):
        raise InputError(
            f"{name} must hold one label for each of the {series} series, "
            f"but has the shape {list(labels.shape)}"
        )
    try:
        if (labels != labels).any():
            raise TypeError
        return np.unique(labels, return_inverse=True)[1]
    except TypeError:
        raise InputError(f"{name} must be all text or all numbers, with none missing") from None


class EachSeries(tuple[float, ...]):
    """A setting with one value for each series, which so depends on their order."""


def per_series(name: str, value: PerSeries, interval: str) -> float | tuple[float, ...]:
    """Check a setting against an interval written like "(0, 1]", and make it immutable."""
    try:
        values = as_array(value)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "iuf" or values.ndim > 1 or values.size == 0:
        raise InputError(f"{name} must be a number, or one number for each series, not {value!r}")
    low, high = map(float, interval[1:-1].split(","))
    above = values >= low if interval[0] == "[" else values > low
    below = values <= high if interval[-1] == "]" else values < high
    for position in np.flatnonzero(~(above & below))[:1]:
        where = f" at position {position}" if values.ndim else ""
        raise InputError(f"{name} must lie in {interval}, not {values.flat[position]}{where}")
    return EachSeries(values.astype(float).tolist()) if values.ndim else float(values)


def number(name: str, value: object, interval: str) -> float:
    """Check a setting that all series share."""
    if not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number in {interval}, not {value!r}")
    per_series(name, float(value), interval)
    return float(value)


def gamma_prior(name: str, value: Any) -> tuple[float, float] | None:
    """A gamma distribution's (shape, rate), or None for one that suits the data."""
    if value is None:
        return None
    if len(parts := listed(value)) != 2:
        raise InputError(f"{name} must be a gamma distribution's (shape, rate), not {value!r}")
    shape, rate = (number(f"each part of {name}", part, "[1e-12, 1e12]") for part in parts)
    return shape, rate


def is_scalar(value: object) -> bool:
    return not isinstance(value, Sequence) and getattr(value, "ndim", 0) == 0


def probabilities(name: str, levels: object, *, optional: bool = False) -> tuple[float, ...]:
    """One level or several, each strictly between 0 and 1."""
    values = np.atleast_1d(as_array(levels))
    if not values.size and not optional:
        raise InputError(f"{name} must not be empty")
    return tuple(number(name, level, "(0, 1)") for level in values.tolist())


def spread_over_series(name: str, value: PerSeries, series: int, device: torch.device) -> Tensor:
    """[series] float64, from a checked setting."""
    if isinstance(value, tuple) and len(value) != series:
        raise InputError(f"{name} has {len(value)} values, but there are {series} series")
    return torch.tensor(value, dtype=torch.float64, device=device).expand(series).contiguous()


def result_dtype(dtype: torch.dtype | None) -> torch.dtype:
    if dtype not in (None, torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}")
    return dtype or torch.float64


def largest_exact_count(dtype: torch.dtype) -> float:
    return math.ldexp(1, 24 if dtype == torch.float32 else 53)


def set_fields(settings: object, **values: object) -> None:
    """Store checked values on a frozen dataclass, from its `__post_init__`."""
    for name, value in values.items():
        object.__setattr__(settings, name, value)
