"""The least-squares CP and Tucker seasonal forecasters, on TensorLy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.blrhs.low_rank import LowRankFit, residual_noise, saved_fields, torch_backend
from gputensor.models.blrhs.settings import TensorSettings, has_counts
from gputensor.models.blrhs.structure import Graph, Structure, check_rank
from gputensor.models.execution.memory import require_memory
from gputensor.models.execution.progress import Progress, reporting
from gputensor.models.inputs.checks import number, set_fields, whole_number
from gputensor.models.inputs.help_texts import with_model_help
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.tensors.dense import DenseTensor

# Relative to a tensor of unit size. It keeps the systems of a rank above a mode's size solvable.
_RIDGE = 1e-8
_COPIES = 8


def _decompose(values: Tensor, rank: Any, epochs: int, tolerance: float, seed: int) -> list[Tensor]:
    """The weights or the core, and then the factors. NaN is missing."""
    from tensorly.decomposition import parafac, tucker

    size, observed = values.nan_to_num().norm(), ~values.isnan()
    options = {
        "n_iter_max": epochs,
        "tol": tolerance,
        "mask": None if observed.all() else observed.to(values.dtype),
        "random_state": np.random.RandomState(np.random.MT19937(seed)),
    }
    start = values.where(observed, values.nanmean()) / size
    with torch_backend():
        if isinstance(rank, int):
            init = "svd" if rank <= min(start.shape) else "random"
            first, factors = parafac(start, rank, init=init, l2_reg=_RIDGE, **options)
        else:
            first, factors = tucker(start, list(rank), **options)
    return [first * size, *factors]


class LeastSquaresFit(LowRankFit):
    """A fit of `LeastSquares`, which can `impute`, `reconstruct` and `forecast` with no trend."""


@dataclass(frozen=True, kw_only=True)
class LeastSquares(TensorSettings):
    """A low-rank tensor of seasons, fitted by least squares. It is a baseline for `BLRHS`.

    rank: a whole number for CP, or a tuple for Tucker.
    seasons: nested periods by which the last axis is folded, such as (24, 7).
    link: "count", or "real" for continuous values from 0 on.
    scale: multiply real values by this and round them down. None takes them as they are.
    """

    rank: int | tuple[int, ...] = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.rank, Structure):
            raise InputError("a Structure needs BLRHS; least squares takes CP and Tucker ranks")
        set_fields(self, rank=check_rank("rank", self.rank))

    @with_model_help
    def fit(
        self,
        y: Any,
        *,
        modes: Sequence[str] | None = None,
        start: int = 0,
        epochs: int = 200,
        tolerance: float = 1e-8,
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
        backend: Backend = "auto",
        progress: Progress = False,
    ) -> LeastSquaresFit:
        """Fit by alternating least squares, and return a `LeastSquaresFit`.

        y: a dense tensor [..., time]. NaN is missing.
        """
        options = RunOptions.resolve(getattr(y, "absent", y), device, dtype, backend, seed)
        epochs = whole_number("epochs", epochs)
        tolerance = number("tolerance", tolerance, "[0, inf)")
        data, sizes = self._read(y, modes, start, options)
        if not isinstance(data, DenseTensor) or len(sizes) < 2:
            raise InputError("least squares needs a dense tensor of two modes or more; use BLRHS")
        graph, seed = Graph(self.rank, sizes), options.seed_for(None)
        if isinstance(self.rank, tuple):
            # A mode has no more directions than indices, nor than the other modes' ranks allow.
            ranks = np.minimum(self.rank, data.shape)
            graph = Graph(tuple(np.minimum(ranks, ranks.prod() // ranks).tolist()), sizes)
        widest = self.rank / min(data.shape) if isinstance(self.rank, int) else 0
        size = int(8 * data.totals.cells * (_COPIES + widest))
        require_memory("this fit", {"copies of the tensor: use BLRHS": size}, options.device)
        with reporting(progress, "fitting") as report:
            values = data.read(tuple(slice(0, size) for size in data.shape))
            tables = [one[None] for one in _decompose(values, graph.rank, epochs, tolerance, seed)]
            report(1, 1)
        noises = residual_noise(data, graph, tables, has_counts(self), options.rng(seed))
        return LeastSquaresFit(self, data, graph, tables, *noises)

    def _restore(
        self, options: RunOptions, header: dict[str, Any], tensors: dict[str, Tensor]
    ) -> LeastSquaresFit:
        return LeastSquaresFit(*saved_fields(self, options, header, tensors))
