"""The parts that a linear predictor is built from.

Each has a `discount` (δ; None takes the model's) and a `variance` (None takes the family's
default). The variance is that of the automatic prior, and the most that discounting restores.
Both may be one number, or one for each series.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import (
    PerSeries,
    listed,
    number,
    per_series,
    set_fields,
    whole_number,
)

# Every harmonic of a weekly or monthly cycle; a smooth shape for longer ones.
DEFAULT_HARMONICS = 6


@dataclass(frozen=True, kw_only=True)
class Component:
    discount: PerSeries = None
    variance: PerSeries = None

    def __post_init__(self) -> None:
        for name, interval in (("discount", "(0, 1]"), ("variance", "(0, inf)")):
            if (value := getattr(self, name)) is not None:
                label = f"the {name} of {type(self).__name__}"
                set_fields(self, **{name: per_series(label, value, interval)})


@dataclass(frozen=True, kw_only=True)
class Level(Component):
    """The local level. Every model has one; list it only to change its settings."""


@dataclass(frozen=True, kw_only=True)
class Slope(Component):
    """The level's change per step. Each step keeps the share `damping` of it."""

    damping: PerSeries = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, damping=per_series("damping", self.damping, "(0, 1]"))


@dataclass(frozen=True, kw_only=True)
class Loadings(Component):
    """Dynamic coefficients on latent factors, each with the prior mean `mean`."""

    count: int
    mean: float


@dataclass(frozen=True)
class Regression(Component):
    """Dynamic coefficients on the named regressors; None means all, and () none.

    `variance` is that of a regressor's effect across the range of values it has taken.
    """

    columns: Sequence[str | int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.columns is not None:
            set_fields(self, columns=tuple(map(str, listed(self.columns))))


@dataclass(frozen=True)
class Season(Component):
    """A Fourier season of any period of 2 or more, whole or not.

    `harmonics` is how many to use from the first on, or a list of them; the default is all, up to
    six. `variance` is that of the whole seasonal effect.
    """

    period: float
    _: KW_ONLY
    harmonics: int | Sequence[int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        period = number("a season's period", self.period, "[2, inf)")
        highest = int(period // 2)
        chosen = min(highest, DEFAULT_HARMONICS) if self.harmonics is None else self.harmonics
        if not isinstance(chosen, Sequence):
            chosen = range(1, min(whole_number("harmonics", chosen), highest + 1) + 1)
        harmonics = tuple(sorted({whole_number("a harmonic", harmonic) for harmonic in chosen}))
        if not harmonics or harmonics[-1] > highest:
            raise InputError(
                f"a season of period {period:g} has the harmonics 1 to {highest}, "
                f"not {self.harmonics!r}"
            )
        set_fields(self, period=period, harmonics=harmonics)
