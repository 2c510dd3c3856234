"""The device for a job on a table, which is on none."""

import inspect
import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import torch

from gputensor.kernels.runtime.backend import Backend, cuda_remedy, has_cuda_extra, resolve_device
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.running.team import current_team

# Two CPU cores forecast so many cells in about twenty seconds. A GPU must first be started, and
# its kernels loaded or compiled.
_LEAST_WORK = 2_000_000
# A sampler or a factorisation passes over its cells again and again, with each chain or restart.
_WORK_OF_ITERATING = 10


def table_options(
    device: str | torch.device | None, dtype: torch.dtype | None, backend: Backend, seed: int | None
) -> RunOptions:
    """With no device, the CPU stands in until `placed` knows the work."""
    options = RunOptions.resolve(None, device, dtype, backend, seed)
    return replace(options, movable=device is None)


def _work_of_a_cell(model: Any, fit_options: Mapping[str, Any]) -> int:
    parameters = inspect.signature(model.fit).parameters
    for name in parameters.keys() & {"chains", "restarts"}:
        copies = fit_options.get(name, parameters[name].default)
        return _WORK_OF_ITERATING * (copies if isinstance(copies, int) else 1)
    return 1


def placed(
    options: RunOptions, cells: int, models: Iterable[Any] = (), fit_options: Any = None
) -> RunOptions:
    """On CUDA if the job is large and the fused kernels can run there. cells: of all the team."""
    if not options.movable or not torch.cuda.device_count():
        return replace(options, movable=False)
    given = fit_options if isinstance(fit_options, Mapping) else {}
    work = cells * max((_work_of_a_cell(model, given) for model in models), default=1)
    log, device = logging.getLogger("gputensor"), options.device
    if work < _LEAST_WORK * current_team().size:
        log.info("running on the CPU, since the job is small; the device 'cuda' is there too")
    elif options.backend != "torch" and not has_cuda_extra():
        log.warning("running on the CPU; to use the GPU, %s", cuda_remedy())
    else:
        device = resolve_device("cuda")
        log.info("running on %s, %s", device, torch.cuda.get_device_properties(device).name)
    return replace(options, device=device, movable=False)
