"""Coefficients of each series, shrunk toward those of the panel.

The panel's part is learnt from the first series that ask for it, which are a sample of all. It is
then the same for the others, whichever chunk or process holds them.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from gputensor.kernels.auto.cycle.shrinkage import ROUNDS, Priors, shrink

# Of a regressor's effect across its range: between series, and of their mean.
_BETWEEN_EFFECTS, _MEAN_EFFECT = 0.4, 4.0


def _joint_prior(precisions: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the true vectors and their precision, by EM."""
    identity = torch.eye(scores.shape[1], dtype=scores.dtype, device=scores.device)
    between = identity / _BETWEEN_EFFECTS
    for _ in range(2 * ROUNDS):
        covariances = torch.linalg.inv(precisions + between)
        passed = between @ covariances
        centre = torch.linalg.solve(
            (passed @ precisions).sum(0) + identity / _MEAN_EFFECT, (passed @ scores).sum(0)
        )
        apart = covariances @ (scores + between @ centre) - centre
        spread = (apart @ apart.mT + covariances).sum(0) + identity * _BETWEEN_EFFECTS
        between = torch.linalg.inv(spread / (len(scores) + 1))
    return centre, between


@dataclass
class Pool:
    priors: Priors = field(default_factory=dict)

    def shrink(
        self, key: object, estimates: Tensor, precisions: Tensor, mean: float, variance: float
    ) -> tuple[Tensor, Tensor]:
        return shrink(self.priors, key, estimates, precisions, mean, variance)

    def shrink_jointly(
        self, key: object, precisions: Tensor, scores: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The posterior of the x in precisions @ x = scores: means [series, size, 1], variances."""
        if key not in self.priors:
            self.priors[key] = _joint_prior(precisions, scores)
        centre, between = self.priors[key]
        covariances = torch.linalg.inv(precisions + between)
        return covariances @ (scores + between @ centre), covariances.diagonal(dim1=1, dim2=2)

    def or_typical(self, key: object, values: Tensor) -> Tensor:
        """[series, ...], with the mean of the positive values in place of each zero."""
        if key not in self.priors:
            self.priors[key] = (values.sum(0) / (values > 0).sum(0).clamp(min=1),)
        return values.where(values > 0, self.priors[key][0])
