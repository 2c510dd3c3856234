"""Open a saved fit."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from gputensor.kernels.runtime.backend import Backend
from gputensor.models.inputs.help_texts import with_model_help
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.saved_fits import read_saved, reporting_damage, restore
from gputensor.models.storage.files import PathLike


@with_model_help
def load(
    path: PathLike | Mapping[str, Tensor],
    *,
    device: str | torch.device = "cpu",
    backend: Backend = "auto",
) -> Any:
    """Open a fit on any device, from the file that its `save` wrote or from its `state_dict()`.

    The fit of a table comes back as one, and gives polars frames.

    path: the file, or the state dict.
    device: such as "cpu" or "cuda".
    """
    options, saved = RunOptions.resolve(None, device, None, backend, None), read_saved(path)
    with reporting_damage(path):
        fit = restore(saved, options.device, backend)
        if "table" not in saved[0]:
            return fit
        from gputensor.fits.table_fit import restore_table_fit  # polars is slow to import

        source = "the state" if isinstance(path, Mapping) else str(path)
        return restore_table_fit(fit, saved, source)
