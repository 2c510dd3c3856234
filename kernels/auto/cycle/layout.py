"""What the launch takes, and the rows of its scratch space.

A column is a step, or after those a phase of the next turn. A cell is a position in a table
[turn and the next, phase].
"""

from typing import NamedTuple

from gputensor.kernels.runtime.backend import Array

# The fields of a band: the band of its coarse blur or −1, its span, the block of its long-run
# errors, and whether it is blurred.
COARSE, SPAN, BLOCK, BLURRED = range(4)

(
    VALUES,
    SEEN,
    TRUST,
    BEFORE,
    FACTORS,
    EFFECTS,
    LEVEL,
    EXPECTED,
    DERIVATIVE,
    RELATIVE,
    WEIGHTS,
    RUNNING_TOTAL,
    RUNNING_WEIGHT,
    SAID,
    FOUND,
    OWN_WEIGHTS,
    TABLE,
    SUM_RELATIVE,
    SUM_WEIGHTS,
    SUM_EXPECTED,
    SUM_FLAT,
    MEANS,
    SUPPORT,
    BEYOND,
    CHANGES,
    BAND_MEANS,  # and one more row for each further band
) = range(26)


class Form(NamedTuple):
    phases: int
    turns: int
    gap: int
    span: int
    memory: float
    spiky: bool
    wanders: bool


class Blurs(NamedTuple):
    """For each band's fine blur, and last for none: the phases that each phase averages."""

    starts: Array  # [blur × phase + 1], among the next two
    phases: Array
    weights: Array


class Timing(NamedTuple):
    cells: Array  # [column]
    phases: Array  # [column]
    beside: Array  # [time]: the cell that gets the share `slips` of the step
    slips: Array  # [time]
    recency: Array  # [time]


class Observed(NamedTuple):
    """As in `Counts`, with the effects found so far."""

    values: Array
    seen: Array
    trust: Array
    before: Array
    dispersion: Array  # [series]


class Sharing(NamedTuple):
    effects: Array  # [group, column] relative changes
    memberships: Array  # [series, level]: its groups; no levels if nothing is shared
