"""Compare samples with a known distribution. One check in a million raises a false alarm."""

import functools
from contextlib import contextmanager

import numba
import numpy as np
import torch
from scipy import stats

FALSE_ALARM = 1e-6


def assert_uniform(values):
    assert stats.kstest(np.asarray(values).ravel(), "uniform").pvalue > FALSE_ALARM


def assert_counts_follow(counts, cdf):
    """The randomised probability integral transform of true draws is uniform."""
    counts = np.asarray(counts)
    assert (counts == np.floor(counts)).all()
    below, upto = np.asarray(cdf(counts - 1)), np.asarray(cdf(counts))
    assert_uniform(below + np.random.default_rng(0).random(counts.shape) * (upto - below))


@contextmanager
def on_threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@functools.cache
def from_python(function):
    """A kernel's inner function, which has no wrapper of its own, to be called by a test."""
    return numba.njit(lambda *arguments: function(*arguments))
