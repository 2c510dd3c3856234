"""The settings that MultiScale and Auto share."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.dglm.components import Loadings, Season
from gputensor.models.dglm.models import NormalDLM
from gputensor.models.inputs.checks import listed, set_fields
from gputensor.models.inputs.groups import Groups
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import DRAWS, OwnModel, Traits

# A loading is learnt from the factor's swings alone, so it needs a long memory.
LOADING_DISCOUNT = 0.998


@dataclass(frozen=True, kw_only=True)
class Sharing(OwnModel):
    seasons: Sequence[float | Season] | None = None
    factors: Sequence[str] = ("season",)
    aggregate: NormalDLM | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.aggregate, NormalDLM | None):
            raise InputError(f"aggregate must be a NormalDLM, not {self.aggregate!r}")
        factors = tuple(listed(self.factors))
        if not factors or not all(isinstance(name, str) for name in factors):
            raise InputError(
                f"factors must be names such as 'season', not {self.factors!r}; "
                "samples of your own go to MultiScale.fit as factor_samples"
            )
        seasons = NormalDLM(seasons=self.seasons).seasons
        set_fields(self, seasons=seasons, factors=tuple(dict.fromkeys(factors)))

    @property
    def _traits(self) -> Traits:
        return Traits(
            "count",
            self._restore,
            inputs=("regressors", "groups"),
            takes_batch=True,
            by_series=True,
            is_filter=True,
            has_one_step=True,
            has_marginals=True,
            with_default_seasons=self._with_default_seasons,
            kernels=("dglm_filter", "dglm_sampled", "dglm_paths", *DRAWS),
        )

    @abstractmethod
    def _restore(
        self, options: RunOptions, header: Mapping[str, Any], tensors: Mapping[str, Tensor]
    ) -> Any: ...

    def _with_default_seasons(self, seasons: Sequence[float | Season]) -> Self:
        return replace(self, seasons=seasons) if self.seasons is None else self


def loadings_on(count: int, groups: Groups, discount: float = LOADING_DISCOUNT) -> Loadings:
    """Several groupings see the same season, so they share its expected effect."""
    return Loadings(count=count, mean=1 / groups.members.shape[1], discount=discount)


def seasons_of(settings: Sharing) -> list[Season]:
    return [season for season in settings.seasons or () if isinstance(season, Season)]
