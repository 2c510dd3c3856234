"""The device for a job on a table, which is on none."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from gputensor.kernels.runtime.backend import Backend, cuda_obstacle, resolve_device
from gputensor.kernels.runtime.errors import DeviceError, InputError, logger
from gputensor.kernels.runtime.operation import faults_of
from gputensor.models.contract import fit_defaults
from gputensor.models.execution.process_group import current_process_group
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import traits_of

# For so many cells, a whole command takes as long on an H100 as on 16 cores. A GPU must first be
# started, and its kernels loaded or compiled.
_LEAST_WORK = 2_000_000
# A sampler or a factorisation passes over its cells again and again, with each chain or restart.
_WORK_OF_ITERATING = 10


def table_options(
    device: str | torch.device | None, dtype: torch.dtype | None, backend: Backend, seed: int | None
) -> RunOptions:
    """With no device, the CPU stands in until `with_device` knows the work."""
    options = RunOptions.resolve(None, device, dtype, backend, seed)
    return replace(options, movable=device is None)


def _work_of_a_cell(model: Any, fit_options: Mapping[str, Any]) -> int:
    if (option := traits_of(model).replicates) is None:
        return 1
    copies = {**fit_defaults(model), **fit_options}[option]
    return _WORK_OF_ITERATING * (copies if isinstance(copies, int) else 1)


def _usable_gpu(models: Sequence[Any], backend: Backend) -> torch.device:
    """Raises unless these models' fused kernels are sound there.

    The torch definitions that would stand in make up to thousands of operations a sweep.
    """
    if backend != "torch" and (obstacle := cuda_obstacle()):
        raise DeviceError(f"the GPU cannot run the fused kernels: {obstacle}")
    device = resolve_device("cuda")
    names = {name: None for model in models for name in traits_of(model).kernels}
    if backend != "torch" and (faults := faults_of(names, device)):
        name, fault = next(iter(faults.items()))
        raise DeviceError(
            f"the fused kernel {name} failed its check on {device}: {fault}; "
            "`gputensor doctor` checks them all"
        )
    return device


def _choose(options: RunOptions, work: int, models: Sequence[Any]) -> torch.device:
    if not torch.cuda.device_count():
        return options.device
    if work < _LEAST_WORK * current_process_group().size:
        logger.info("running on the CPU, since the job is small; the device 'cuda' is there too")
        return options.device
    try:
        return _usable_gpu(models, options.backend)
    except (DeviceError, InputError) as reason:
        logger.warning("running on the CPU, since %s", reason)
        return options.device


def with_device(
    options: RunOptions, cells: int, models: Iterable[Any] = (), fit_options: Any = None
) -> RunOptions:
    """On CUDA if the job is large and its kernels are sound there. cells: of all processes."""
    if not options.movable:
        return options
    given, models = fit_options if isinstance(fit_options, Mapping) else {}, list(models)
    work = cells * max((_work_of_a_cell(model, given) for model in models), default=1)
    device = _choose(options, work, models)
    # Processes on different kinds of device would not meet in the same exchanges.
    on_gpus = current_process_group().collect(device.type == "cuda")
    if all(on_gpus):
        logger.info("running on %s, %s", device, torch.cuda.get_device_properties(device).name)
        return replace(options, device=device, movable=False)
    if device.type == "cuda":
        lacking = on_gpus.index(False)
        logger.warning("running on the CPU, since process %d cannot use a GPU", lacking)
    return replace(options, movable=False)
