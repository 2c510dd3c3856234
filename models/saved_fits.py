"""Open a saved fit of any model."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import traits_of
from gputensor.models.storage.file_format import HEADER_KEY, decode_settings, read_file, read_header
from gputensor.models.storage.files import PathLike
from gputensor.models.storage.stored_fit import Saved

_DTYPES = {"torch.float32": torch.float32, "torch.float64": torch.float64}


def read_saved(source: PathLike | Mapping[str, Tensor]) -> Saved:
    """The contents of a file or a state dict."""
    if isinstance(source, str | os.PathLike):
        header, tensors = read_file(source)
        if "checkpoint" in header:
            raise InputError(f"{source} is a checkpoint; pass it to the same fit as checkpoint=")
        return header, tensors
    try:
        tensors = {name: tensor.detach().clone() for name, tensor in source.items()}
        return read_header(tensors.pop(HEADER_KEY).cpu().numpy().tobytes(), "the state"), tensors
    except (AttributeError, KeyError, TypeError, json.JSONDecodeError, UnicodeDecodeError):
        raise InputError(
            "a fit is loaded from a path, or from a fit's whole state_dict()"
        ) from None


@contextmanager
def reporting_damage(source: object) -> Iterator[None]:
    try:
        yield
    except torch.cuda.OutOfMemoryError:
        raise InputError(
            "the fit is whole, but the GPU has too little free memory for it; use the device 'cpu'"
        ) from None
    except (LookupError, TypeError, AttributeError, ValueError, RuntimeError) as error:
        name = "the state" if isinstance(source, Mapping) else source
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{name} is damaged: {kind}{error}") from None


def restore(saved: Saved, device: torch.device, backend: Backend) -> Any:
    """The fit of any model."""
    header, tensors = saved
    options = RunOptions.resolve(None, device, _DTYPES[header["dtype"]], backend, header["seed"])
    moved = {
        name: tensor.to(device) for name, tensor in tensors.items() if not name.startswith("table.")
    }
    return traits_of(decode_settings(header["model"])).restore(options, header, moved)
