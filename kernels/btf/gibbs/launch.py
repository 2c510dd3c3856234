"""The BTF sweep: a job is a chain of a series."""

from numpy import ndarray

from gputensor.kernels.btf.gibbs.definition import Concentrations, Factorisation
from gputensor.kernels.btf.gibbs.scalar import Scratch, sweep_factorisation
from gputensor.kernels.btf.gibbs.scalar_classes import RowScratch
from gputensor.kernels.btf.rows.definition import RatePrior, Rows
from gputensor.kernels.random.gamma.scalar import Scratch as GammaScratch
from gputensor.kernels.random.philox import later_key
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.jit import Share, jobs
from gputensor.kernels.runtime.launcher import Launcher

# A table of more likelihoods than this for each row costs more than it saves.
_TABLE_PER_ROW = 32
# What is drawn together stays in the first-level cache.
_ROWS_AT_ONCE, _GAMMAS_AT_ONCE = 96, 400


@jobs
def _sweep_factorisations(
    share: Share,
    rows: Rows,
    prior: RatePrior,
    concentrations: Concentrations,
    state: Factorisation,
    key: Key,
    sweeps: int,
    room: tuple[ndarray, ...],
) -> None:
    mine = share.worker, 0
    for_rows = RowScratch(
        room[0][mine], room[1][mine], room[2][mine], room[3][mine], room[4][mine],
        room[5][mine], room[6][mine], room[7][mine], room[8][mine], room[9][mine],
        room[10][mine], room[11][mine], room[12][mine], room[13][mine], room[14][mine],
    )  # fmt: skip
    gamma = GammaScratch(room[19][mine], room[20][mine])
    scratch = Scratch(
        for_rows.cell_tallies, room[15][mine], room[16][mine], room[17][mine], room[18][mine], gamma
    )
    for job in range(share.start, share.stop, share.step):
        chain, series = divmod(job, len(rows.times))
        for sweep in range(sweeps):
            sweep_factorisation(
                rows, prior, concentrations, state, chain, series, for_rows, scratch,
                later_key(key, sweep), sweep == 0,
            )  # fmt: skip


def btf_sweep(
    launcher: Launcher,
    rows: Rows,
    prior: RatePrior,
    concentrations: Concentrations,
    state: Factorisation,
    key: Key,
    sweeps: int,
) -> None:
    count, values, pairs = rows.times.shape[1], rows.values.shape[1], state.size_index.numel()
    core, atoms = state.labels.shape[2], state.log_rates.shape[2]
    slots, levels, classes = state.shares.shape[2:]
    for_rows = RowScratch(
        entries=("uint32", slots, count),
        class_tallies=("int32", slots, levels * classes),
        cell_tallies=("float64", core, 2),
        table=("float64", max(values, min(atoms * values, _TABLE_PER_ROW * count))),
        peaks=("float64", values),
        places=("uint32", core),
        by_atom=("float64", 3, atoms),
        likelihoods=("float64", count),
        uniforms=("float64", count + 1),
        doubtful=("uint32", count),
        odds=("float64", levels * classes),
        digits=("uint32", levels * classes),
        sums=("float64", classes + 1, _ROWS_AT_ONCE),
        chosen=("float64", 4, _ROWS_AT_ONCE),
        weights=("float64", classes),
    )
    for_cells = [
        ("float64", atoms, 3),
        ("float64", atoms),
        ("float64", 4, atoms),
        ("float64", max(2 * atoms, levels * classes)),
    ]
    for_gammas = [("uint64", 2, _GAMMAS_AT_ONCE), ("float64", 7, _GAMMAS_AT_ONCE)]
    room = tuple(launcher.scratch(pairs, [*for_rows, *for_cells, *for_gammas], rows.times.device))
    launcher.run(
        _sweep_factorisations, pairs, rows, prior, concentrations, state, key, sweeps, room,
        threads=len(room[0]), uneven=True,
    )  # fmt: skip
