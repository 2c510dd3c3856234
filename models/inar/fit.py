"""Fitted INAR and PY-INAR models."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.inar.gibbs.definition import Prior
from gputensor.kernels.inar.thinned_sum import thinned_sum_log_pmf, window
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.chains.fit import SampledFit
from gputensor.models.chains.summary import frequencies
from gputensor.models.inar.clustering import cut_dendrogram, scale_to_plane
from gputensor.models.inar.data import read_series
from gputensor.models.inar.paths import fill_forward, urn_rates
from gputensor.models.inar.sampler import INARSampler
from gputensor.models.inar.sensitivity import Elbow
from gputensor.models.inputs.checks import position, whole_number
from gputensor.models.inputs.lagged import Average, average_logs, spread_draws
from gputensor.models.predictions.forecast import Forecast, check_size, drawn_forecast
from gputensor.models.running.chunks import row_chunks
from gputensor.models.running.memory import require_memory
from gputensor.models.running.progress import Progress
from gputensor.models.storage.saving import unprefixed


class _Snapshots(NamedTuple):
    """Each field is [series, draw, ...]."""

    recent: Tensor  # [lag]: the counts before the series' stop, oldest first
    thinning: Tensor
    rates: Tensor  # [cluster]
    sizes: Tensor


class INARFit(SampledFit):
    """What `INAR.fit` returns."""

    _sampler: INARSampler

    @cached_property
    def _snapshots(self) -> _Snapshots:
        own = {name: field.transpose(0, 1) for name, field in self._states().items()}
        order, stop = self.model.order, self._sampler.steps.stop
        times = stop[:, None, None] - order + torch.arange(order, device=stop.device)
        sizes, places = own["sizes"].topk(int((own["sizes"] > 0).sum(2).max()))
        recent = own["counts"].take_along_dim(times, 2).double()
        return _Snapshots(recent, own["thinning"], own["rates"].gather(2, places), sizes.double())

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
        places = gaps + torch.arange(recent.shape[2] + y.shape[1], device=y.device)
        laid = y.new_full((len(y), int(gaps.max()) + y.shape[1]), math.nan)
        laid.scatter_(1, places[:, : y.shape[1]], y)
        further = urn_rates(self._prior(rows), rates, sizes, laid.shape[1], rng)
        paths = fill_forward(recent, laid, thinning, further, rng)
        return paths.gather(2, places[:, None].expand(-1, len(used), -1))

    def log_prob(self, y: Any, *, average: Average = "probability") -> Tensor:
        """[series, time]: ln p(yₜ | its lags), for a continuation y. NaN where y is.

        It is exact under each snapshot, new clusters included. A missing lag is simulated.
        average: over the draws, as in `BTFFit.log_prob`.
        """
        values = read_series(y, self._options, continued=self.series)
        (_, draws, clusters), order = self._snapshots.rates.shape, self.model.order
        used, scores = torch.arange(draws, device=values.device), []
        work = draws * (clusters + 1) * (int(self._gaps().max()) + values.shape[1]) * order
        for rows in row_chunks(len(values), work):
            paths = self._paths(values[rows], rows, used, self._options.seed or 0)
            lags = paths[..., :-1].unfold(2, order, 1).flip(3)
            scores.append(average_logs(self._log_probs(paths[..., order:], lags, rows).mT, average))
        return torch.cat(scores).where(~values.isnan(), math.nan).to(self._options.dtype)

    def _log_probs(self, y: Tensor, lags: Tensor, rows: slice) -> Tensor:
        """[series, draw, time]. In a new cluster the innovation is negative binomial."""
        _, thinning, rates, sizes = (field[rows] for field in self._snapshots)
        shape, rate, discount, concentration = (one[:, None, None] for one in self._prior(rows)[1:])
        novelty = concentration + discount * (sizes > 0).sum(2, keepdim=True)
        weights = torch.cat([(sizes - discount).clamp(min=0), novelty], 2)
        means = torch.cat([rates, (shape / rate).expand_as(novelty)], 2)
        shapes = torch.cat([torch.full_like(rates, math.inf), shape.expand_as(novelty)], 2)
        logs = (weights / weights.sum(2, keepdim=True)).log()[..., None].repeat(1, 1, 1, y.shape[2])
        wanted = logs.isfinite().nonzero()
        for some in row_chunks(len(wanted), 8 * window(y, lags) * lags.shape[3]):
            series, draw, part, time = wanted[some].T
            logs[series, draw, part, time] += thinned_sum_log_pmf(
                y[series, draw, time], lags[series, draw, time], thinning[series, draw],
                means[series, draw, part], shapes[series, draw, part],
            )  # fmt: skip
        return logs.logsumexp(2)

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
        series, draws, clusters = self._snapshots.rates.shape
        work = samples * (int(self._gaps().max()) + horizon + clusters + self.model.order)
        require_memory("this forecast", {"the paths: use fewer samples": 32 * work}, options.device)
        used = spread_draws(draws, samples, options.device)

        def draw(rows: slice) -> Tensor:
            unknown = self._sampler.y.new_full((rows.stop - rows.start, horizon), math.nan)
            paths = self._paths(unknown, rows, used, seed)[..., -horizon:]
            return paths.transpose(0, 1).to(options.dtype)

        shape, chunks = (samples, series, horizon), row_chunks(series, work)
        return drawn_forecast(draw, shape, chunks, options.device, progress)


class PYINARFit(INARFit):
    """What `PYINAR.fit` returns."""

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
        saved, dtype = unprefixed("elbow", self._sampler.data), self._options.dtype
        return (
            Elbow(**{name: one.to(dtype, copy=True) for name, one in saved.items()})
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
        found = cut_dendrogram(scale_to_plane(among), rates, whole_number("clusters", count))
        return found.new_full(steps.shape, -1).masked_scatter(steps, found)
