"""The fused BTF sweep: a thread takes whole (chain, series) pairs."""

import numpy as np
from numba import int64, prange

from gputensor.kernels.btf_gibbs import Concentrations, Factorisation
from gputensor.kernels.btf_rows import RatePrior, Rows
from gputensor.kernels.cpu.gamma import new_scratch
from gputensor.kernels.cpu.launcher import allocating, cpu_launch
from gputensor.kernels.scalar.btf_classes import RowScratch
from gputensor.kernels.scalar.btf_gibbs import Scratch, sweep_factorisation
from gputensor.kernels.scalar.philox import Key

# A table of more likelihoods than this for each row costs more than it saves.
_TABLE_PER_ROW = 32
# Rows that are drawn together: their sums stay in the first-level cache.
_RUN = 200


@allocating
def _sweep_jobs(
    rows: Rows,
    prior: RatePrior,
    concentrations: Concentrations,
    state: Factorisation,
    key: Key,
    thread: int,
    threads: int,
) -> None:
    (series_count, row_count), values = rows.times.shape, rows.values.shape[1]
    core, atoms = state.labels.shape[2], state.log_rates.shape[2]
    levels, classes = state.shares.shape[3:]
    for_rows = RowScratch(
        np.empty(row_count + 1),
        np.empty(row_count, np.uint32),
        np.empty((5, _RUN), np.uint32),
        np.empty((classes + 2, _RUN)),
        np.empty(max(values, min(atoms * values, _TABLE_PER_ROW * row_count))),
        np.empty(values),
        np.empty((2, core), np.uint32),
        np.empty((3, atoms)),
        np.empty(classes),
        np.empty((levels, classes), np.int32),
    )
    scratch = Scratch(
        np.empty((core, 2)),
        np.empty((atoms, 3)),
        np.empty(atoms),
        np.empty(max(2 * atoms, levels * classes)),
        new_scratch(2 * _RUN),
    )
    jobs = state.size_index.size
    for job in range(thread * jobs // threads, (thread + 1) * jobs // threads):
        chain, series = divmod(job, series_count)
        sweep_factorisation(
            rows, prior, concentrations, state, chain, series, for_rows, scratch, key
        )


@cpu_launch
def launch(
    rows: Rows,
    prior: RatePrior,
    concentrations: Concentrations,
    state: Factorisation,
    key: Key,
    threads: int,
) -> None:
    for thread in prange(threads):
        _sweep_jobs(rows, prior, concentrations, state, key, int64(thread), threads)
