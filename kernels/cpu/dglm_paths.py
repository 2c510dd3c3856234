"""The fused path simulator: samples are split over threads, so each has the same mix of series.

With one sample for each series, the series are split instead.
"""

import numpy as np
import torch
from numba import int64, prange
from torch import Tensor

from gputensor.kernels.cpu.launcher import cpu_launch
from gputensor.kernels.dglm_types import Inputs, Settings, State, Structure
from gputensor.kernels.scalar.dglm_paths import simulate_path

# Threads' scratch rows lie this far apart, so that no two share a cache line.
_ROW_STRIDE = 32


@cpu_launch
def _simulate(
    structure: Structure,
    settings: Settings,
    start: State,
    scratch: State,
    inputs: Inputs,
    gate: np.ndarray,
    key: tuple[int, int, int],
    paths: np.ndarray,
) -> None:
    rows, states = scratch.mean.shape
    work = np.empty((rows, 2, states))
    shares, count, samples = rows // _ROW_STRIDE, paths.shape[0], paths.shape[2]
    for index in prange(shares):
        share = int64(index)
        row = share * _ROW_STRIDE
        split = samples if samples > 1 else count
        low, high = share * split // shares, (share + 1) * split // shares
        for series in range(0 if samples > 1 else low, count if samples > 1 else high):
            for sample in range(low if samples > 1 else 0, high if samples > 1 else 1):
                simulate_path(
                    structure, settings, series, start, scratch, row, work,
                    inputs, gate, key, sample, paths,
                )  # fmt: skip


def launch(
    structure: Structure,
    settings: Settings,
    state: State,
    inputs: Inputs,
    gate: Tensor,
    key: tuple[int, int, int],
    paths: Tensor,
) -> None:
    rows = torch.get_num_threads() * _ROW_STRIDE
    scratch = State(*(field.new_zeros(rows, *field.shape[1:]) for field in state))
    _simulate(structure, settings, state, scratch, inputs, gate, key, paths)
