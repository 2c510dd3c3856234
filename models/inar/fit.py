"""Fitted INAR and PY-INAR models."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import torch
from scipy.cluster import hierarchy
from torch import Tensor

from gputensor.kernels.inar.gibbs.definition import Prior
from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.chains.lagged import LaggedFit, PathSource
from gputensor.models.chains.request import Request
from gputensor.models.chains.summary import frequencies
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.execution.memory import require_memory
from gputensor.models.inar.data import read_series
from gputensor.models.inar.paths import fill_forward, urn_rates, with_dispersion
from gputensor.models.inar.predictive import Innovations, ThinnedMixture
from gputensor.models.inar.sampler import INARSampler, largest_clusters, sampler_for
from gputensor.models.inar.sensitivity import ELBOW, Elbow
from gputensor.models.inputs.checks import position, whole_number
from gputensor.models.inputs.lagged import Average, average_logs, spread_draws
from gputensor.models.predictions.marginals import Marginals
from gputensor.models.storage.file_format import unprefixed


def scale_to_plane(dissimilarity: Tensor) -> Tensor:
    """[time, 2], by classical multidimensional scaling."""
    squares = dissimilarity.double().square()
    products = (squares.mean(0) + squares.mean(1, keepdim=True) - squares.mean() - squares) / 2
    values, vectors = torch.linalg.eigh(products)
    points = (vectors[:, -2:] * values[-2:].clamp(min=0).sqrt()).flip(1)
    return torch.nn.functional.pad(points, (0, 2 - points.shape[1]))


def _cut_dendrogram(points: Tensor, rates: Tensor, clusters: int) -> Tensor:
    """[time]: at most so many labels by Ward's method, from 0 in the order of their mean rates."""
    if len(points) == 1:
        return torch.zeros_like(rates).long()
    tree = hierarchy.linkage(points.cpu().numpy(), "ward")
    cut = torch.as_tensor(hierarchy.fcluster(tree, clusters, "maxclust"), device=rates.device)
    labels = cut.unique(return_inverse=True)[1]
    return (repeatable.bincount(labels, rates) / labels.bincount()).argsort().argsort()[labels]


class _Snapshots(NamedTuple):
    """Each field is [series, draw, ...]."""

    recent: Tensor  # [lag]: the counts before the series' stop, oldest first
    thinning: Tensor
    rates: Tensor  # [cluster]
    sizes: Tensor


