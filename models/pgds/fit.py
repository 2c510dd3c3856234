"""A fitted Poisson–gamma dynamical system."""

import torch
from torch import Tensor

from gputensor.models.chains.fit import SampledFit
from gputensor.models.inputs.checks import position, whole_number
from gputensor.models.pgds.components import Components, Matching, pair_off
from gputensor.models.pgds.paths import simulate_paths
from gputensor.models.pgds.sampler import PGDSSampler
from gputensor.models.pgds.settings import Parameters
from gputensor.models.predictions.forecast import Forecast, check_size
from gputensor.models.running.chunks import row_chunks
from gputensor.models.running.progress import Progress


class PGDSFit(SampledFit):
    """What `PGDS.fit` returns."""

    _sampler: PGDSSampler

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._sampler.matrix.shape

    def impute(self) -> Tensor:
        """y as [series, time], its missing cells replaced by posterior means.

        It is a sparse COO tensor if y was sparse.
        """
        return self._sampler.matrix.filled(self.means["imputed"].mean(0))

    def forecast(
        self,
        horizon: int,
        *,
        samples: int = 1000,
        seed: int | None = None,
        progress: Progress = False,
    ) -> Forecast:
        """Paths that are joint over series and steps, each from one of the run's snapshots."""
        horizon, samples = check_size(horizon, samples)
        states = Parameters(**self._states())
        seed = self._options.seed_for(seed)
        return simulate_paths(
            self._sampler, states, horizon, samples, seed, self._options, progress
        )

    @property
    def effective_rank(self) -> Tensor:
        """The posterior mean of the number of equally used components that the fit amounts to."""
        return self.means["effective_rank"].mean()

    def components(self, *, chain: int | None = None, top: int = 10) -> Components:
        """One chain's components, ranked by weight. Default: the chain that fits y best."""
        likelihood = self.means["log_likelihood"]
        chain = position("chain", likelihood.argmax() if chain is None else chain, len(likelihood))
        weights, labels = self.means["weights"][chain].sort(descending=True, stable=True)
        loadings = self.means["loadings"][chain][:, labels]
        courses = self.means["time_courses"][chain][:, labels]
        totals = courses.sum(0).clamp(min=torch.finfo(courses.dtype).tiny)
        return Components(
            chain,
            labels,
            weights,
            totals / totals.sum(),
            loadings,
            loadings.T.topk(min(whole_number("top", top), len(loadings))).indices,
            courses,
            self.means["transition"][chain][labels][:, labels],
        )

    def match_components(self, *, chain: int | None = None) -> Matching:
        """Find each of `components(chain=chain)` in every chain, by its loadings."""
        reference, loadings = self.components(chain=chain), self.means["loadings"]
        chunks = row_chunks(len(loadings), self._sampler.rank**2)
        pairs = (pair_off(reference.loadings, loadings[chains]) for chains in chunks)
        return Matching(reference.chain, *(torch.cat(parts) for parts in zip(*pairs, strict=True)))
