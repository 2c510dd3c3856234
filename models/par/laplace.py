"""The posterior mode of every series and order at once, and the choice of order."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.random.count_family import definition as count_family
from gputensor.kernels.random.count_family.definition import MAX_DISPERSION, log_base
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.execution.linear_algebra import qr_factor
from gputensor.models.storage.schema import Schema

_MAX_STEPS = 100
_STEP_LENGTHS = 24
_GRID = 48
# A Newton step that promises less than this, in log posterior, ends the search.
_TOLERANCE = 1e-6


class Regression(NamedTuple):
    x: Tensor  # [series, row, regressor]
    y: Tensor  # [series, row]
    counted: Tensor  # [series, row]: 1, or 0 for a row that is left out
    precision: Tensor  # of the prior: [regressor]
    dispersion: Tensor | None = None  # 1/r: [series, any]; none for Poisson counts

    def log_odds(self, coefficients: Tensor) -> Tensor:
        """The log likelihood less the saturated one, which keeps its digits at large counts.

        coefficients: [series, any, regressor]. Returns [series, any].
        """
        y = self.y[:, None]
        excess = (coefficients @ self.x.mT - y.clamp(min=1).log()).clamp(max=500)
        surplus = torch.where(y > 0, y * excess.expm1(), excess.exp())  # the mean less the count
        if self.dispersion is not None:
            total = y + 1 / self.dispersion[..., None]
            surplus = total * (surplus / total).log1p()
        terms = y * excess - surplus
        return (terms * self.counted[:, None]).sum(-1)

    def take(self, rows: slice) -> "Regression":
        dispersion = None if self.dispersion is None else self.dispersion[rows]
        x, y, counted = self.x[rows], self.y[rows], self.counted[rows]
        return Regression(x, y, counted, self.precision, dispersion)

    def log_posterior(self, coefficients: Tensor) -> Tensor:
        return self.log_odds(coefficients) - coefficients.square() @ self.precision / 2


class Laplace(NamedTuple):
    order: Tensor  # [series]
    criteria: Tensor  # [series, candidate order]
    active: Tensor  # [series, regressor]
    mode: Tensor  # [series, regressor]
    root: Tensor  # [series, regressor, regressor]: a draw is mode + root @ noise


LAPLACE = Schema(Laplace, "order criteria active mode root")


def _curvature_root(data: Regression, rates: Tensor, active: Tensor) -> Tensor:
    """R with RᵀR the negative Hessian. Forming that would lose the prior beside large counts."""
    weighted = rates.sqrt()[..., None] * data.x[:, None] * active[:, :, None]
    prior = data.precision.sqrt().diag().expand(*active.shape[:2], -1, -1)
    return qr_factor(torch.cat([weighted, prior], 2))


def _ascend(data: Regression, active: Tensor) -> tuple[Tensor, Tensor]:
    """Newton's method. active: [series, order, regressor]. Returns the modes and their R."""
    mode = torch.zeros_like(active, dtype=torch.float64)
    mode[..., 0] = (((data.y * data.counted).sum(1) + 0.5) / data.counted.sum(1)).log()[:, None]
    height = data.log_posterior(mode)
    for _ in range(_MAX_STEPS):
        rates = (mode @ data.x.mT).clamp(max=500).exp() * data.counted[:, None]
        errors, curvature = (data.y * data.counted)[:, None] - rates, rates
        if data.dispersion is not None:
            widening = 1 + data.dispersion[..., None] * rates
            errors = errors / widening
            curvature = rates * (1 + data.dispersion[..., None] * data.y[:, None]) / widening**2
        slope = errors @ data.x * active - data.precision * mode
        root = _curvature_root(data, curvature, active)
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


def likeliest_dispersion(data: Regression, active: Tensor) -> Tensor:
    """[series, 1]: from a grid, in turns with the mode of the regressors `active`."""
    least, found = dispersion_floor(data), []
    steps = torch.linspace(0, 1, _GRID, dtype=least.dtype, device=least.device)
    grid = least * (MAX_DISPERSION / least) ** steps
    for rows in row_chunks(len(data.y), _GRID * data.y.shape[1] + data.x[0].numel(), data.y.device):
        some = data.take(rows)._replace(dispersion=torch.ones_like(least[rows]))
        each = some._replace(dispersion=grid[rows])
        constants = saturated(each)
        for _ in range(2):
            logs = each.log_odds(_ascend(some, active[rows, None])[0]) + constants
            best = grid[rows].gather(1, logs.argmax(1, keepdim=True))
            some = some._replace(dispersion=best)
        found.append(best)
    return torch.cat(found)


def dispersion_floor(data: Regression) -> Tensor:
    """[series, 1]"""
    mean = (data.y * data.counted).sum(1, True) / data.counted.sum(1, True)
    return count_family.least_dispersion(mean)


def approximate(data: Regression, least_orders: Tensor, orders: Tensor, criterion: str) -> Laplace:
    """All orders are fitted to the same rows, so that their criteria compare."""
    parts = []
    for rows in row_chunks(len(data.y), len(orders) * data.x[0].numel(), data.y.device):
        some = data.take(rows)
        active = least_orders[rows, None] <= orders[:, None]
        mode, root = _ascend(some, active)
        cost = some.counted.sum(1, keepdim=True).log() if criterion == "bic" else 2.0
        criteria = cost * active.sum(-1) - 2 * (some.log_odds(mode) + saturated(some))
        best = torch.arange(len(mode), device=mode.device), criteria.argmin(1)
        identity = torch.eye(mode.shape[2], dtype=mode.dtype, device=mode.device)
        inverse = torch.linalg.solve_triangular(root[best], identity, upper=True)
        chosen = active[best]
        parts.append((orders[best[1]], criteria, chosen, mode[best], inverse * chosen[..., None]))
    return Laplace(*map(torch.cat, zip(*parts, strict=True)))


def saturated(data: Regression) -> Tensor:
    """[series, any]: the log likelihood if every rate were its count."""
    y = data.y[:, None]
    if data.dispersion is None:
        logs = torch.xlogy(y, y) - y - (y + 1).lgamma()
    else:
        # Not by `log_pmf`, whose last digit depends on the number of chains in the tensor.
        size = 1 / data.dispersion[..., None]
        logs = log_base(y, size) - y * (size / y.clamp(min=1)).log1p() - size * (y / size).log1p()
    return (logs * data.counted[:, None]).sum(2)