class INARFit(LaggedFit):
    """A fit of `INAR`, which can `forecast`, `impute` and score later counts.

    `draws`, `means` and `summary` describe its chains. The main variables are "thinning", each
    lag's chance of survival, and "rate", the mean of the arrivals.
    """

    _sampler: INARSampler
    _remedy = "its counts may fall faster than thinning allows, so use gt.PAR or gt.Auto"

    @cached_property
    def _snapshots(self) -> _Snapshots:
        own = {name: field.transpose(0, 1) for name, field in self._states().items()}
        order, stop = self.model.order, self._sampler.steps.stop
        times = stop[:, None, None] - order + torch.arange(order, device=stop.device)
        sizes = own.get("sizes", torch.ones_like(own["rates"]))
        sizes, positions = largest_clusters(sizes, int((sizes > 0).sum(2).max()))
        recent = own["counts"].take_along_dim(times, 2).double()
        rates = own["rates"].gather(2, positions)
        return _Snapshots(recent, own["thinning"], rates, sizes.double())

    @cached_property
    def _sizes(self) -> Tensor | None:
        """[series, draw]: those of negative binomial innovations."""
        states = self._states()
        return 1 / states["dispersion"][..., 0].T if "dispersion" in states else None

    def _read(self, y: Any) -> Tensor:
        return read_series(y, self._options, continued=self.series)

    def _gaps(self) -> Tensor:
        """[series]: the missing steps after each one's last observation."""
        return self._sampler.y.shape[1] - self._sampler.steps.stop

    def _paths(self, y: Tensor, rows: slice, used: Tensor, seed: int) -> Tensor:
        """[series, sample, lag + time]: the last lags and y, with their gaps drawn."""
        recent, thinning, rates, sizes = (field[rows, used] for field in self._snapshots)
        gaps, rng = self._gaps()[rows, None], self._options.rng(seed, rows.start)
        # Every series is laid out from its own stop.
        positions = gaps + torch.arange(recent.shape[2] + y.shape[1], device=y.device)
        laid = y.new_full((len(y), int(gaps.max()) + y.shape[1]), math.nan)
        laid.scatter_(1, positions[:, : y.shape[1]], y)
        prior = self._sampler.prior
        prior = Prior(prior.thinning, *(field[rows] for field in prior[1:]))
        further = urn_rates(prior, rates, sizes, laid.shape[1], rng)
        if self._sizes is not None:
            further = with_dispersion(further, self._sizes[rows, used], rng)
        paths = fill_forward(recent, laid, thinning, further, rng)
        return paths.gather(2, positions[:, None].expand(-1, len(used), -1))

    @cached_property
    def _innovations(self) -> Innovations:
        """Of the next step. In a new cluster the innovation is negative binomial."""
        _, _, rates, sizes = self._snapshots
        if self._sizes is not None:
            return Innovations(torch.ones_like(rates), rates, self._sizes[..., None])
        prior = self._sampler.prior
        shape, rate, discount, concentration = (field[:, None, None] for field in prior[1:])
        novelty = concentration + discount * (sizes > 0).sum(2, keepdim=True)
        weights = torch.cat([(sizes - discount).clamp(min=0), novelty], 2)
        return Innovations(
            weights / weights.sum(2, keepdim=True),
            torch.cat([rates, (shape / rate).expand_as(novelty)], 2),
            torch.cat([torch.full_like(rates, math.inf), shape.expand_as(novelty)], 2),
        )

    def _predictives(self, y: Tensor) -> Iterator[tuple[slice, ThinnedMixture]]:
        """Yield (series, their distributions) for a continuation. A missing lag is simulated."""
        (_, count, clusters), order = self._snapshots.rates.shape, self.model.order
        work = count * (clusters + 1) * (int(self._gaps().max()) + y.shape[1]) * order
        for rows in row_chunks(len(y), work, y.device):
            paths = self._paths(y[rows], rows, self._used(count), self._options.seed or 0)
            lags = paths[..., :-1].unfold(2, order, 1).flip(3).transpose(1, 2)
            thinning = self._snapshots.thinning[rows]
            yield rows, ThinnedMixture(lags, thinning, self._innovations.take(rows))

    def _log_prob(self, y: Tensor, average: Average) -> Tensor:
        scores = [
            average_logs(predictive.log_probs_by_draw(y[rows].nan_to_num()), average)
            for rows, predictive in self._predictives(y)
        ]
        return torch.cat(scores).where(~y.isnan(), math.nan)

    def one_step(self, y: Any = None) -> Marginals:
        """Each step's predictive in a continuation y, given its lags. Default: the next step."""
        thinning = self._snapshots.thinning
        values = self._read_steps(y, "the lags", thinning.numel())
        lags = torch.cat([predictive.lags for _, predictive in self._predictives(values)])
        return ThinnedMixture(lags, thinning, self._innovations)

    @property
    def _lags(self) -> int:
        return self.model.order

    @property
    def _numbers_per_path(self) -> int:
        return 4 * self._lags + 8 * self._innovations.weights.shape[2]

    def _matured(self, windows: Tensor, rows: Tensor, used: Tensor, rng: Rng) -> Tensor:
        thinning = self._snapshots.thinning[rows[:, None], used]
        return draws.binomial(windows.flip(2), thinning, rng).sum(2)

    def _draw_next(self, windows: Tensor, rows: Tensor, used: Tensor, rng: Rng) -> Tensor:
        innovations = self._innovations.take(rows[:, None], used)
        return self._matured(windows, rows, used, rng) + innovations.draw(rng)

    def _weigh_next(
        self, y: Tensor, windows: Tensor, rows: Tensor, used: Tensor, rng: Rng
    ) -> Tensor:
        innovations = self._innovations.take(rows[:, None], used)
        return innovations.log_prob(y - self._matured(windows, rows, used, rng))

    def _continuing(self, y: Any, last: dict[str, Tensor], request: Request) -> INARSampler:
        """The prior stays as it was settled."""
        old, values = self._sampler, torch.cat([self._y, self._read(y)], 1)
        paired = "dissimilarity" in old.variables
        sampler = sampler_for(self.model, values, old.prior, paired=paired, fused=old.fused)
        sampler.data, sampler.last = old.data | sampler.data, last
        return sampler

    def _path_source(self, horizon: int, samples: int, seed: int) -> PathSource:
        options, clusters = self._options, self._snapshots.rates.shape[2]
        work = samples * (int(self._gaps().max()) + horizon + clusters + self.model.order)
        require_memory("this forecast", {"the paths: use fewer samples": 32 * work}, options.device)
        used = spread_draws(self._snapshots.rates.shape[1], samples, options.device)

        def draw(rows: slice) -> Tensor:
            unknown = self._sampler.y.new_full((rows.stop - rows.start, horizon), math.nan)
            paths = self._paths(unknown, rows, used, seed)[..., -horizon:]
            return paths.transpose(0, 1).to(options.dtype)

        return draw, self._series_chunks(work)


