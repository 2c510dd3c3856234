"""A launch's arguments as a flat list of 64-bit words, and their unpacking inside the kernel.

Numba would pass five words and two for each axis of an array, and convert each in Python. Here an
array is its address and its shape.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import float64, int64, types
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

_GLOBAL_MEMORY = 1


@dataclass(frozen=True)
class Columns:
    """A tensor in column-major order, so that neighbouring rows are read in one transaction."""

    given: Tensor
    written: bool
    laid_out: Tensor


def pack(leaves: list[Any]) -> tuple[list[Any], tuple[Any, ...]]:
    """The words, and a key that differs whenever the kernel's types would."""
    words, key = list[Any](), list[Any]()
    for leaf in leaves:
        if type(leaf) is Columns:
            words += (leaf.laid_out.data_ptr(), *leaf.given.shape)
            key += leaf.given.dtype, ~leaf.given.ndim
        elif isinstance(leaf, Tensor):
            if not leaf.is_contiguous():
                raise ValueError("a launch got a tensor that is not contiguous")
            words += (leaf.data_ptr(), *leaf.shape)
            key += leaf.dtype, leaf.ndim
        else:
            words.append(leaf if type(leaf) is float else int(leaf))
            key.append(type(leaf))
    return words, tuple(key)


def numba_type(value: Any) -> Any:
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([numba_type(item) for item in value], type(value))
    if isinstance(value, Tensor | Columns):
        tensor, layout = (value, "C") if isinstance(value, Tensor) else (value.given, "F")
        dtype = np.dtype(str(tensor.dtype).removeprefix("torch."))
        return types.Array(numba.from_dtype(dtype), tensor.ndim, layout)
    return numba.typeof(value)


def _array(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    cell = context.get_data_type(kind.dtype)
    # From an address in global memory, the compiler makes the quicker global loads.
    first = builder.inttoptr(next(words), cell.as_pointer(_GLOBAL_MEMORY))
    shape = [next(words) for _ in range(kind.ndim)]
    size = stride = ir.IntType(64)(context.get_abi_sizeof(cell))
    strides, order = [], 1 if kind.layout == "F" else -1
    for length in shape[::order]:
        strides.append(stride)
        stride = builder.mul(stride, length)
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array,
        data=builder.addrspacecast(first, cell.as_pointer()),
        shape=shape,
        strides=strides[::order],
        itemsize=size,
        meminfo=None,
    )
    return array._getvalue()  # noqa: SLF001


def _value(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        items = [_value(context, builder, item, words) for item in kind]
        return context.make_tuple(builder, kind, items)
    if isinstance(kind, types.Array):
        return _array(context, builder, kind, words)
    return context.cast(builder, next(words), float64 if kind == float64 else int64, kind)


def unpacker(kind: Any) -> Any:
    """A kernel's function from the tuple of words to the arguments, which have this type."""

    def unpack(typing: Any, words: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _value(context, builder, kind, iter(cgutils.unpack_tuple(builder, values[0])))

        return kind(words), generate

    return intrinsic(unpack)
