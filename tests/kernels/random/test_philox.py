from itertools import combinations

import numba
import numpy as np
import pytest
import torch
from agreement import assert_uniform, from_python, on_threads
from scipy import stats

from gputensor.kernels.random import draws
from gputensor.kernels.random.coarse import whole_draw
from gputensor.kernels.random.philox import (
    open_stream,
    open_streams,
    philox,
    stream_in,
    uniform,
    uniform_triple,
    uniform_where,
    with_stream,
)
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.cpu_launcher import LANES, lane_scratch
from gputensor.kernels.runtime.lanes.access import as_row, items_of, read, write

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # the known-answer vectors of Random123
        ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((0xFFFFFFFF,) * 4, (0xFFFFFFFF,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            (0xA4093822, 0x299F31D0),
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_known_answers(counter, key, expected):
    assert from_python(philox)(counter, key) == expected


def test_every_part_of_the_key_gives_its_own_stream():
    like = torch.empty(100, 100, dtype=torch.float64)
    rng = Rng(1, CPU)
    others = [Rng(2, CPU), Rng(1 + 2**32, CPU), Rng(1, CPU, first_row=100)]
    values = torch.stack([draws.uniform(like, one).flatten() for one in [rng, rng, *others]])
    assert len(values.unique()) == values.numel()
    assert np.abs(np.corrcoef(values.numpy()) - np.eye(5)).max() < 0.05
    assert_uniform(values)


def test_draws_do_not_depend_on_chunks_or_threads():
    shape = torch.full((9, 50), 0.7, dtype=torch.float64)
    with on_threads(2):
        whole = draws.log_gamma(shape, Rng(3, CPU))
    assert torch.equal(whole[4:], draws.log_gamma(shape[4:], Rng(3, CPU, first_row=4)))
    with on_threads(1):
        assert torch.equal(whole, draws.log_gamma(shape, Rng(3, CPU)))


def test_each_lane_follows_its_own_stream_whether_it_draws_together_alone_or_not_at_all():
    @numba.njit
    def draw(scratch, key, manners, found, expected):
        positions = items_of(0, LANES, as_row(scratch))
        streams = open_streams(key, positions + 3, 2 * positions)
        for step in range(len(manners)):
            u, streams = uniform_where(read(manners, (step, positions)) == 1, streams)
            write(found, (step, positions), u)
            for position in range(LANES):
                if manners[step, position] == 2:
                    found[step, position], stream = uniform(stream_in(streams, position))
                    streams = with_stream(streams, position, stream)
        for position in range(LANES):
            stream = open_stream(key, position + 3, 2 * position)
            for step in range(len(manners)):
                if manners[step, position]:
                    expected[step, position], stream = uniform(stream)

    manners = np.random.default_rng(0).integers(3, size=(40, LANES))
    found, expected = np.zeros((2, *manners.shape))
    draw(lane_scratch(1, [1], CPU)[0], (7, 2**32 - 9, 5), manners, found, expected)
    np.testing.assert_array_equal(found > 0, manners > 0)
    np.testing.assert_array_equal(found, expected)


@numba.njit
def whole_draws_and_triples(count):
    stream = open_stream((3, 0, 0), 0, 0)
    wholes = np.array([whole_draw(stream, index) for index in range(8 * count)])
    triples = np.empty((count, 3))
    for block in range(count):
        triples[block] = uniform_triple(stream, block)
    return wholes, triples


@pytest.mark.parametrize("shift", [0, 13, 29, 35])
def test_the_draws_that_share_a_block_are_uniform_and_independent_down_to_their_last_bits(shift):
    for together in whole_draws_and_triples(20_000):
        digits = (together.reshape(20_000, -1) * 2**shift % 1 * 8).astype(int)
        for one, other in combinations(digits.T, 2):
            assert stats.chisquare(np.bincount(8 * one + other, minlength=64)).pvalue > 1e-6
