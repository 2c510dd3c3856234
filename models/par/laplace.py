"""The posterior mode of every series and order at once, and the choice of order."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.models.running.chunks import row_chunks

_MAX_STEPS = 100
_STEP_LENGTHS = 24
# A Newton step that promises less than this, in log posterior, ends the search.
_TOLERANCE = 1e-6


class Regression(NamedTuple):
    x: Tensor  # [series, row, regressor]
    y: Tensor  # [series, row]
    counted: Tensor  # [series, row]: 1, or 0 for a row that is left out
    precision: Tensor  # of the prior: [regressor]

    def log_odds(self, coefficients: Tensor) -> Tensor:
        """The log likelihood less the saturated one, which keeps its digits at large counts.

        coefficients: [series, any, regressor]. Returns [series, any].
        """
        y = self.y[:, None]
        excess = (coefficients @ self.x.mT - y.clamp(min=1).log()).clamp(max=500)
        terms = torch.where(y > 0, y * (excess - excess.expm1()), -excess.exp())
        return (terms * self.counted[:, None]).sum(-1)

    def log_posterior(self, coefficients: Tensor) -> Tensor:
        return self.log_odds(coefficients) - coefficients.square() @ self.precision / 2


class Laplace(NamedTuple):
    order: Tensor  # [series]
    criteria: Tensor  # [series, candidate order]
    active: Tensor  # [series, regressor]
    mode: Tensor  # [series, regressor]
    root: Tensor  # [series, regressor, regressor]: a draw is mode + root @ noise


def _curvature_root(data: Regression, rates: Tensor, active: Tensor) -> Tensor:
    """R with RᵀR the negative Hessian. Forming that would lose the prior beside large counts."""
    weighted = rates.sqrt()[..., None] * data.x[:, None] * active[:, :, None]
    prior = data.precision.sqrt().diag().expand(*active.shape[:2], -1, -1)
    return torch.linalg.qr(torch.cat([weighted, prior], 2), mode="r").R


def _ascend(data: Regression, active: Tensor) -> tuple[Tensor, Tensor]:
    """Newton's method. active: [series, order, regressor]. Returns the modes and their R."""
    mode = torch.zeros_like(active, dtype=torch.float64)
    mode[..., 0] = (((data.y * data.counted).sum(1) + 0.5) / data.counted.sum(1)).log()[:, None]
    height = data.log_posterior(mode)
    for _ in range(_MAX_STEPS):
        rates = (mode @ data.x.mT).clamp(max=500).exp() * data.counted[:, None]
        slope = ((data.y * data.counted)[:, None] - rates) @ data.x * active - data.precision * mode
        root = _curvature_root(data, rates, active)
        step = torch.cholesky_solve(slope[..., None], root, upper=True)[..., 0] * active
        waiting = climbing = (step * slope).sum(-1) > _TOLERANCE
        for halvings in range(_STEP_LENGTHS):
            tried = mode + step / 2**halvings
            better = waiting & ((reached := data.log_posterior(tried)) > height)
            mode, height = tried.where(better[..., None], mode), reached.where(better, height)
            if not (waiting := waiting & ~better).any():
                break
        if not (climbing & ~waiting).any():
            break
    return mode, root


def approximate(data: Regression, least_orders: Tensor, orders: Tensor, criterion: str) -> Laplace:
    """All orders are fitted to the same rows, so that their criteria compare."""
    parts = []
    for rows in row_chunks(len(data.y), len(orders) * data.x[0].numel()):
        some = Regression(data.x[rows], data.y[rows], data.counted[rows], data.precision)
        active = least_orders[rows, None] <= orders[:, None]
        mode, root = _ascend(some, active)
        cost = some.counted.sum(1, keepdim=True).log() if criterion == "bic" else 2.0
        criteria = cost * active.sum(-1) - 2 * (some.log_odds(mode) + saturated(some)[:, None])
        best = torch.arange(len(mode), device=mode.device), criteria.argmin(1)
        identity = torch.eye(mode.shape[2], dtype=mode.dtype, device=mode.device)
        inverse = torch.linalg.solve_triangular(root[best], identity, upper=True)
        chosen = active[best]
        parts.append((orders[best[1]], criteria, chosen, mode[best], inverse * chosen[..., None]))
    return Laplace(*map(torch.cat, zip(*parts, strict=True)))


def saturated(data: Regression) -> Tensor:
    """[series]: the log likelihood if every rate were its count."""
    return ((torch.xlogy(data.y, data.y) - data.y - (data.y + 1).lgamma()) * data.counted).sum(1)
