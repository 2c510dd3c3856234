"""What the fits of all filters share: how their methods read what comes next, as a batch."""

from typing import Any

import numpy as np
import torch

from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.traits import traits_of
from gputensor.models.predictions.forecast import check_size
from gputensor.models.storage.stored_fit import Saved, StoredFit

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

    def _read_future(self, horizon: Horizon, regressors: Any, samples: int = 1) -> Batch:
        if not isinstance(horizon, Batch):
            unseen = np.broadcast_to(np.nan, (self.series, check_size(horizon, samples)[0]))
            horizon = Batch.given(unseen, regressors=regressors)
        future = self._completed(horizon).checked_future(self._options.device, self._regressors)
        # A large forecast draws its paths later, when the caller's arrays may have changed.
        return future.map_known(torch.clone)


class MethodFit(FilterFit):
    """The public face of an object that does the work, and whose own members stay private."""

    def __init__(self, method: Any) -> None:
        self._method, self._options, self._regressors = method, method.options, method.regressors

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.series} series, {self.steps} steps)"

    @property
    def model(self) -> Any:
        """The model that was fitted, with its settings."""
        return self._method.model

    @property
    def series(self) -> int:
        """The number of series that a forecast has."""
        return self._method.series

    @property
    def steps(self) -> int:
        """The number of time steps that the fit has seen."""
        return self._method.steps

    def _saved(self) -> Saved:
        return self._method.saved()
