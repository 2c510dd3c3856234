"""Where each component lies in the state vector, and the regression vector over time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.dglm.components import Component, Level, Loadings, Regression, Season, Slope

# Time and memory grow with the square of this.
MAX_STATES = 512


class Term(NamedTuple):
    """What can be read back or intervened on: level, slope, one regressor or one season."""

    name: str
    component: Component
    states: slice


class Wave(NamedTuple):
    """One Fourier state: cos or sin of 2π · harmonic · t / period."""

    period: float
    harmonic: int
    sine: bool


@dataclass(frozen=True)
class Layout:
    terms: tuple[Term, ...]
    blocks: tuple[int, ...]  # bounds of the states that are discounted together
    regressors: tuple[str, ...]
    waves: tuple[Wave, ...]

    @property
    def states(self) -> int:
        return self.blocks[-1]

    @property
    def first_wave(self) -> int:
        return self.states - len(self.waves)

    @property
    def regressor_states(self) -> slice:
        return slice(self.loading_states.start - len(self.regressors), self.loading_states.start)

    @property
    def loading_states(self) -> slice:
        count = sum(isinstance(term.component, Loadings) for term in self.terms)
        return slice(self.first_wave - count, self.first_wave)

    @property
    def slope(self) -> Slope | None:
        return next((t.component for t in self.terms if isinstance(t.component, Slope)), None)

    def term(self, name: str) -> Term:
        for term in self.terms:
            if term.name == name:
                return term
        known = ", ".join(repr(term.name) for term in self.terms)
        raise InputError(f"there is no component {name!r}; the components are {known}")

    def design(self, first_step: int, steps: int, device: torch.device) -> Tensor:
        """[time, state]: F from `first_step` on, zero at the regressors."""
        design = torch.zeros(steps, self.states, dtype=torch.float64, device=device)
        design[:, 0] = 1
        time = torch.arange(first_step, first_step + steps, dtype=torch.float64, device=device)
        for state, wave in enumerate(self.waves, start=self.first_wave):
            angle = (wave.harmonic * time).fmod(wave.period) * (2 * math.pi / wave.period)
            design[:, state] = angle.sin() if wave.sine else angle.cos()
        return design

    def rotation(self, step: int, device: torch.device) -> Tensor:
        """[state, state]: takes fixed Fourier coefficients to the paper's rotating ones."""
        values = self.design(step, 1, device)[0]
        matrix = torch.eye(self.states, dtype=torch.float64, device=device)
        for state, wave in enumerate(self.waves, start=self.first_wave):
            matrix[state, state] = values[state - wave.sine]
            if wave.sine:
                matrix[state - 1, state], matrix[state, state - 1] = values[state], -values[state]
        return matrix


def _waves(season: Season, taken: Sequence[Wave]) -> list[Wave]:
    """A season's states, less any frequency that an earlier season has: two would be collinear."""
    assert isinstance(season.harmonics, tuple)
    return [
        Wave(season.period, harmonic, sine)
        for harmonic in season.harmonics
        if not any(math.isclose(harmonic / season.period, w.harmonic / w.period) for w in taken)
        for sine in ((False,) if 2 * harmonic == season.period else (False, True))
    ]


def arrange(components: Sequence[Component], regressors: Sequence[str]) -> Layout:
    """Order the states: level, slope, the regressions' columns, loadings, the seasons."""
    terms: list[Term] = []
    blocks, waves, used = [0], list[Wave](), list[str]()

    def add(name: str, component: Component, size: int = 1) -> None:
        if any(term.name == name for term in terms):
            raise InputError(f"two components or regressors are called {name!r}")
        start = terms[-1].states.stop if terms else 0
        terms.append(Term(name, component, slice(start, start + size)))
        if start + size > MAX_STATES:
            raise InputError(
                f"the model has over {MAX_STATES} states; use fewer harmonics or regressors"
            )

    def close_block() -> None:
        if terms[-1].states.stop > blocks[-1]:
            blocks.append(terms[-1].states.stop)

    for level in [c for c in components if isinstance(c, Level)] or [Level()]:
        add("level", level)
    for slope in [c for c in components if isinstance(c, Slope)]:
        add("slope", slope)
    close_block()
    for regression in [c for c in components if isinstance(c, Regression)] or [Regression()]:
        names = regressors if regression.columns is None else regression.columns
        if regression.columns is None and not regressors and regression in components:
            raise InputError("the model has a Regression, but no regressors were passed")
        for name in map(str, names):
            if name not in regressors:
                raise InputError(
                    f"the regressor {name!r} is not among those passed: {list(regressors)}"
                )
            add(name, regression)
            used.append(name)
        close_block()
    for loadings in [c for c in components if isinstance(c, Loadings)]:
        for factor in range(loadings.count):
            add(f"loading_{factor}", loadings)
        close_block()
    for season in [c for c in components if isinstance(c, Season)]:
        own = _waves(season, waves)
        if not own:
            raise InputError(
                f"every harmonic of the season {season.period:g} is in an earlier season already"
            )
        add(f"season_{season.period:g}", season, len(own))
        waves += own
        close_block()
    return Layout(tuple(terms), tuple(blocks), tuple(used), tuple(waves))
