"""The draw of the cells' atoms, beside its exact distribution."""

import numpy as np
import pytest
from agreement import assert_counts_follow, from_python
from scipy import special, stats

from gputensor.kernels.btf.gibbs.scalar_labels import ROWS_BY_CELL, LabelScratch, sample_labels

CELLS = 6000
RATES = np.array([3.0, 9.0, 4.0, 30.0, 33.0, 0.01, 2000.0, 12.0])
LOG_WEIGHTS = special.log_softmax([0.0, -9.5, -1.0, -12.0, -13.0, -4.0, -30.0, -2.0])


# The heavy atoms win, share the cell with a light one, lose it, and underflow.
@pytest.mark.parametrize("counts", [[3, 5], [0, 0, 0], [9] * 20, [31] * 4, [1000, 900] * 50])
@pytest.mark.parametrize("size", [np.inf, 20.0])
def test_a_cell_takes_an_atom_in_proportion_to_its_weight_and_likelihood(counts, size):
    distribution = (
        stats.poisson(RATES) if size == np.inf else stats.nbinom(size, size / (size + RATES))
    )
    logs = distribution.logpmf(np.array(counts)[:, None]).sum(0)
    slopes = np.log(RATES / (1 + RATES / size) / (1 if size == np.inf else size))
    offsets = RATES if size == np.inf else size * np.log1p(RATES / size)
    atoms, labels = len(RATES), np.zeros(CELLS, np.int32)
    scratch = LabelScratch(
        np.tile([float(len(counts)), sum(counts)], (CELLS, 1)),
        np.empty((atoms, 3)),
        np.empty(atoms),
        np.empty((4, atoms)),
        np.empty((ROWS_BY_CELL, CELLS + 1)),
        np.empty(atoms),
    )
    by_atom = np.stack([slopes, offsets])
    from_python(sample_labels)(labels, LOG_WEIGHTS, by_atom, size, scratch, (1, 0, 0), 0)
    cdf = np.append(0, special.softmax(LOG_WEIGHTS + logs).cumsum())
    assert_counts_follow(labels, lambda index: cdf[index.astype(int) + 1])
    assert scratch.atom_tallies[:, 2].tolist() == np.bincount(labels, minlength=atoms).tolist()
