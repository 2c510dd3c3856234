"""The parts that a linear predictor is built from.

Each has a `discount` (δ; None takes the model's) and a `variance` (None takes the family's
default). The variance is that of the automatic prior, and the most that discounting restores.
Both may be one number, or one for each series.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs import checks
from gputensor.models.inputs.help_texts import with_model_help

# Every harmonic of a weekly or monthly cycle; a smooth shape for longer ones.
DEFAULT_HARMONICS = 6


def set_per_series(settings: object, name: str, interval: str, label: str | None = None) -> None:
    """Check a field that may differ by series, and store it as checked."""
    value = checks.per_series(label or name, getattr(settings, name), interval)
    checks.set_fields(settings, **{name: value})


@dataclass(frozen=True, kw_only=True)
class Component:
    discount: checks.PerSeries = None
    variance: checks.PerSeries = None

    def __post_init__(self) -> None:
        for name, interval in (("discount", "(0, 1]"), ("variance", "(0, inf)")):
            if getattr(self, name) is not None:
                set_per_series(self, name, interval, f"the {name} of {type(self).__name__}")


@with_model_help
@dataclass(frozen=True, kw_only=True)
class Level(Component):
    """The drifting level of a dynamic model. Every one has it; list it to change its settings.

    variance: that of the automatic prior, and the most that discounting restores.
    """


@with_model_help
@dataclass(frozen=True, kw_only=True)
class Slope(Component):
    """A trend for a dynamic model: the level's change in a step, which itself drifts.

    damping: the share of the slope that each step keeps. Below 1, long forecasts level off.
    variance: that of the automatic prior, and the most that discounting restores.
    """

    damping: checks.PerSeries = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        set_per_series(self, "damping", "(0, 1]")


@dataclass(frozen=True, kw_only=True)
class Loadings(Component):
    """Dynamic coefficients on latent factors, each with the prior mean `mean`."""

    count: int
    mean: float


@with_model_help
@dataclass(frozen=True)
class Regression(Component):
    """The drifting coefficients of a dynamic model's regressors.

    columns: the regressors' names. None means all, and () none.
    variance: the prior's, for a regressor's effect across the range of values that it has taken.
    """

    columns: Sequence[str | int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.columns is not None:
            checks.set_fields(self, columns=tuple(map(str, checks.listed(self.columns))))


@with_model_help
@dataclass(frozen=True)
class Season(Component):
    """A season of a dynamic model, as a sum of waves whose sizes drift.

    period: its length in steps, from 2 on. It need not be whole.
    harmonics: how many waves to use, or a list of them. The default is all, up to six.
    variance: the prior's, for the whole seasonal effect.
    """

    period: float
    _: KW_ONLY
    harmonics: int | Sequence[int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        period = checks.number("a season's period", self.period, "[2, inf)")
        highest = int(period // 2)
        chosen = min(highest, DEFAULT_HARMONICS) if self.harmonics is None else self.harmonics
        if not isinstance(chosen, Sequence):
            chosen = range(1, min(checks.whole_number("harmonics", chosen), highest + 1) + 1)
        harmonics = sorted({checks.whole_number("a harmonic", harmonic) for harmonic in chosen})
        if not harmonics or harmonics[-1] > highest:
            raise InputError(
                f"a season of period {period:g} has the harmonics 1 to {highest}, "
                f"not {self.harmonics!r}"
            )
        checks.set_fields(self, period=period, harmonics=tuple(harmonics))


# Those that a user may list.
COMPONENTS = (Level, Slope, Regression, Season)
