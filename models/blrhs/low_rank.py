"""What every low-rank fit of a tensor offers: its means, imputations and forecasts."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.models.blrhs import cycles
from gputensor.models.blrhs.inference.dense_pass import SlabProducts
from gputensor.models.blrhs.inference.sparse_pass import CellProducts
from gputensor.models.blrhs.noise import NOISE, Noise, estimate_noise
from gputensor.models.blrhs.structure import Graph, Rank
from gputensor.models.execution.memory import require_memory
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.checks import is_scalar, number, probabilities
from gputensor.models.inputs.run_options import RunOptions, working_budget
from gputensor.models.inputs.traits import traits_of
from gputensor.models.predictions.forecast import Forecast, check_size
from gputensor.models.storage.file_format import (
    decode_settings,
    encode_settings,
    prefixed,
    unprefixed,
)
from gputensor.models.storage.stored_fit import Saved, StoredFit
from gputensor.models.tensors.dense import DenseTensor, slabs
from gputensor.models.tensors.holdout import observed_sample
from gputensor.models.tensors.positions import coordinates
from gputensor.models.tensors.readers import (
    CountTensor,
    read_tensor,
    restored_tensor,
    stored_tensors,
)

_NOISE_SAMPLE = 50_000
_MOST_INFLATION = 4.0


class Gaps(NamedTuple):
    """The missing cells of y."""

    indices: Tensor  # [axis of y, gap]
    mean: Tensor  # [gap]
    quantiles: Tensor  # [level, gap]


def mean_counts(
    graph: Graph, tables: list[Tensor], positions: Tensor, options: RunOptions
) -> Tensor:
    """At flat positions: the mean over members of their tables' product, and at least zero."""
    budget = working_budget(None, options.device)
    products = CellProducts(graph, positions, len(tables[0]), budget, options.fused)
    return products(tables).mean(0).clamp(min=0)


def residual_noise(
    data: CountTensor, graph: Graph, tables: list[Tensor], counts: bool, rng: Rng
) -> tuple[Noise, Noise]:
    """For paths and for gaps, from a sample of the fitted cells.

    Gaps get an allowance for the noise that the parameters took up. Paths have that noise already,
    in the change from cycle to cycle.
    """
    positions, values = observed_sample(data, _NOISE_SAMPLE, rng)
    noise = estimate_noise(values, mean_counts(graph, tables, positions, data.options), counts)
    return noise, noise.inflated(
        1 / max(1 - graph.parameters / data.totals.observed, 1 / _MOST_INFLATION)
    )


