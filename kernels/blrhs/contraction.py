"""A product of tensors summed over some axes, with its derivative by each of them.

opt_einsum chooses the order of the pairwise products once. Each is one batched matrix product, and
the derivatives walk the same products backward, so all of them together cost two more passes.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import opt_einsum
import torch
from torch import Tensor

Axes = tuple[Hashable, ...]
# From the derivative by the result, the derivatives by the operands.
Pullback = Callable[[Tensor], list[Tensor]]
# For fewer multiplications in a matrix product, torch has a plain loop of its own.
_LEAST_FOR_BLAS = 400


class _Operand(NamedTuple):
    """How to see a tensor as [batch, own, shared], after summing the axes that nothing needs."""

    source: int
    order: tuple[int, ...]  # the axes that stay, and then those that are summed
    inverse: tuple[int, ...]  # of that order
    summed: tuple[int, ...]  # their positions after reordering
    own: tuple[int, ...]  # sizes
    batch: tuple[int, ...]  # likewise, without the leading axis
    shared_size: int

    def matrices(self, tensor: Tensor) -> Tensor:
        tensor = tensor.permute(self.order)
        tensor = tensor.sum(self.summed) if self.summed else tensor
        tensor = tensor.reshape(-1, math.prod(self.own), self.shared_size)
        # A product is laid out as its factors are, and BLAS wants the batch outermost.
        return tensor.contiguous() if self.shared_size == 1 else tensor

    def restore(self, derivative: Tensor, like: Tensor) -> Tensor:
        shape = [like.shape[axis] for axis in self.order]
        kept = derivative.reshape(*shape[: len(shape) - len(self.summed)], *[1] * len(self.summed))
        return (kept.expand(shape) if self.summed else kept).permute(self.inverse)


def matrix_product(left: Tensor, right: Tensor) -> Tensor:
    """torch's batched product is slow for outer products, and for a vector and a small matrix."""
    if left.shape[2] == 1:
        return left * right
    if left.shape[1] == 1:
        small = right.shape[1] * right.shape[2] < _LEAST_FOR_BLAS
        # With the batch innermost, `bmm` would take one matrix at a time.
        if small or 1 not in right.stride()[1:]:
            return (left.mT * right).sum(1, keepdim=True)
        return left.contiguous().bmm(right)
    return (left * right.mT).sum(2, keepdim=True) if right.shape[2] == 1 else left.bmm(right)


def by_factors(left: Tensor, right: Tensor, derivative: Tensor) -> tuple[Tensor, Tensor]:
    """From the derivative by left @ right.mT, those by the two."""
    whole = derivative.reshape(len(left), left.shape[1], -1)
    # Taken transposed: BLAS is twice as fast when the result has few, long rows.
    return matrix_product(right.mT, whole.mT).mT, matrix_product(left.mT, whole).mT


class LastProduct(NamedTuple):
    """A contraction's result is left @ right.mT. The right has at least as many rows."""

    left: Tensor
    right: Tensor
    onward: Callable[[Tensor, Tensor], list[Tensor]]  # from their derivatives to the operands'

    def pullback(self, derivative: Tensor) -> list[Tensor]:
        return self.onward(*by_factors(self.left, self.right, derivative))


