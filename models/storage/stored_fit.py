"""What every fit can do through its saved form: be written, be a state dict, and move."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.execution.process_group import ProcessGroup
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import traits_of
from gputensor.models.registry import CONSTRUCTIBLE
from gputensor.models.storage.file_format import (
    HEADER_KEY,
    as_tensor,
    encode_settings,
    header_text,
    write_file,
)
from gputensor.models.storage.files import PathLike

Saved = tuple[dict[str, Any], dict[str, Tensor]]
# In a fit of independent series, every other tensor has their rows along its first axis.
GROUP_TENSORS = ("aggregate.", "common.", "groups.members")


def write_once(path: PathLike, saved: Saved, processes: ProcessGroup) -> None:
    """The first process writes. All wait for it, and share its failure."""
    if (name := saved[0]["model"]["class"]) not in CONSTRUCTIBLE:  # `gt.load` would refuse the file
        raise InputError(f"only gputensor's own models are saved, not {name}")
    failure = None
    if processes.rank == 0:
        try:
            write_file(path, *saved)
        except InputError as error:
            failure = str(error)
    if failure := processes.collect(failure)[0]:
        raise InputError(failure)


def as_state_dict(saved: Saved) -> dict[str, Tensor]:
    return saved[1] | {HEADER_KEY: as_tensor(header_text(saved[0]))}


class StoredFit(ABC):
    """It has a `model`, whose traits restore what `_saved` gives; `_options`; and its `steps`."""

    model: Any
    _options: RunOptions

    @property
    @abstractmethod
    def series(self) -> int:
        """The number of series, which a forecast has too."""

    @abstractmethod
    def _saved(self) -> Saved:
        """The header's fields beyond those that every fit has, and the tensors."""

    def save(self, path: PathLike) -> None:
        """Write the fit as safetensors, for `gt.load`. An older file survives a failed write."""
        write_once(path, whole_contents(self), self._options.processes)

    def state_dict(self) -> dict[str, Tensor]:
        """The tensors that `save` writes, and its header as bytes. `gt.load` takes it too."""
        return as_state_dict(whole_contents(self))

    def to(
        self,
        device: str | torch.device | torch.dtype | None = None,
        dtype: torch.dtype | None = None,
        *,
        backend: Backend | None = None,
    ) -> Self:
        """This fit on another device, with results of another dtype, or on another backend."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        old = self._options
        new = RunOptions.resolve(
            None,
            old.device if device is None else device,
            dtype or old.dtype,
            backend or old.backend,
            old.seed,
        )
        header, tensors = contents_of(self)
        moved = {name: tensor.to(new.device) for name, tensor in tensors.items()}
        return traits_of(self.model).restore(
            replace(new, processes=old.processes, first_row=old.first_row), header, moved
        )


Fit = TypeVar("Fit", bound=StoredFit)


def options_of(fit: StoredFit) -> RunOptions:
    return fit._options  # noqa: SLF001


def contents_of(fit: StoredFit) -> Saved:
    """The header and the tensors, with this process's series."""
    details, tensors = fit._saved()  # noqa: SLF001
    options = options_of(fit)
    common = {
        "model": encode_settings(fit.model),
        "dtype": str(options.dtype),
        "seed": options.seed,
    }
    return common | details, tensors


def shared_out(fit: Fit, processes: ProcessGroup) -> Fit:
    """Of a fit of independent series that every process holds whole: this process's series."""
    (header, tensors), own = contents_of(fit), processes.share_of(fit.series, "series")
    mine = {
        name: tensor if name.startswith(GROUP_TENSORS) else tensor[own]
        for name, tensor in tensors.items()
    }
    options = replace(options_of(fit), processes=processes, first_row=own.start)
    return traits_of(fit.model).restore(options, header, mine)


def rejoined(fit: Fit) -> Fit:
    """The reverse of `shared_out`."""
    header, tensors = whole_contents(fit)
    options = options_of(fit).alone()
    moved = {name: tensor.to(options.device) for name, tensor in tensors.items()}
    return traits_of(fit.model).restore(options, header, moved)


def whole_contents(fit: StoredFit) -> Saved:
    """With the series of all processes."""
    (header, tensors), processes = contents_of(fit), options_of(fit).processes
    processes.require_same("their steps", header.get("steps"))
    return header, {
        name: tensor if name.startswith(GROUP_TENSORS) else processes.join(tensor)
        for name, tensor in tensors.items()
    }
