"""A sampler's fit that goes on from its chains when new steps come."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

from torch import Tensor

from gputensor.kernels.random.rng import Rng
from gputensor.models.chains.fit import SampledFit
from gputensor.models.chains.request import Request, SamplerOptions
from gputensor.models.chains.sampler import SavedSampler
from gputensor.models.contract import fit_defaults
from gputensor.models.execution.process_group import ALONE, working_in
from gputensor.models.execution.progress import Progress

# Chains that go on from a fit get this share of the usual warm-up.
_WARM_SHARE = 5


def own_chains(last: Mapping[str, Tensor], chains: int, rng: Rng) -> dict[str, Tensor]:
    """Of an earlier fit's last states, those that a sampler's `start` is asked for."""
    return {name: field[rng.first_row : rng.first_row + chains] for name, field in last.items()}


class UpdatableFit(SampledFit):
    @abstractmethod
    def _continuing(self, y: Any, last: dict[str, Tensor], request: Request) -> SavedSampler:
        """The sampler of the series continued by y, whose chains begin at the states `last`."""

    def update(
        self,
        y: Any,
        *,
        warmup: int | None = None,
        draws: int | None = None,
        thin: int | None = None,
        effective_size: int | None = None,
        max_sweeps: int | None = None,
        progress: Progress = False,
    ) -> Self:
        """The fit on the series continued by y [series, time]. Each chain goes on where it was.

        warmup: default: a fifth of that of a new fit. draws, thin: default: as in this fit.
        """
        usual = fit_defaults(self.model)
        chains, kept = next(iter(self.draws.values())).shape[:2]
        if self.interrupted:
            kept = usual["draws"]
        snapshots = self._record.snapshots
        options = self._options
        run = SamplerOptions(
            effective_size=effective_size,
            max_sweeps=max_sweeps,
            keep=list(self.draws),
            snapshots=None if self.interrupted else next(iter(snapshots.values())).shape[1],
            progress=progress,
            device=options.device,
            dtype=options.dtype,
            seed=options.seed,
            backend=options.backend,
        )
        warmup = usual["warmup"] // _WARM_SHARE if warmup is None else warmup
        thin = (self._thin or usual["thin"]) if thin is None else thin
        with working_in(ALONE):
            request = Request(None, chains, warmup, kept if draws is None else draws, thin, run)
            last = {name: field[:, -1] for name, field in snapshots.items()}
            return request.sample(type(self), self.model, self._continuing(y, last, request))
