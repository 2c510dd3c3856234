"""The BTF sweep: a job is a chain of a series."""

from numpy import ndarray

from gputensor.kernels.btf_gibbs import Concentrations, Factorisation
from gputensor.kernels.btf_rows import RatePrior, Rows
from gputensor.kernels.portable import Launcher
from gputensor.kernels.rng import Key
from gputensor.kernels.scalar import Share, jobs
from gputensor.kernels.scalar.btf_classes import RowScratch
from gputensor.kernels.scalar.btf_gibbs import Scratch, sweep_factorisation
from gputensor.kernels.scalar.gamma import Scratch as GammaScratch

# A table of more likelihoods than this for each row costs more than it saves.
_TABLE_PER_ROW = 32
# Rows that are drawn together: their sums stay in the first-level cache.
_RUN = 200


@jobs
def _sweep_factorisations(
    share: Share,
    rows: Rows,
    prior: RatePrior,
    concentrations: Concentrations,
    state: Factorisation,
    key: Key,
    room: tuple[ndarray, ...],
) -> None:
    mine = share.worker, 0
    for_rows = RowScratch(
        room[0][mine], room[1][mine], room[2][mine], room[3][mine], room[4][mine],
        room[5][mine], room[6][mine], room[7][mine], room[8][mine], room[9][mine],
    )  # fmt: skip
    gamma = GammaScratch(room[14][mine], room[15][mine])
    scratch = Scratch(room[10][mine], room[11][mine], room[12][mine], room[13][mine], gamma)
    for job in range(share.start, share.stop, share.step):
        chain, series = divmod(job, len(rows.times))
        sweep_factorisation(
            rows, prior, concentrations, state, chain, series, for_rows, scratch, key
        )


def btf_sweep(
    launcher: Launcher,
    rows: Rows,
    prior: RatePrior,
    concentrations: Concentrations,
    state: Factorisation,
    key: Key,
) -> None:
    count, values, pairs = rows.times.shape[1], rows.values.shape[1], state.size_index.numel()
    core, atoms = state.labels.shape[2], state.log_rates.shape[2]
    levels, classes = state.shares.shape[3:]
    for_rows = [
        ("float64", count + 1),
        ("uint32", count),
        ("uint32", 5, _RUN),
        ("float64", classes + 2, _RUN),
        ("float64", max(values, min(atoms * values, _TABLE_PER_ROW * count))),
        ("float64", values),
        ("uint32", 2, core),
        ("float64", 3, atoms),
        ("float64", classes),
        ("int32", levels, classes),
    ]
    for_cells = [
        ("float64", core, 2),
        ("float64", atoms, 3),
        ("float64", atoms),
        ("float64", max(2 * atoms, levels * classes)),
    ]
    for_gammas = [("uint64", 2, 2 * _RUN), ("float64", 7, 2 * _RUN)]
    room = tuple(launcher.scratch(pairs, for_rows + for_cells + for_gammas, rows.times.device))
    launcher.run(
        _sweep_factorisations, pairs, rows, prior, concentrations, state, key, room,
        threads=len(room[0]), uneven=True,
    )  # fmt: skip
