"""The settings that MultiScale and Auto share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.dglm.components import Loadings, Season
from gputensor.models.dglm.models import NormalDLM
from gputensor.models.inputs.checks import listed, set_fields
from gputensor.models.inputs.observations import Support
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.multiscale.aggregate import Aggregate, default_aggregate
from gputensor.models.multiscale.groups import Groups

# A loading is learnt from the factor's swings alone, so it needs a long memory.
LOADING_DISCOUNT = 0.998


@dataclass(frozen=True, kw_only=True)
class Sharing:
    seasons: Sequence[float | Season] | None = None
    factors: Sequence[str] = ("season",)
    aggregate: NormalDLM | None = None

    _support: ClassVar[Support] = "count"
    _by_series: ClassVar[bool] = True  # a team shares out its series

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
    def _seasons(self) -> list[Season]:
        return [season for season in self.seasons or () if isinstance(season, Season)]

    def _with_default_seasons(self, seasons: Sequence[float | Season]) -> Self:
        return replace(self, seasons=seasons) if self.seasons is None else self

    def _start_aggregate(
        self, groups: Groups, regressors: Sequence[str], options: RunOptions
    ) -> Aggregate:
        model = default_aggregate(self._seasons)
        if self.aggregate is not None:
            model = self.aggregate._with_default_seasons(self._seasons)
        return Aggregate.start(model, self.factors, groups, regressors, options)


def loadings_on(count: int, groups: Groups, discount: float = LOADING_DISCOUNT) -> Loadings:
    """Several groupings see the same season, so they share its expected effect."""
    return Loadings(count=count, mean=1 / groups.members.shape[1], discount=discount)
