"""What the fits of all filters share: how they read what comes next."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gputensor.models.inputs.regressors import Columns, read_regressors
from gputensor.models.inputs.traits import traits_of
from gputensor.models.storage.stored_fit import StoredFit


class RunningFit(StoredFit):
    _regressors: tuple[str, ...]

    def _columns(self, regressors: Any, shape: Sequence[int], y: Tensor | None) -> Columns:
        return read_regressors(regressors, shape, self._options.device, y=y, names=self._regressors)

    def _read(self, y: Any, regressors: Any) -> tuple[Tensor, Columns]:
        values = self._options.read(y, traits_of(self.model).support, self.series)
        return values, self._columns(regressors, values.shape, values)

    def _read_future(self, horizon: int, regressors: Any) -> tuple[Tensor, Columns]:
        """Steps with no counts, and their regressors."""
        shape, device = (self.series, horizon), self._options.device
        columns = self._columns(regressors, shape, None)
        unseen = torch.full((1, horizon), math.nan, dtype=torch.float64, device=device)
        # A large forecast draws its paths later, when the caller's arrays may have changed.
        return unseen.expand(shape), {name: column.clone() for name, column in columns.items()}