class PYINARFit(INARFit):
    """A fit of `PYINAR`. Beside forecasts, it gives the clusters of the steps' rates.

    `cluster_distribution` is the posterior of their number, and `labels` assigns the steps.
    `draws`, `means` and `summary` describe its chains.
    """

    @property
    def concentration(self) -> Tensor:
        """τ: [series]."""
        return self._sampler.prior.concentration.to(self._options.dtype, copy=True)

    @property
    def base_measure(self) -> tuple[Tensor, Tensor]:
        """Its shape a₀ and rate b₀, each [series]."""
        prior, dtype = self._sampler.prior, self._options.dtype
        return prior.shape.to(dtype, copy=True), prior.rate.to(dtype, copy=True)

    @property
    def elbow(self) -> Elbow | None:
        """The curve that chose λ_max, unless the model set the base measure."""
        saved, dtype = ELBOW.only(unprefixed("elbow", self._sampler.data)), self._options.dtype
        fields = {name: field.to(dtype, copy=True) for name, field in saved.items()}
        return ELBOW.decode(fields) if fields else None

    @property
    def cluster_distribution(self) -> Tensor:
        """[series, k]: P(K = k | y), from k = 0."""
        return frequencies(self.draws["clusters"])

    def _paired(self, series: int) -> tuple[Tensor, Tensor]:
        """A series' modelled steps, and the dissimilarities among them."""
        if "dissimilarity" not in self.means:
            raise InputError("the dissimilarities were not kept; fit with dissimilarity=True")
        steps = self._sampler.modelled[position("series", series, self.series)]
        return steps, self.means["dissimilarity"][0, series][steps][:, steps]

    def dissimilarity(self, series: int = 0) -> Tensor:
        """[time, time]: P(λᵣ ≠ λₜ | y), over all draws. NaN for a step that has no rate."""
        steps, among = self._paired(series)
        pairs = steps & steps[:, None]
        return among.new_full(pairs.shape, math.nan).masked_scatter(pairs, among)

    def embedding(self, series: int = 0) -> Tensor:
        """[time, 2]: points whose distances follow the dissimilarities. NaN likewise."""
        steps, among = self._paired(series)
        points = scale_to_plane(among).to(among.dtype)
        return among.new_full((len(steps), 2), math.nan).masked_scatter(steps[:, None], points)

    def labels(self, series: int = 0, *, clusters: int | None = None) -> Tensor:
        """[time]: each step's cluster, from the lowest rate up; −1 for a step that has no rate.

        clusters: where to cut the dendrogram of the embedding. Default: the posterior mode of K.
        """
        steps, among = self._paired(series)
        count = int(self.cluster_distribution[series].argmax()) if clusters is None else clusters
        rates = self.means["rates"][:, series, steps].mean(0)
        found = _cut_dendrogram(scale_to_plane(among), rates, whole_number("clusters", count))
        return found.new_full(steps.shape, -1).masked_scatter(steps, found)
