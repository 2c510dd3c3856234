"""One cycle's effects: each lane of a job is a series."""

from typing import Any

from torch import Tensor

from gputensor.kernels.auto.cycle import layout as at
from gputensor.kernels.auto.cycle.layout import Blurs, Form, Observed, Sharing, Timing
from gputensor.kernels.auto.cycle.scalar_profiles import add_loaded, add_own
from gputensor.kernels.auto.cycle.scalar_residuals import find_level, find_residuals, high_pass
from gputensor.kernels.random.special.elementary import exp
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.jit import Share, long_jobs
from gputensor.kernels.runtime.lanes.access import as_row, items_of, read, write
from gputensor.kernels.runtime.launcher import Launcher, lane_jobs


@long_jobs
def _find_effects(
    share: Share,
    form: Form,
    bands: Array,
    blurs: Blurs,
    timing: Timing,
    observed: Observed,
    sharing: Sharing,
    priors: Array,
    results: Array,
    scratch: Array,
) -> None:
    work, steps, levels = scratch[share.worker], len(timing.slips), sharing.memberships.shape[1]
    effects, shared = as_row(work[at.EFFECTS]), as_row(work[at.MEANS])
    factors, before = as_row(work[at.FACTORS]), as_row(work[at.BEFORE])
    relative, unfiltered = as_row(work[at.RELATIVE]), as_row(work[at.SAID])
    given = observed.values, observed.seen, observed.trust, observed.before
    for job in range(share.start, share.stop, share.step):
        series = items_of(job, len(results), effects)
        dispersion = read(observed.dispersion, (series,))
        for field in range(len(given)):
            row, values = as_row(work[at.VALUES + field]), given[field]
            for step in range(steps):
                row[step] = read(values, (series, step))
        for column in range(results.shape[1]):
            effects[column] = 0.0
        find_level(work, dispersion, steps, form.span)
        find_residuals(work, dispersion, steps, relative)
        for level in range(levels):
            group = read(sharing.memberships, (series, level))
            for column in range(results.shape[1]):
                shared[column] = read(sharing.effects, (group, column))
            add_loaded(work, form, timing.recency, len(bands), priors[level])
            for step in range(steps):
                factors[step] = exp(before[step] + effects[step])
            find_residuals(work, dispersion, steps, unfiltered)
            high_pass(work, unfiltered, steps, form.span, relative)
        add_own(work, form, bands, blurs, timing, priors[levels:])
        for column in range(results.shape[1]):
            write(results, (series, column), effects[column])


def auto_cycle(launcher: Launcher, form: Form, bands: Tensor, *rest: Any) -> None:
    *_, effects = rest
    shape = at.BAND_MEANS + len(bands), max(effects.shape[1], (form.turns + 1) * form.phases)
    count, threads, scratch = lane_jobs(launcher, len(effects), shape, effects.device)
    launcher.run(_find_effects, count, form, bands, *rest, scratch, threads=threads)
