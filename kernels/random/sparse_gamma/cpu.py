"""Runs of elements: a quick attempt for all, and then lists of those that need more."""

import math

import numpy as np
from numba import uint64
from numpy import ndarray
from torch import Tensor

from gputensor.kernels.random.gamma.cpu import new_scratch
from gputensor.kernels.random.gamma.scalar import Scratch, Waiting, draw_waiting, settle, waiting_in
from gputensor.kernels.random.philox import Stream, open_stream
from gputensor.kernels.random.rng import Key
from gputensor.kernels.random.sparse_gamma.scalar import (
    APART,
    full_attempt,
    half_draws,
    is_counted,
    quick_attempt,
    shared_block,
)
from gputensor.kernels.runtime.cpu_launcher import allocating, run
from gputensor.kernels.runtime.jit import Share, inlined, routine
from gputensor.kernels.runtime.lanes.access import store
from gputensor.kernels.runtime.lanes.arithmetic import trailing_zeros, where
from gputensor.kernels.runtime.lanes.hints import own_registers, widest_vectors
from gputensor.kernels.runtime.lanes.neighbours import as_word, load

_IN_WORD, _STEP = 64, np.uint64(APART)
_RUN = 17 * _IN_WORD
_RAMP = np.arange(APART)


@routine
def _draw_halves(count: int, first: Stream, uniforms: ndarray, leadings: ndarray) -> None:
    own_registers()
    widest_vectors()
    for at in range(uint64(0), count, _STEP + _STEP):
        a, b, c, d = shared_block(first, load(_RAMP, 0) + at)
        for position, (u, leading) in ((at, half_draws(a, b)), (at + _STEP, half_draws(c, d))):
            store(uniforms, position, u)
            store(leadings, position, leading)


@routine
def _attempt_quickly(
    values: ndarray, prior: float, uniforms: ndarray, leadings: ndarray, marks: ndarray
) -> None:
    """Replace counts by draws or shapes. marks: [2, vector], a bit for each lane that waits."""
    own_registers()
    widest_vectors()
    for at in range(uint64(0), uint64(len(values)), _STEP):
        x, counts = quick_attempt(prior, load(uniforms, at), load(leadings, at)), load(values, at)
        failed, counted = (counts == 0) & math.isnan(x), is_counted(counts)
        store(values, at, where(failed | counted, prior + counts, where(counts == 0, x, math.nan)))
        marks[0, at // _STEP], marks[1, at // _STEP] = as_word(failed), as_word(counted)


@inlined
def _list_marked(values: ndarray, words: ndarray, waiting: Waiting) -> int:
    count = uint64(0)
    for index in range(uint64(len(values) // _IN_WORD)):
        word = words[index]
        while word:
            element = index * uint64(_IN_WORD) + trailing_zeros(word)
            waiting.elements[count], waiting.shapes[count] = element, values[element]
            word, count = word & word - uint64(1), count + uint64(1)
    return count


@routine
def _finish(values: ndarray, prior: float, first: Stream, words: ndarray, scratch: Scratch) -> None:
    own_registers()
    widest_vectors()
    small, large, attempts = waiting_in(scratch)
    smalls, larges = _list_marked(values, words[0], small), _list_marked(values, words[1], large)
    for at in range(uint64(0), smalls, _STEP):
        store(attempts, at, full_attempt(prior, first, load(small.elements, at)))
    draw_waiting(settle(small, attempts, smalls, values), larges, first, scratch, values, False)


@allocating
def _draw_runs(share: Share, counts: ndarray, prior: float, key: Key, runs: int) -> None:
    scratch, words = new_scratch(_RUN), np.empty((2, _RUN // _IN_WORD), np.uint64)
    padded, (uniforms, leadings) = np.empty(_RUN), (scratch.numbers[0], scratch.numbers[1])
    for job in range(share.start, share.stop):
        row, start = job // runs, job % runs * _RUN
        values = own = counts[row, start : start + _RUN]
        if len(own) < _RUN:
            values = padded[: -(-len(own) // _IN_WORD) * _IN_WORD]
            for position in range(len(values)):
                values[position] = own[position] if position < len(own) else math.nan
        first = open_stream(key, row, start)
        _draw_halves(uint64(len(values)), first, uniforms, leadings)
        _attempt_quickly(values, prior, uniforms, leadings, words.view(np.uint16))
        _finish(values, prior, first, words, scratch)
        for position in range(len(own) if len(own) < _RUN else 0):
            own[position] = values[position]


def sparse_gamma(counts: Tensor, prior: float, key: Key) -> None:
    runs = -(-counts.shape[1] // _RUN)
    run(_draw_runs, len(counts) * runs, counts, prior, key, runs)
