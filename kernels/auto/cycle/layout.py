"""What the launch takes, and its scratch space.

A column is a step, or after those a phase of the next turn. A cell is a position in a table
[turn and the next, phase].
"""

from typing import NamedTuple

from gputensor.kernels.runtime.backend import Array


class Form(NamedTuple):
    phases: int
    turns: int
    gap: int
    span: int
    block: int
    detail: int
    memory: float
    spiky: bool
    wanders: bool
    blurred: bool


class Blur(NamedTuple):
    """The phases that each phase averages."""

    starts: Array  # [phase + 1], among the next two
    phases: Array
    weights: Array


class Timing(NamedTuple):
    cells: Array  # [column]
    phases: Array  # [column]
    beside: Array  # [time]: the cell that gets the share `slips` of the step
    slips: Array  # [time]
    recency: Array  # [time]


class Observed(NamedTuple):
    """As in `Counts`, with the factors found so far."""

    y: Array
    seen: Array
    trust: Array
    before: Array
    dispersion: Array  # [series]


class Sharing(NamedTuple):
    changes: Array  # [group, column], relative
    memberships: Array  # [series, level]: its groups; no levels if nothing is shared


class Rows(NamedTuple):
    """The scratch space of one series."""

    y: Array
    seen: Array
    trust: Array
    before: Array
    found: Array  # this cycle's factors
    relative: Array  # as in `Residuals`
    weights: Array
    pattern: Array  # relative changes, of which a share is kept
    support: Array  # the weight behind them
    said: Array  # the part of them that is judged
    judged: Array  # each step's say in that share
    totals: Array  # for any function's own sums
    masses: Array
