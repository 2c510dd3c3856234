"""Small networks that move and reshape the filters' predictive. At zero weights they leave it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import hardswish

from gputensor.kernels.auto.knots import MEDIAN, SCORES
from gputensor.kernels.runtime.constants import constant

MEMBERS, _WIDTH = 3, 32
# The scores at which a member sets how much the distribution is stretched.
_HINGES = (-2.0, -1.0, -0.3, 0.3, 1.0, 2.0)
_MIDDLES = (np.array(SCORES[1:]) + SCORES[:-1]) / 2
# [hinge, segment], and [segment, knot]: how far each segment moves a knot from the median.
_STRETCHES = np.stack([np.interp(_MIDDLES, _HINGES, one) for one in np.eye(len(_HINGES))])
_SUMS = np.triu(np.ones((len(_MIDDLES), len(SCORES))), 1)
_SUMS -= _SUMS[:, MEDIAN, None]
_STRETCH_ROWS, _SUM_ROWS = (tuple(map(tuple, one.tolist())) for one in (_STRETCHES, _SUMS))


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
        outputs = 1 + len(_HINGES)
        return [
            (inputs, _WIDTH),
            (1, _WIDTH),
            (_WIDTH, _WIDTH),
            (1, _WIDTH),
            (_WIDTH, outputs),
            (1, outputs),
            (guesses, 1),
        ]

    @classmethod
    def of(cls, packed: Tensor, guesses: int, inputs: int) -> "Layers":
        shapes = cls.shapes(guesses, inputs)
        parts = packed.split([math.prod(shape) for shape in shapes], 1)
        return cls(*(part.unflatten(1, shape) for part, shape in zip(parts, shapes, strict=True)))

    def knots(self, inputs: Tensor, rises: Tensor) -> Tensor:
        """[member, example, knot], from the filters' median and in their distribution's unit.

        inputs: [member, example, feature]. rises: from each of its knots to the next.
        """
        hidden = hardswish(torch.baddbmm(self.first_bias, inputs, self.first))
        hidden = hidden + hardswish(torch.baddbmm(self.second_bias, hidden, self.second))
        outputs = torch.baddbmm(self.last_bias, hidden, self.last) / 2
        median = outputs[..., :1] + 0.3 * inputs[..., : self.direct.shape[1]] @ self.direct
        stretches = (outputs[..., 1:] @ constant(_STRETCH_ROWS, inputs)).clamp(-3, 2).exp()
        return median + (rises * stretches) @ constant(_SUM_ROWS, inputs)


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
    sighted: Tensor  # []: 1 if it sees the other guesses, and else 0
    trust: Tensor  # []: how far it moves the knots, by its record on steps that it had not seen
    folds: Tensor  # [member − 1]: the last step of the stretch that each member did not see

    def is_whole(self) -> bool:
        """Whether the sizes of a loaded one fit together."""
        others = len(self.centres)
        fixed, more = (sum(map(math.prod, Layers.shapes(one, one + others))) for one in (0, 1))
        shapes = (
            len(self.weights),
            self.scales.shape,
            self.sighted.shape,
            self.trust.shape,
            self.folds.shape,
        )
        fitting = (self.weights.shape[1] - fixed) % (more - fixed) == 0
        return fitting and shapes == (MEMBERS, (others,), (), (), (MEMBERS - 1,))

    def inputs(self, guesses: Tensor, circumstances: Tensor) -> Tensor:
        # It knows nothing of what lies far outside its examples.
        standard = ((circumstances - self.centres) / self.scales).clamp(-5, 5)
        return torch.cat([guesses * self.sighted, standard], -1).flatten(0, -2)

    def corrected(
        self, knots: Tensor, unit: Tensor, features: tuple[Tensor, Tensor], times: Tensor | None
    ) -> Tensor:
        """knots: [..., knot]. times: past steps, each judged by the member that missed it."""
        inputs, unit = self.inputs(*features), unit[..., None]
        sizes, rises = (
            (features[0].shape[-1], inputs.shape[1]),
            (knots.diff() / unit).flatten(0, -2),
        )
        if times is None:
            layers = Layers.of(self.weights.double(), *sizes)
            own = layers.knots(inputs.expand(MEMBERS, -1, -1), rises).mean(0)
        else:
            own, folds = (
                torch.empty_like(knots).flatten(0, -2),
                torch.bucketize(times.flatten(), self.folds),
            )
            for member, weights in enumerate(self.weights.double()):
                (rows,) = (folds == member).nonzero(as_tuple=True)
                own[rows] = Layers.of(weights[None], *sizes).knots(inputs[None, rows], rises[rows])[
                    0
                ]
        return knots.lerp(knots[..., MEDIAN, None] + own.view_as(knots) * unit, self.trust)
