"""What the fits of all filters share: how they read what comes next."""

import math
from typing import Any

import torch
from torch import Tensor

from gputensor.models.inputs.regressors import Columns, read_regressors
from gputensor.models.inputs.traits import traits_of
from gputensor.models.storage.stored_fit import StoredFit


class RunningFit(StoredFit):
    _regressors: tuple[str, ...]

    def _read(self, y: Any, regressors: Any) -> tuple[Tensor, Columns]:
        values = self._options.read(y, traits_of(self.model).support, self.series)
        device, names = self._options.device, self._regressors
        return values, read_regressors(regressors, values.shape, device, y=values, names=names)

    def _read_future(self, horizon: int, regressors: Any) -> tuple[Tensor, Columns]:
        """Steps with no counts, and their regressors."""
        shape, device = (self.series, horizon), self._options.device
        columns = read_regressors(regressors, shape, device, names=self._regressors)
        unseen = torch.full((1, horizon), math.nan, dtype=torch.float64, device=device)
        # A large forecast draws its paths later, when the caller's arrays may have changed.
        return unseen.expand(shape), {name: column.clone() for name, column in columns.items()}
