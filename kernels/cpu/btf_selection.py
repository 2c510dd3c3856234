"""Fused lag selection: a thread takes whole (chain, series) pairs."""

import numpy as np
from numba import int64, prange

from gputensor.kernels.btf_rows import RatePrior, Rows
from gputensor.kernels.btf_selection import Partitions, Rules
from gputensor.kernels.cpu.launcher import allocating, cpu_launch
from gputensor.kernels.scalar.btf_selection import Scratch, sweep_partitions
from gputensor.kernels.scalar.philox import Key, open_stream


@allocating
def _sweep_jobs(
    rows: Rows,
    prior: RatePrior,
    rules: Rules,
    state: Partitions,
    key: Key,
    thread: int,
    threads: int,
) -> None:
    (series_count, row_count), levels = rows.times.shape, state.members.shape[3]
    groups = min(row_count, rules.max_core)
    scratch = Scratch(
        np.empty(row_count, np.int32),
        np.empty(rules.max_core, np.int32),
        np.empty((groups, levels, 2)),
        np.empty((groups, 2)),
        np.empty((3, levels), np.int32),
    )
    jobs = state.size_index.size
    for job in range(thread * jobs // threads, (thread + 1) * jobs // threads):
        chain, series = divmod(job, series_count)
        stream = open_stream(key, chain, series)
        sweep_partitions(rows, prior, rules, state, chain, series, scratch, stream)


@cpu_launch
def launch(
    rows: Rows,
    prior: RatePrior,
    rules: Rules,
    state: Partitions,
    key: Key,
    threads: int,
) -> None:
    for thread in prange(threads):
        _sweep_jobs(rows, prior, rules, state, key, int64(thread), threads)
