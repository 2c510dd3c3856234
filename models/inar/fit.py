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
from gputensor.models.chains.lagged import LaggedFit
from gputensor.models.chains.request import Request
from gputensor.models.chains.summary import frequencies
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.execution.memory import require_memory
from gputensor.models.execution.progress import Progress
from gputensor.models.inar.data import read_series
from gputensor.models.inar.paths import fill_forward, urn_rates, with_dispersion
from gputensor.models.inar.predictive import Innovations, ThinnedMixture
from gputensor.models.inar.sampler import INARSampler, sampler_for
from gputensor.models.inar.sensitivity import ELBOW, Elbow
from gputensor.models.inputs.checks import position, whole_number
from gputensor.models.inputs.lagged import Average, average_logs, spread_draws
from gputensor.models.predictions.forecast import Forecast, check_size, drawn_forecast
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

    @cached_property
    def _snapshots(self) -> _Snapshots:
        own = {name: field.transpose(0, 1) for name, field in self._states().items()}
        order, stop = self.model.order, self._sampler.steps.stop
        times = stop[:, None, None] - order + torch.arange(order, device=stop.device)
        sizes = own.get("sizes", torch.ones_like(own["rates"]))
        sizes, positions = sizes.topk(int((sizes > 0).sum(2).max()))
        recent = own["counts"].take_along_dim(times, 2).double()
        return _Snapshots(
            recent, own["thinning"], own["rates"].gather(2, positions), sizes.double()
        )

    @cached_property
    def _sizes(self) -> Tensor | None:
        """[series, draw]: those of negative binomial innovations."""
        states = self._states()
        return 1 / states["dispersion"][..., 0].T if "dispersion" in states else None

    def _prior(self, rows: slice) -> Prior:
        thinning, *each = self._sampler.prior
        return Prior(thinning, *(field[rows] for field in each))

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
        further = urn_rates(self._prior(rows), rates, sizes, laid.shape[1], rng)
        further = with_dispersion(
            further, None if self._sizes is None else self._sizes[rows, used], rng
        )
        paths = fill_forward(recent, laid, thinning, further, rng)
        return paths.gather(2, positions[:, None].expand(-1, len(used), -1))

    @cached_property
    def _innovations(self) -> Innovations:
        """Of the next step. In a new cluster the innovation is negative binomial."""
        _, _, rates, sizes = self._snapshots
        if self._sizes is not None:
            return Innovations(torch.ones_like(rates), rates, self._sizes[..., None])
        shape, rate, discount, concentration = (
            one[:, None, None] for one in self._sampler.prior[1:]
        )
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
            yield (
                rows,
                ThinnedMixture(lags, self._snapshots.thinning[rows], self._innovations.take(rows)),
            )

    def log_prob(self, y: Any, *, average: Average = "probability") -> Tensor:
        """The log probability of each count in y, given its lags. A missing lag is simulated.

        y [series, time] continues the fitted series. The result has its shape, and NaN where it
        has.

        average: "log" averages the log probabilities over the draws, as the BTF paper does. The
            default averages the probabilities.
        """
        values = read_series(y, self._options, continued=self.series)
        scores = [
            average_logs(predictive.log_probs_by_draw(values[rows].nan_to_num()), average)
            for rows, predictive in self._predictives(values)
        ]
        return torch.cat(scores).where(~values.isnan(), math.nan).to(self._options.dtype)

    def one_step(self, y: Any = None) -> Marginals:
        """Each step's predictive in a continuation y, given its lags. Default: the next step."""
        values = self._y[:, :1] if y is None else read_series(y, self._options, self.series)
        thinning = self._snapshots.thinning
        needs = {"the lags: pass fewer steps at a time": 48 * values.shape[1] * thinning.numel()}
        require_memory("this distribution", needs, values.device)
        lags = torch.cat([predictive.lags for _, predictive in self._predictives(values)])
        return ThinnedMixture(lags, thinning, self._innovations)

    @property
    def _lags(self) -> int:
        return self.model.order

    @property
    def _numbers_per_path(self) -> int:
        return 4 * self._lags + 8 * self._innovations.weights.shape[2]

    @property
    def _remedy(self) -> str:
        if getattr(self.model, "likelihood", None) == "poisson":
            return "use likelihood='negative_binomial'"
        return "its counts may fall faster than thinning allows, so use gt.PAR or gt.Auto"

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
        old, values = self._sampler, read_series(y, self._options, continued=self.series)
        paired = "dissimilarity" in old.variables
        sampler = sampler_for(
            self.model, torch.cat([old.y, values], 1), old.prior, paired=paired, fused=old.fused
        )
        sampler.data, sampler.last = old.data | sampler.data, last
        return sampler

    def forecast(
        self,
        horizon: int,
        *,
        samples: int = 1000,
        seed: int | None = None,
        progress: Progress = False,
    ) -> Forecast:
        """Paths that are joint over steps, each from one of the run's snapshots."""
        horizon, samples = check_size(horizon, samples)
        options, seed = self._options, self._options.seed_for(seed)
        series, count, clusters = self._snapshots.rates.shape
        work = samples * (int(self._gaps().max()) + horizon + clusters + self.model.order)
        require_memory("this forecast", {"the paths: use fewer samples": 32 * work}, options.device)
        used = spread_draws(count, samples, options.device)

        def draw(rows: slice) -> Tensor:
            unknown = self._sampler.y.new_full((rows.stop - rows.start, horizon), math.nan)
            paths = self._paths(unknown, rows, used, seed)[..., -horizon:]
            return paths.transpose(0, 1).to(options.dtype)

        shape, chunks = (samples, series, horizon), row_chunks(series, work, self._options.device)
        return drawn_forecast(draw, shape, chunks, options.device, progress)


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
        return (
            ELBOW.decode({name: one.to(dtype, copy=True) for name, one in saved.items()})
            if saved
            else None
        )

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
        return among.new_full((len(steps),) * 2, math.nan).masked_scatter(
            steps & steps[:, None], among
        )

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
