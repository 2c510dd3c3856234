"""The chance of any amount, by the default method on zeros and ones."""

import math

import torch
from torch import Tensor

from gputensor.kernels.auto.filter.layout import SHIFT
from gputensor.kernels.auto.knots import SCORES, tidied
from gputensor.models.auto.filters.bank import Scene
from gputensor.models.auto.filters.outlook import Outlook
from gputensor.models.auto.panel.forecaster import PanelForecaster
from gputensor.models.auto.panel.predicting import Predictor

# A count of 1 on the filters' scale. Their centre is the chance times this.
_ONE = math.log1p(1 / SHIFT)


class _ChancePredictor(Predictor):
    def _law(
        self, scene: Scene, origins: Tensor, leads: Tensor, ahead: Outlook, excess: Tensor
    ) -> tuple[Tensor, Tensor]:
        # Neither a zero nor an amount is ever impossible.
        doubt = 0.1 / (ahead.seen + 1)
        chance = (ahead.centre / _ONE).clamp(doubt, 1 - doubt)
        return tidied(
            torch.full_like(chance[..., None], _ONE).repeat(1, 1, 1, len(SCORES))
        ), 1 - chance


class Occurrence(PanelForecaster):
    predictor_type = _ChancePredictor
