"""Small networks that move and reshape the filters' predictive. At zero weights they leave it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardswish

from gputensor.kernels.auto.knots import MEDIAN
from gputensor.models.auto.filters.shape import HINGES, stretched

MEMBERS, _WIDTH = 3, 32


class Layers(NamedTuple):
    """Each is [member, input, output]."""

    first: Tensor
    first_bias: Tensor
    second: Tensor
    second_bias: Tensor
    last: Tensor
    last_bias: Tensor
    direct: Tensor  # from the other guesses to the median

    @staticmethod
    def shapes(guesses: int, inputs: int) -> list[tuple[int, int]]:
        outputs = 1 + len(HINGES)
        hidden = [(inputs, _WIDTH), (1, _WIDTH), (_WIDTH, _WIDTH), (1, _WIDTH)]
        return [*hidden, (_WIDTH, outputs), (1, outputs), (guesses, 1)]

    @classmethod
    def of(cls, packed: Tensor, guesses: int, inputs: int) -> "Layers":
        shapes = cls.shapes(guesses, inputs)
        parts = packed.split([math.prod(shape) for shape in shapes], 1)
        return cls(*(part.unflatten(1, shape) for part, shape in zip(parts, shapes, strict=True)))

    def knots(self, inputs: Tensor, knots: Tensor) -> Tensor:
        """[member, example, knot], from the filters' median and in their distribution's unit.

        inputs: [member, example, feature]. knots: the filters', in that unit.
        """
        hidden = hardswish(torch.baddbmm(self.first_bias, inputs, self.first))
        hidden = hidden + hardswish(torch.baddbmm(self.second_bias, hidden, self.second))
        outputs = torch.baddbmm(self.last_bias, hidden, self.last) / 2
        median = outputs[..., :1] + 0.3 * inputs[..., : self.direct.shape[1]] @ self.direct
        return median + stretched(knots, outputs[..., 1:])


def untrained(guesses: int, inputs: int, stream: torch.Generator) -> Tensor:
    """[member, weight], on the CPU."""
    deviations = inputs**-0.5, 0.1, _WIDTH**-0.5, 0, 0, 0, 0
    parts = zip(Layers.shapes(guesses, inputs), deviations, strict=True)
    drawn = [
        one * torch.randn(MEMBERS, math.prod(shape), dtype=torch.float32, generator=stream)
        for shape, one in parts
    ]
    return torch.cat(drawn, 1)


class Network(NamedTuple):
    weights: Tensor  # [member, weight]
    centres: Tensor  # [circumstance]
    scales: Tensor
    sighted: Tensor  # [guess]: 1 for those that it sees, and else 0
    trust: Tensor  # []: how far it moves the knots, by its record on steps that it had not seen
    folds: Tensor  # [member − 1]: the last step of the stretch that each member did not see

    def is_whole(self) -> bool:
        """Whether the sizes of a loaded one fit together."""
        guesses, others = len(self.sighted), len(self.centres)
        size = sum(map(math.prod, Layers.shapes(guesses, guesses + others)))
        shapes = (MEMBERS, size), (others,), (others,), (guesses,), (), (MEMBERS - 1,)
        return tuple(one.shape for one in self) == shapes

    def inputs(self, guesses: Tensor, circumstances: Tensor) -> Tensor:
        # It knows nothing of what lies far outside its examples.
        standard = ((circumstances - self.centres) / self.scales).clamp(-5, 5)
        return torch.cat([guesses * self.sighted, standard], -1).flatten(0, -2)

    def corrected(
        self, knots: Tensor, unit: Tensor, features: tuple[Tensor, Tensor], times: Tensor | None
    ) -> Tensor:
        """knots: [..., knot]. times: past steps, each judged by the member that missed it."""
        inputs, unit = self.inputs(*features), unit[..., None]
        sizes, standard = (len(self.sighted), inputs.shape[1]), (knots / unit).flatten(0, -2)
        if times is None:
            layers = Layers.of(self.weights.double(), *sizes)
            own = layers.knots(inputs.expand(MEMBERS, -1, -1), standard).mean(0)
        else:
            own, folds = torch.empty_like(standard), torch.bucketize(times.flatten(), self.folds)
            for member, weights in enumerate(self.weights.double()):
                (rows,), layers = (folds == member).nonzero().T, Layers.of(weights[None], *sizes)
                own[rows] = layers.knots(inputs[None, rows], standard[rows])[0]
        return knots.lerp(knots[..., MEDIAN, None] + own.view_as(knots) * unit, self.trust)
