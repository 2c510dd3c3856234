"""Walk the nested tuples of tensors and numbers that an operation takes.

A short sweep spends much of its time here, so these make no call for a leaf.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

_NUMBERS = {int, float, bool}


def leaves(value: Any) -> list[Any]:
    """The tensors and numbers in nested tuples."""
    found = []
    for item in value if isinstance(value, tuple) else (value,):
        if isinstance(item, tuple):
            found += leaves(item)
        else:
            found.append(item)
    return found


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    """Nested tuples, with `function` applied to each tensor."""
    if not isinstance(value, tuple):
        return function(value) if isinstance(value, Tensor) else value
    items = []
    for item in value:
        if type(item) is Tensor:
            items.append(function(item))
        elif type(item) in _NUMBERS:
            items.append(item)
        else:
            items.append(map_tensors(function, item))
    return tuple.__new__(type(value), items)
