"""One cycle's factors: each lane of a job is a series."""

from typing import Any

from gputensor.kernels.auto.cycle.layout import Blur, Form, Observed, Rows, Sharing, Timing
from gputensor.kernels.auto.cycle.scalar import apply_loaded, apply_own, find_residuals
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.jit import Share, inlined, long_jobs
from gputensor.kernels.runtime.lanes.access import as_row, items_of, read, write
from gputensor.kernels.runtime.launcher import Launcher, lane_jobs


@inlined
def _rows_of(work: Array) -> Rows:
    return Rows(
        y=as_row(work[0]),
        seen=as_row(work[1]),
        trust=as_row(work[2]),
        before=as_row(work[3]),
        found=as_row(work[4]),
        relative=as_row(work[5]),
        weights=as_row(work[6]),
        pattern=as_row(work[7]),
        support=as_row(work[8]),
        said=as_row(work[9]),
        judged=as_row(work[10]),
        totals=as_row(work[11]),
        masses=as_row(work[12]),
    )


@long_jobs
def _find_factors(
    share: Share,
    form: Form,
    blur: Blur,
    timing: Timing,
    observed: Observed,
    sharing: Sharing,
    priors: Array,
    results: Array,
    scratch: Array,
) -> None:
    rows, steps, columns = _rows_of(scratch[share.worker]), len(timing.slips), results.shape[1]
    for job in range(share.start, share.stop, share.step):
        series = items_of(job, len(results), rows.found)
        dispersion = read(observed.dispersion, (series,))
        for step in range(steps):
            rows.y[step] = read(observed.y, (series, step))
            rows.seen[step] = read(observed.seen, (series, step))
            rows.trust[step] = read(observed.trust, (series, step))
            rows.before[step] = read(observed.before, (series, step))
        for column in range(columns):
            rows.found[column] = 1.0
        for level in range(sharing.memberships.shape[1]):
            group = read(sharing.memberships, (series, level))
            for column in range(columns):
                rows.pattern[column] = read(sharing.changes, (group, column))
            find_residuals(rows, dispersion, steps, form.span)
            apply_loaded(rows, form, timing.recency, priors[level])
        find_residuals(rows, dispersion, steps, form.span)
        apply_own(rows, form, blur, timing, priors[len(priors) - 1])
        for column in range(columns):
            write(results, (series, column), rows.found[column])


def auto_cycle(launcher: Launcher, form: Form, *rest: Any) -> None:
    *_, factors = rest
    shape = len(Rows._fields), max(factors.shape[1], (form.turns + 1) * form.phases)
    count, threads, scratch = lane_jobs(launcher, len(factors), shape, factors.device)
    launcher.run(_find_factors, count, form, *rest, scratch, threads=threads)
