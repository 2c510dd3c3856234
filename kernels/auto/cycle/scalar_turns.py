"""As `turns.py`. The discounted sums are recursions here, and a blur is taken as it is read."""

import math

from gputensor.kernels.auto.cycle import layout as at
from gputensor.kernels.auto.cycle.layout import Blurs, Form, Timing
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.jit import routine
from gputensor.kernels.runtime.lanes.access import as_row
from gputensor.kernels.runtime.lanes.arithmetic import fma


@routine
def sum_other_turns(work: Array, form: Form, timing: Timing, values: Array, sums: Array) -> None:
    table, fading = as_row(work[at.TABLE]), math.exp(-1 / form.memory)
    phases, cells, gap = form.phases, form.turns * form.phases, form.gap * form.phases
    for cell in range(cells + phases):
        table[cell] = sums[cell] = 0.0
    for step in range(len(timing.slips)):
        slip = timing.slips[step]
        table[timing.cells[step]] += values[step] * (1 - slip)
        if slip:
            table[timing.beside[step]] += values[step] * slip
    for first in range(0, cells, phases):
        for phase in range(phases):
            sums[cells + phase] = fma(sums[cells + phase], fading, table[first + phase])
    for cell in range(gap, cells):
        sums[cell] = fma(sums[cell - phases], fading, table[cell - gap])
    for cell in range(cells - 1, gap - 1, -1):
        table[cell] = fma(table[cell + phases], fading, table[cell])
        sums[cell - gap] += table[cell]


@routine
def read_sums(
    form: Form, blurs: Blurs, blur: int, timing: Timing, sums: Array, read: Array
) -> None:
    """At each column."""
    for column in range(len(timing.cells)):
        phase = timing.phases[column]
        first, own = timing.cells[column] - phase, blur * form.phases + phase
        start, stop = blurs.starts[own], blurs.starts[own + 1]
        total = sums[first + blurs.phases[start]] * blurs.weights[start]
        for place in range(start + 1, stop):
            total = fma(sums[first + blurs.phases[place]], blurs.weights[place], total)
        read[column] = total