@dataclass(frozen=True, eq=False, repr=False)
class LowRankFit(StoredFit):
    model: Any
    _data: CountTensor
    _graph: Graph
    _tables: list[Tensor]  # [member, ...]: the mean of the members' products is the mean count
    _noise: Noise
    _gap_noise: Noise

    @property
    def _options(self) -> RunOptions:  # type: ignore[override]
        return self._data.options

    @property
    def series(self) -> int:
        """The number of series that a forecast has."""
        return math.prod(self._data.given_shape[:-1])

    @property
    def steps(self) -> int:
        """The number of time steps that the fit has seen."""
        return self._data.given_shape[-1]

    @property
    def rank(self) -> Rank:
        """The fitted rank: a number for CP, a tuple for Tucker, or a `Structure`."""
        return self._graph.rank

    @property
    def modes(self) -> Mapping[str, int]:
        """The sizes of the folded tensor's modes, by name."""
        return dict(zip(self._graph.modes, self._data.shape, strict=True))

    @property
    def parameters(self) -> int:
        """The number of entries in the model's tables."""
        return self._graph.parameters

    def __repr__(self) -> str:
        return f"{type(self).__name__}(rank {self.rank}, modes {self.modes})"

    def _in_units(self, counts: Tensor) -> Tensor:
        """A floored count stands for the middle of its interval."""
        values = counts if self.model.scale is None else (counts + 0.5) / self.model.scale
        return values.to(self._data.options.dtype)

    def _require_dense(self, copies: int) -> None:
        size = 8 * copies * math.prod(self._data.shape)
        needs = {"the dense tensor: `gaps` gives the missing cells alone": size}
        require_memory("this result", needs, self._data.options.device)

    def reconstruct(self) -> Tensor:
        """The fitted mean of every cell, dense and in the shape of y. Absent cells are NaN."""
        self._require_dense(2)
        data, means = self._data, self._tables[0].new_empty(self._data.shape)
        budget = working_budget(None, means.device)
        products = SlabProducts(self._graph, len(self._tables[0]), budget, means.device)
        for slab in products.slabs:
            means[slab] = products.product(self._tables, slab).mean(0).clamp(min=0)
        if data.absent is not None:
            means.masked_fill_(data.absent, torch.nan)
        return self._in_units(data.folding.unfold(means) if data.folding else means)

    def _means_of_gaps(self) -> Tensor:
        return mean_counts(self._graph, self._tables, self._data.gaps, self._data.options)

    def gaps(self, *, quantiles: Sequence[float] = ()) -> Gaps:
        """Each missing cell's mean, and quantiles of the value that it might have had."""
        data, positions = self._data, self._data.gaps
        means = self._means_of_gaps()
        levels = probabilities("quantiles", quantiles, optional=True)
        bounds = self._gap_noise.quantile(means, levels)
        positions = data.folding.unfold_positions(positions) if data.folding else positions
        indices = torch.stack(coordinates(positions, data.given_shape))
        return Gaps(indices, self._in_units(means), self._in_units(bounds))

    def impute(self, *, quantiles: float | Sequence[float] | None = None) -> Tensor:
        """y, its missing cells replaced by their means. It is sparse COO if y was sparse.

        quantiles: replace them by these instead, as [level, ...]. One number adds no axis.
        """
        data = self._data
        gaps = self.gaps(
            quantiles=() if quantiles is None else probabilities("quantiles", quantiles)
        )
        values = gaps.mean[None] if quantiles is None else gaps.quantiles
        if isinstance(data, DenseTensor):
            self._require_dense(len(values))
            filled = values.new_empty(len(values), *data.given_shape)
            for slab in slabs(data.given_shape):
                filled[(slice(None), *slab)] = data.given(slab)
            filled[(slice(None), *gaps.indices)] = values
        else:
            y = data.y
            known = ~y.values().isnan()
            indices = torch.cat([y.indices()[:, known], gaps.indices], 1)
            values = torch.cat([y.values()[known].to(values).expand(len(values), -1), values], 1)
            level = torch.arange(len(values), device=values.device).repeat_interleave(
                values.shape[1]
            )
            indices = torch.cat([level[None], indices.repeat(1, len(values))])
            shape = len(values), *data.given_shape
            filled = torch.sparse_coo_tensor(
                indices, values.flatten(), shape, check_invariants=True
            )
        filled = filled[0] if quantiles is None or is_scalar(quantiles) else filled
        return filled.coalesce() if filled.is_sparse else filled

    def forecast(
        self,
        horizon: int,
        *,
        samples: int = 1000,
        smoothing: float | None = None,
        seed: int | None = None,
        progress: Progress = False,
    ) -> Forecast:
        """Paths along the last axis of y. Its other axes, flattened, are the series.

        smoothing: forecast by a weighted mean of the cycles, in which the last has this weight; at
            1 it repeats. Default: by dynamic models, or without them the best weight so far.
        """
        data, (horizon, samples) = self._data, check_size(horizon, samples)
        period = data.folding.cycle if data.folding else 1
        shape = self.series, min(self.steps // period, cycles.MOST_CYCLES), period
        if shape[1] == 1:
            logger.warning(
                "y has fewer than two whole cycles, so the paths have no change from cycle to cycle"
            )
        ahead, options = -(-horizon // period), data.options
        size = 96 * samples * ahead * shape[1]
        needs = {"the cycles' changes: use fewer samples or a shorter horizon": size}
        require_memory("this forecast", needs, options.device)
        if smoothing is not None:
            smoothing = number("smoothing", smoothing, "[0, 1]")
        return cycles.simulate_cycles(
            self._course(shape, ahead, smoothing),
            self._observe,
            shape,
            (horizon, samples),
            options.seed_for(seed),
            options,
            progress,
        )

    def _cycles_of(
        self, graph: Graph, tables: list[Tensor], first: int, count: int, series: Tensor
    ) -> Tensor:
        """[series, cycle, step]: the means from the step `first` on, past the data too."""
        folding, indices = self._data.folding, graph.sizes[graph.modes[-1]]
        period = folding.cycle if folding else 1
        steps = indices * period - (folding.start if folding else 0)
        wanted = torch.arange(first, first + count * period, device=series.device)
        positions = (series[:, None] * steps + wanted).flatten()
        positions = (
            replace(folding, steps=steps).fold_positions(positions) if folding else positions
        )
        return mean_counts(graph, tables, positions, self._data.options).view(-1, count, period)

    def _history(self, shape: tuple[int, int, int]) -> cycles.History:
        first = self.steps - shape[1] * shape[2]
        return partial(self._cycles_of, self._graph, self._tables, first, shape[1])

    def _course(
        self, shape: tuple[int, int, int], ahead: int, smoothing: float | None
    ) -> cycles.Course:
        history, device = self._history(shape), self._data.options.device
        if smoothing is None:
            smoothing = cycles.choose_smoothing(history, shape, device)
        return cycles.level_course(history, smoothing, ahead, device)

    def _observe(self, means: Tensor, rng: Rng) -> Tensor:
        values = self._noise.draw(means, rng)
        if self.model.scale is None:
            return values
        return (values + 1 - draws.uniform(values, rng)) / self.model.scale

    def _decomposition(self, tables: list[Tensor]) -> Any:
        """tables: one member's, the weights or the core first."""
        from tensorly.cp_tensor import CPTensor
        from tensorly.tucker_tensor import TuckerTensor

        if not isinstance(self.rank, int | tuple):
            raise InputError("only a CP or Tucker rank has a TensorLy form; see `tables` instead")
        first, *factors = (table.to(self._data.options.dtype, copy=True) for table in tables)
        with torch_backend():
            container = CPTensor if isinstance(self.rank, int) else TuckerTensor
            return container((first / (self.model.scale or 1), factors))

    def to_tensorly(self) -> Any:
        """The folded tensor's means as a `CPTensor` or `TuckerTensor` of torch tensors."""
        return self._decomposition([table[0] for table in self._tables])

    def _saved(self) -> Saved:
        header = {
            "modes": self._graph.modes,
            "rank": encode_settings(self.rank),
            "start": self._data.folding.start if self._data.folding else 0,
            "noise": NOISE.encode_row(self._noise),
            "gap_noise": NOISE.encode_row(self._gap_noise),
        }
        tables = {str(index): table for index, table in enumerate(self._tables)}
        return header, prefixed("data", stored_tensors(self._data)) | prefixed("tables", tables)


@contextmanager
def torch_backend() -> Iterator[None]:
    """TensorLy on torch, in this thread only. Its own context manager resets every thread's."""
    import tensorly

    before = tensorly.get_backend()
    tensorly.set_backend("pytorch", local_threadsafe=True)
    try:
        yield
    finally:
        tensorly.set_backend(before, local_threadsafe=True)


def saved_tables(name: str, graph: Graph, tensors: Mapping[str, Tensor]) -> list[Tensor]:
    tables = [tensors[f"{name}.{index}"] for index in range(len(graph.tables))]
    for table, values in zip(graph.tables, tables, strict=True):
        if values.shape != (len(tables[0]), *graph.shape(table.axes)):
            raise InputError(f"the table {table} has the wrong shape")
    return tables


def saved_fields(
    model: Any, options: RunOptions, header: dict[str, Any], tensors: dict[str, Tensor]
) -> tuple[Any, CountTensor, Graph, list[Tensor], Noise, Noise]:
    """The fields of a `LowRankFit`, from what `save` wrote."""
    y, absent = restored_tensor(unprefixed("data", tensors))
    data = read_tensor(
        y,
        traits_of(model).support,
        options,
        seasons=model.seasons,
        start=header["start"],
        absent=absent,
        scale=model.scale,
    )
    modes = dict(zip(header["modes"], data.shape, strict=True))
    graph = Graph(decode_settings(header["rank"]), modes)
    noises = NOISE.decode_row(header["noise"]), NOISE.decode_row(header["gap_noise"])
    return model, data, graph, saved_tables("tables", graph, tensors), *noises
