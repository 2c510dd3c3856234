"""Open a saved fit of any model."""

from typing import Any

import torch

from gputensor.kernels.backend import Backend
from gputensor.kernels.errors import InputError
from gputensor.models.blrhs.least_squares import LeastSquares
from gputensor.models.blrhs.model import BLRHS
from gputensor.models.blrhs.structure import Structure
from gputensor.models.btf.model import BTF
from gputensor.models.dglm import models as dglm_models
from gputensor.models.empirical import Empirical
from gputensor.models.files import PathLike
from gputensor.models.inar.model import INAR
from gputensor.models.inar.pyinar import PYINAR
from gputensor.models.multiscale.auto import Auto
from gputensor.models.multiscale.candidates import Candidate
from gputensor.models.multiscale.model import MultiScale
from gputensor.models.par.model import PAR
from gputensor.models.pgds.model import PGDS
from gputensor.models.run_options import RunOptions
from gputensor.models.saving import decode_settings, read_file

_CLASSES = (
    *dglm_models.SETTINGS_CLASSES,
    *(Empirical, PGDS, BLRHS, LeastSquares, Structure, BTF, PAR, INAR, PYINAR),
    *(Auto, Candidate, MultiScale),
)
_DTYPES = {"torch.float32": torch.float32, "torch.float64": torch.float64}


def load(path: PathLike, *, device: str | torch.device = "cpu", backend: Backend = "auto") -> Any:
    """Open a fit that its `save` wrote, on any device."""
    RunOptions.resolve(None, device, None, backend, None)
    header, tensors = read_file(path)
    if "checkpoint" in header:
        raise InputError(f"{path} is a checkpoint; pass it to the same fit as checkpoint=")
    try:
        options = RunOptions.resolve(
            None, device, _DTYPES[header["dtype"]], backend, header["seed"]
        )
        model = decode_settings(header["model"], _CLASSES)
        tensors = {name: tensor.to(options.device) for name, tensor in tensors.items()}
        return model._restore(options, header, tensors)
    except (KeyError, TypeError, AttributeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged: {type(error).__name__}: {error}") from None
