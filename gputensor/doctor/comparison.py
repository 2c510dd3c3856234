"""Compare a whole fit of each model on a GPU with the CPU's, within Monte Carlo error.

Each side gives independent replicates of some quantities: chains, restarts, or a forecast's paths.
Their means are compared in standard errors, which needs no convergence and no ArviZ.
"""

from collections.abc import Mapping, Set
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import gputensor as gt
from gputensor.doctor.rows import (
    Cell,
    cell_of,
    say_head,
    say_row,
    skipped_for_kernels,
    unless_lacking,
    weekly_counts,
)
from gputensor.kernels.runtime.processes import Call, call_in_parallel
from gputensor.kernels.runtime.verdicts import open_device
from gputensor.models.chains.fit import SampledFit, monitored_names
from gputensor.models.registry import MODELS, model_class

# In standard errors. Chance passes it for under one quantity in a hundred thousand.
_LIMIT = 5.0
_STEPS, _HORIZON, _PATHS = 84, 7, 2000
_SECONDS = 300
_CHAINS = {"chains": 128, "warmup": 40, "draws": 20, "thin": 2}
# Restarts are independent only if they share no held-out cells and no decision to stop.
_BLRHS = gt.BLRHS(rank=2, seasons=(7,), criterion="elbo")
_RESTARTS = {"restarts": 64, "epochs": 60, "tolerance": 0}


class Workload(NamedTuple):
    model: Any
    series: int = 4
    options: Mapping[str, Any] = {}
    form: str = "dense"  # of the data; or "sparse", or "table"


WORKLOADS = {
    "PGDS": Workload(gt.PGDS(rank=3, seasons=()), options=_CHAINS),
    # Drawn thresholds would be shared by a side's chains, which would then not be independent.
    "BTF": Workload(gt.BTF(max_lag=2, levels=(2, 5)), 2, _CHAINS | {"selection_sweeps": (20, 10)}),
    "PAR": Workload(gt.PAR(order=2), options=_CHAINS),
    "INAR": Workload(gt.INAR(), options=_CHAINS),
    "PYINAR": Workload(gt.PYINAR(max_rate=50), options=_CHAINS),
    "Auto": Workload(gt.Auto(seasons=(7,)), 40),
    "Auto, mixture": Workload(gt.Auto(seasons=(7,), method="mixture")),
    "MultiScale": Workload(gt.MultiScale(seasons=(7,))),
    "DCMM": Workload(gt.DCMM(seasons=(7,))),
    "DCMM, float32": Workload(gt.DCMM(seasons=(7,)), options={"dtype": torch.float32}),
    "PoissonDGLM": Workload(gt.PoissonDGLM(seasons=(7,))),
    "BernoulliDGLM": Workload(gt.BernoulliDGLM(seasons=(7,))),
    "NormalDLM": Workload(gt.NormalDLM(seasons=(7,))),
    "Empirical": Workload(gt.Empirical()),
    "BLRHS, dense": Workload(_BLRHS, 12, _RESTARTS),
    "BLRHS, sparse": Workload(_BLRHS, 12, _RESTARTS, "sparse"),
    "LeastSquares": Workload(gt.LeastSquares(seasons=(7,))),
    "A table": Workload(gt.PoissonDGLM(), form="table"),
}
_LISTED = {type(work.model) for work in WORKLOADS.values()}
_UNLISTED = (kind for kind in map(model_class, MODELS) if kind not in _LISTED)
WORKLOADS |= {kind.__name__: Workload(kind()) for kind in _UNLISTED}


def _fit(work: Workload, device: torch.device, seed: int) -> Any:
    y, run = weekly_counts(work.series, _STEPS), {"device": device, "seed": seed}
    y[0, _STEPS // 2] = np.nan
    if isinstance(work.model, gt.BernoulliDGLM):
        y = y.clip(max=1)
    if work.form == "table":
        import polars as pl

        days = {"day": np.datetime64("2024-01-01") + np.arange(_STEPS, dtype="timedelta64[D]")}
        table = pl.DataFrame(days | {f"item {row}": counts for row, counts in enumerate(y)})
        return gt.fit(table, work.model, device=device, seed=seed).fit
    data = torch.from_numpy(y).to_sparse() if work.form == "sparse" else y
    return work.model.fit(data, **run, **work.options)


def _of_fit(fit: Any) -> dict[str, Tensor]:
    """Empty for a fit that has neither chains nor restarts."""
    if isinstance(fit, SampledFit):
        return {f"the mean of {name}": fit.means[name] for name in monitored_names(fit)}
    return {"the restarts' ELBO": fit.elbo} if isinstance(fit, gt.BLRHSFit) else {}


def _of_paths(fit: Any, seed: int) -> dict[str, Tensor]:
    """Each path's total for each series, and its squared distance from their mean."""
    totals = fit.forecast(_HORIZON, samples=_PATHS, seed=seed).samples.double().sum(-1)
    squares = (totals - totals.mean(0)).square()
    return {"a forecast's mean": totals, "a forecast's variance": squares}


def standard_errors_apart(one: Tensor, other: Tensor) -> float:
    """The largest distance between the means of replicates [replicate, ...]. NaN is infinite."""
    one, other = one.double().cpu(), other.double().cpu()
    error = (one.var(0) / len(one) + other.var(0) / len(other)).sqrt()
    # A constant may still differ by its rounding.
    least = 1e-9 * (1 + other.mean(0).abs())
    distances = (one.mean(0) - other.mean(0)).abs() / error.maximum(least)
    return float(distances.nan_to_num(torch.inf, torch.inf).max())


def compare(work: Workload, device: torch.device, seeds: tuple[int, int] = (0, 0)) -> Cell:
    """seeds: of the two sides. With the same one, they share most of their random numbers."""
    there, here = _fit(work, device, seeds[0]), _fit(work, torch.device("cpu"), seeds[1])
    found, expected = _of_fit(there), _of_fit(here)
    if found:  # the paths of two random fits would also differ by an error that paths do not show
        here = there.to("cpu")
    found, expected = found | _of_paths(there, seeds[0]), expected | _of_paths(here, seeds[1])
    distances = {name: standard_errors_apart(found[name], expected[name]) for name in found}
    # The fit comes first, since a fault in it explains one in the forecasts.
    for name, distance in distances.items():
        if distance > _LIMIT:
            return Cell(f"FAILED: {name} is off by {distance:.1f} standard errors", True, distance)
    largest = max(distances.values())
    return Cell(f"agrees, to {largest:.1f} standard errors", figure=largest)


def compare_fits(device: torch.device, failed_kernels: Set[str]) -> int:
    """Print a table. Returns the number of its rows that failed."""
    caption = f"Whole fits and their forecasts, which may differ by {_LIMIT:g} standard errors:"
    say_head(caption, ["Model", f"On {device}, against the CPU"])
    calls: dict[str, Call] = {}
    for name, work in WORKLOADS.items():
        if skipped := skipped_for_kernels(work.model, failed_kernels):
            say_row(name, skipped.text)
        else:
            calls[name] = partial(unless_lacking, compare, work, device)
    # Starting a process takes about as long as a fit, so each gets at least two.
    processes, failures = min(torch.get_num_threads(), len(WORKLOADS) // 2), 0
    groups = [dict(list(calls.items())[first::processes]) for first in range(processes)]
    opening = partial(open_device, device)
    with closing(
        call_in_parallel(groups, processes=processes, seconds=_SECONDS, opening=opening)
    ) as results:
        for name, result in results:
            say_row(name, (cell := cell_of(result)).text)
            failures += cell.failed
    return failures
