"""What the fits of all filters share: how their methods read what comes next, as a batch."""

from typing import Any

import numpy as np
import torch

from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.traits import traits_of
from gputensor.models.predictions.forecast import check_size
from gputensor.models.storage.stored_fit import StoredFit

# A number of steps. A table passes the batch of those steps, with all that it knows of them.
Horizon = int | Batch


class FilterFit(StoredFit):
    _regressors: tuple[str, ...]

    def _completed(self, given: Batch) -> Batch:
        """For a fit that needs more than its regressors."""
        return given

    def _read(self, y: Any, regressors: Any) -> Batch:
        given = self._completed(Batch.given(y, regressors=regressors))
        support = traits_of(self.model).support
        return given.checked(
            self._options, support, series=self.series, regressors=self._regressors
        )

    def _read_future(self, horizon: Horizon, regressors: Any) -> Batch:
        if not isinstance(horizon, Batch):
            unseen = np.broadcast_to(np.nan, (self.series, check_size(horizon, 1)[0]))
            horizon = Batch.given(unseen, regressors=regressors)
        future = self._completed(horizon).checked_future(self._options.device, self._regressors)
        # A large forecast draws its paths later, when the caller's arrays may have changed.
        return future.map_known(torch.clone)