class Contraction:
    """Operands and result have a leading batch axis of any size, which `inputs` and `output` omit.

    The result's axes are in the order of the attribute `output`, which spares a copy.
    """

    def __init__(self, inputs: Sequence[Axes], output: Axes, sizes: Mapping[Hashable, int]) -> None:
        # A product takes two operands, so a lone one is paired with a one.
        self._lone = len(inputs) == 1
        axes = [*inputs, ()] if self._lone else list(inputs)
        symbol = {axis: opt_einsum.get_symbol(index) for index, axis in enumerate(sizes)}
        *terms, result = ("".join(symbol[axis] for axis in term) for term in (*axes, output))
        path, _ = opt_einsum.contract_path(
            f"{','.join(terms)}->{result}",
            *([sizes[axis] for axis in term] for term in axes),
            shapes=True,
            optimize="optimal" if len(axes) <= 7 else "greedy",
        )

        def kept_size(term: Axes) -> int:
            return math.prod(sizes[axis] for axis in term if axis in output)

        self._steps: list[tuple[_Operand, _Operand]] = []
        self.numbers = 0  # in all the products, for one batch member
        waiting = list(range(len(axes)))
        for positions in path:
            group = [waiting.pop(position) for position in sorted(positions, reverse=True)]
            while len(group) > 1:
                pair = [group.pop(), group.pop()]
                needed = {axis for index in (*waiting, *group) for axis in axes[index]} | {*output}
                if not waiting and not group:
                    pair = sorted(pair, key=lambda index: kept_size(axes[index]))
                axes.append(self._add_step(pair, axes, needed, sizes))
                self.numbers += math.prod(sizes[axis] for axis in axes[-1])
                group.append(len(axes) - 1)
            waiting += group
        self.output = axes[-1]

    def _add_step(
        self,
        pair: list[int],
        axes: list[Axes],
        needed: set[Hashable],
        sizes: Mapping[Hashable, int],
    ) -> Axes:
        common = [axis for axis in axes[pair[0]] if axis in axes[pair[1]]]
        batch = [axis for axis in common if axis in needed]
        shared = [axis for axis in common if axis not in needed]
        operands, result = [], list(batch)
        for index in pair:
            own = [axis for axis in axes[index] if axis not in common and axis in needed]
            summed = [axis for axis in axes[index] if axis not in common and axis not in needed]
            order = (0, *(1 + axes[index].index(axis) for axis in batch + own + shared + summed))
            operands.append(
                _Operand(
                    index,
                    order,
                    tuple(map(order.index, range(len(order)))),
                    tuple(range(len(order) - len(summed), len(order))),
                    tuple(sizes[axis] for axis in own),
                    tuple(sizes[axis] for axis in batch),
                    math.prod(sizes[axis] for axis in shared),
                )
            )
            result += own
        self._steps.append((operands[0], operands[1]))
        return tuple(result)

    def __call__(self, operands: Sequence[Tensor]) -> tuple[Tensor, Pullback]:
        """The result, which the caller may overwrite, and the function that gives derivatives."""
        last, (left, right) = self.up_to_last(operands), self._steps[-1]
        result = matrix_product(last.left, last.right.mT)
        return result.reshape(-1, *left.batch, *left.own, *right.own), last.pullback

    def pullback(self, operands: Sequence[Tensor]) -> Pullback:
        """That function alone, which saves the last and largest product."""
        return self.up_to_last(operands).pullback

    def up_to_last(self, operands: Sequence[Tensor]) -> LastProduct:
        values, matrices = list(operands), []
        if self._lone:
            values.append(operands[0].new_ones(len(operands[0])))
        given, last = len(values), len(self._steps) - 1
        for step, (left, right) in enumerate(self._steps):
            first, second = left.matrices(values[left.source]), right.matrices(values[right.source])
            matrices.append((first, second))
            if step < last:
                shape = -1, *left.batch, *left.own, *right.own
                values.append(matrix_product(first, second.mT).reshape(shape))

        def onward(*pair: Tensor) -> list[Tensor]:
            derivatives = dict[int, Tensor]()
            for step in range(last, -1, -1):
                if step < last:
                    pair = by_factors(*matrices[step], derivatives.pop(given + step))
                for operand, derivative in zip(self._steps[step], pair, strict=True):
                    source = operand.source
                    derivatives[source] = operand.restore(derivative, values[source])
            return [derivatives[index] for index in range(len(operands))]

        return LastProduct(*matrices[-1], onward)


def arranged(tensor: Tensor, axes: Axes, wanted: Axes) -> Tensor:
    """A view with the trailing `axes` in the order of `wanted`."""
    lead = tensor.ndim - len(axes)
    return torch.permute(tensor, (*range(lead), *(lead + axes.index(axis) for axis in wanted)))
