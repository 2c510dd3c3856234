"""What every low-rank fit of a tensor offers: its means, imputations and forecasts."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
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
from gputensor.models.inputs.observations import sparse_tensor
from gputensor.models.inputs.run_options import RunOptions, working_budget
from gputensor.models.inputs.traits import traits_of
from gputensor.models.predictions.forecast import Forecast, check_size
from gputensor.models.storage import file_format
from gputensor.models.storage.stored_fit import Saved, StoredFit
from gputensor.models.tensors import readers
from gputensor.models.tensors.dense import DenseTensor, slabs
from gputensor.models.tensors.holdout import observed_sample
from gputensor.models.tensors.readers import CountTensor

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
    left = max(1 - graph.parameters / data.totals.observed, 1 / _MOST_INFLATION)
    return noise, noise.inflated(1 / left)


def _with_sparse_gaps(y: Tensor, gaps: Tensor, values: Tensor) -> Tensor:
    """[level, *y.shape] as COO. gaps: [axis of y, gap]. values: [level, gap]."""
    known, levels = ~y.values().isnan(), len(values)
    indices = torch.cat([y.indices()[:, known], gaps], 1)
    values = torch.cat([y.values()[known].to(values).expand(levels, -1), values], 1)
    level = torch.arange(levels, device=values.device).repeat_interleave(values.shape[1])
    indices, shape = torch.cat([level[None], indices.repeat(1, levels)]), (levels, *y.shape)
    return sparse_tensor(indices, values.flatten(), shape)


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
        return values.to(self._options.dtype)

    def _require_dense(self, copies: int) -> None:
        size = 8 * copies * math.prod(self._data.shape)
        needs = {"the dense tensor: `gaps` gives the missing cells alone": size}
        require_memory("this result", needs, self._options.device)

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
        return mean_counts(self._graph, self._tables, self._data.gaps, self._options)

    def gaps(self, *, quantiles: Sequence[float] = ()) -> Gaps:
        """Each missing cell's mean, and quantiles of the value that it might have had."""
        means = self._means_of_gaps()
        levels = probabilities("quantiles", quantiles, optional=True)
        bounds = self._gap_noise.quantile(means, levels)
        indices = torch.stack(self._data.given_indices(self._data.gaps))
        return Gaps(indices, self._in_units(means), self._in_units(bounds))

    def impute(self, *, quantiles: float | Sequence[float] | None = None) -> Tensor:
        """y, its missing cells replaced by their means. It is sparse COO if y was sparse.

        quantiles: replace them by these instead, as [level, ...]. One number adds no axis.
        """
        data = self._data
        levels = () if quantiles is None else probabilities("quantiles", quantiles)
        gaps = self.gaps(quantiles=levels)
        values = gaps.mean[None] if quantiles is None else gaps.quantiles
        if isinstance(data, DenseTensor):
            self._require_dense(len(values))
            filled = values.new_empty(len(values), *data.given_shape)
            for slab in slabs(data.given_shape):
                filled[(slice(None), *slab)] = data.given(slab)
            filled[(slice(None), *gaps.indices)] = values
        else:
            filled = _with_sparse_gaps(data.y, gaps.indices, values)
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
        horizon, samples = size = check_size(horizon, samples)
        _, count, period = shape = self._history_shape
        if count == 1:
            logger.warning(
                "y has fewer than two whole cycles, so the paths have no change from cycle to cycle"
            )
        ahead, options = -(-horizon // period), self._options
        needed = 96 * samples * ahead * count
        needs = {"the cycles' changes: use fewer samples or a shorter horizon": needed}
        require_memory("this forecast", needs, options.device)
        if smoothing is not None:
            smoothing = number("smoothing", smoothing, "[0, 1]")
        course, seed = self._course(ahead, smoothing), options.seed_for(seed)
        return cycles.simulate_cycles(course, self._observe, shape, size, seed, options, progress)

    def _cycles_of(
        self, graph: Graph, tables: list[Tensor], first: int, count: int, series: Tensor
    ) -> Tensor:
        """[series, cycle, step]: the means from the step `first` on, past the data too."""
        folding, indices = self._data.folding, graph.sizes[graph.modes[-1]]
        period = folding.cycle if folding else 1
        steps = indices * period - (folding.start if folding else 0)
        wanted = torch.arange(first, first + count * period, device=series.device)
        positions = (series[:, None] * steps + wanted).flatten()
        if folding:
            positions = replace(folding, steps=steps).fold_positions(positions)
        return mean_counts(graph, tables, positions, self._options).view(-1, count, period)

    @property
    def _history_shape(self) -> tuple[int, int, int]:
        period = self._data.folding.cycle if self._data.folding else 1
        return self.series, min(self.steps // period, cycles.MOST_CYCLES), period

    def _history(self, series: Tensor) -> Tensor:
        _, count, period = self._history_shape
        first = self.steps - count * period
        return self._cycles_of(self._graph, self._tables, first, count, series)

    def _course(self, ahead: int, smoothing: float | None) -> cycles.Course:
        device = self._options.device
        if smoothing is None:
            smoothing = cycles.choose_smoothing(self._history, self._history_shape, device)
        return cycles.level_course(self._history, smoothing, ahead, device)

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
        first, *factors = (table.to(self._options.dtype, copy=True) for table in tables)
        with torch_backend():
            container = CPTensor if isinstance(self.rank, int) else TuckerTensor
            return container((first / (self.model.scale or 1), factors))

    def to_tensorly(self) -> Any:
        """The folded tensor's means as a `CPTensor` or `TuckerTensor` of torch tensors."""
        return self._decomposition([table[0] for table in self._tables])

    def _saved(self) -> Saved:
        header = {
            "modes": self._graph.modes,
            "rank": file_format.encode_settings(self.rank),
            "start": self._data.folding.start if self._data.folding else 0,
            "noise": NOISE.encode_row(self._noise),
            "gap_noise": NOISE.encode_row(self._gap_noise),
        }
        tables = {str(index): table for index, table in enumerate(self._tables)}
        data = file_format.prefixed("data", readers.stored_tensors(self._data))
        return header, data | file_format.prefixed("tables", tables)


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
    y, absent = readers.restored_tensor(file_format.unprefixed("data", tensors))
    support, start = traits_of(model).support, header["start"]
    data = readers.read_tensor(
        y, support, options, seasons=model.seasons, start=start, absent=absent, scale=model.scale
    )
    modes = dict(zip(header["modes"], data.shape, strict=True))
    graph = Graph(file_format.decode_settings(header["rank"]), modes)
    noises = NOISE.decode_row(header["noise"]), NOISE.decode_row(header["gap_noise"])
    return model, data, graph, saved_tables("tables", graph, tensors), *noises
