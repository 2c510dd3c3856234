"""What the Bayesian and the least-squares tensor models share: how they read and fold y."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.blrhs.structure import check_names
from gputensor.models.inputs.checks import number, one_of, set_fields
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import DRAWS, OwnModel, Traits
from gputensor.models.tensors.folds import check_seasons
from gputensor.models.tensors.named import NamedTensor
from gputensor.models.tensors.readers import CountTensor, read_tensor

_PASSES = "dense_ratios", "sparse_ratios", "cp_counts"


@dataclass(frozen=True, kw_only=True)
class TensorSettings(OwnModel):
    seasons: Sequence[int] | None = None
    link: Literal["count", "real"] = "count"
    scale: float | None = None

    def __post_init__(self) -> None:
        one_of("link", self.link, ("count", "real"))
        if self.scale is not None and self.link != "real":
            raise InputError("scale turns continuous data into counts, so it needs link='real'")
        set_fields(
            self,
            seasons=None if self.seasons is None else check_seasons(self.seasons),
            scale=None if self.scale is None else number("scale", self.scale, "(0, inf)"),
        )

    @property
    def _traits(self) -> Traits:
        return Traits(
            "count" if self.link == "count" else "nonnegative",
            self._restore,
            imputes=True,
            lists_gaps=True,
            with_default_seasons=self._with_default_seasons,
            kernels=(*_PASSES, "geometric_means", "cell_rates", *DRAWS),
        )

    @abstractmethod
    def _restore(
        self, options: RunOptions, header: dict[str, Any], tensors: dict[str, Tensor]
    ) -> Any: ...

    def _with_default_seasons(self, periods: Sequence[float]) -> Self:
        """periods: a calendar's, each in steps. Folding needs them nested and whole."""
        if self.seasons is not None:
            return self
        pairs = zip((1, *periods), periods, strict=False)
        return replace(self, seasons=[round(outer / inner) for inner, outer in pairs])

    def _read(
        self, y: Any, modes: Sequence[str] | None, start: int, options: RunOptions
    ) -> tuple[CountTensor, dict[str, int]]:
        """The folded tensor, and its modes' sizes by name."""
        absent = None
        if isinstance(y, NamedTensor):
            if self.seasons:
                raise InputError("y is already folded by its calendar, so leave seasons out")
            y, absent, modes = y.values, y.absent, y.modes if modes is None else modes
        support = self._traits.support
        data = read_tensor(
            y, support, options, seasons=self.seasons, start=start, absent=absent, scale=self.scale
        )
        folded = [f"season{i + 1}" for i in range(len(self.seasons or ()))]
        if folded:
            folded.append("cycle")
        others = [f"mode{axis}" for axis in range(len(data.shape) - len(folded))]
        names = (*others, *folded) if modes is None else check_names("modes", modes)
        if len(names) != len(data.shape):
            raise InputError(
                f"modes has {len(names)} names, but the {'folded ' if folded else ''}tensor has "
                f"the shape {list(data.shape)}"
            )
        return data, dict(zip(names, data.shape, strict=True))


def has_counts(settings: TensorSettings) -> bool:
    return settings.link == "count" or settings.scale is not None
