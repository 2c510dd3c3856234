"""The BTF sweep: a job is a chain of a series."""

from typing import Any

from numpy import ndarray

from gputensor.kernels.btf.gibbs.definition import Concentrations, Factorisation
from gputensor.kernels.btf.gibbs.scalar import Scratch, sweep_factorisation
from gputensor.kernels.btf.gibbs.scalar_classes import MARKS, RowScratch
from gputensor.kernels.btf.gibbs.scalar_labels import ROWS_BY_CELL, LabelScratch
from gputensor.kernels.btf.rows.definition import RatePrior, Rows
from gputensor.kernels.random.gamma.scalar import Scratch as GammaScratch
from gputensor.kernels.random.philox import later_key
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.gpu.thread_group import thread_rank
from gputensor.kernels.runtime.jit import Share, long_jobs
from gputensor.kernels.runtime.launcher import Launcher, run_chains

# A table of more likelihoods than this for each row costs more than it saves.
_TABLE_PER_ROW = 32
# What is drawn together stays in the first-level cache.
_GAMMAS_AT_ONCE = 400


@long_jobs
def _sweep_factorisations(
    share: Share,
    rows: Rows,
    prior: RatePrior,
    concentrations: Concentrations,
    state: Factorisation,
    key: Key,
    sweeps: int,
    lanes: ndarray,
    shared: tuple[ndarray, ...],
    private: tuple[ndarray, ...],
) -> None:
    ours, mine = (share.worker, 0), (share.worker, 0, thread_rank())
    for_rows = RowScratch(
        entries=shared[0][ours],
        class_tallies=shared[1][ours],
        cell_tallies=shared[2][ours],
        table=shared[3][ours],
        peaks=shared[4][ours],
        positions=shared[5][ours],
        by_atom=shared[6][ours],
        likelihoods=shared[7][ours],
        uniforms=shared[8][ours],
        odds=shared[9][ours],
        digits=shared[10][ours],
        undecided=private[0][mine],
        sums=private[1][mine],
        chosen=private[2][mine],
        weights=private[3][mine],
    )
    for_labels = LabelScratch(
        for_rows.cell_tallies,
        atom_tallies=shared[11][ours],
        weights=shared[12][ours],
        heavy_first=shared[13][ours],
        by_cell=shared[14][ours],
        logits=private[4][mine],
    )
    gamma = GammaScratch(private[5][mine], private[6][mine], lanes[0])
    scratch = Scratch(for_labels, shared[15][ours], gamma)
    for job in range(share.start, share.stop, share.step):
        chain, series = divmod(job, len(rows.times))
        for sweep in range(sweeps):
            sweep_factorisation(
                rows,
                prior,
                concentrations,
                state,
                chain,
                series,
                for_rows,
                scratch,
                later_key(key, sweep),
                sweep == 0,
            )


def btf_sweep(launcher: Launcher, *arguments: Any) -> None:
    rows, _prior, _concentrations, state, *_ = arguments
    count, values, pairs = rows.times.shape[1], rows.values.shape[1], state.size_index.numel()
    core, atoms = state.labels.shape[2], state.log_rates.shape[2]
    slots, levels, classes = state.shares.shape[2:]
    group_size = launcher.choose_group_size(pairs, count, partly_serial=True)
    # On a GPU nothing is gained by long runs, and the threads are many.
    run, gammas = (4, 1) if launcher.LANES == 1 else (MARKS, _GAMMAS_AT_ONCE)
    shared = {
        "entries": ("uint32", slots, count),
        "class_tallies": ("int32", slots, levels * classes),
        "cell_tallies": ("float64", core, 2),
        "table": ("float64", max(values, min(atoms * values, _TABLE_PER_ROW * count))),
        "peaks": ("float64", values),
        "positions": ("uint32", core),
        "by_atom": ("float64", 3, atoms),
        "likelihoods": ("float64", count),
        "uniforms": ("float64", count + 7),
        "odds": ("float64", levels * classes),
        "digits": ("uint32", levels * classes),
        "atom_tallies": ("float64", atoms, 3),
        "weights": ("float64", atoms),
        "heavy_first": ("float64", 4, atoms),
        "by_cell": ("float64", ROWS_BY_CELL, core + 1),
        "shapes": ("float64", max(2 * atoms, levels * classes)),
    }
    private = {
        "undecided": ("uint32", group_size, -(-count // group_size)),
        "sums": ("float64", group_size, classes + 1, run),
        "chosen": ("float64", group_size, 4, run),
        "weights": ("float64", group_size, classes),
        "logits": ("float64", group_size, atoms),
        "elements": ("int64", group_size, 2, gammas),
        "numbers": ("float64", group_size, 3, gammas),
    }
    room = tuple(launcher.scratch(pairs, [*shared.values(), *private.values()], rows.times.device))
    lanes = launcher.lane_scratch(1, [1], rows.times.device)
    rooms = room[: len(shared)], room[len(shared) :]
    run_chains(launcher, _sweep_factorisations, pairs, group_size, *arguments, lanes, *rooms)
