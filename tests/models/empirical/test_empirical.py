import numpy as np
import torch

import gputensor as gt

NAN = np.nan
Y = np.array([[9, 9, 1, NAN, 2, 3, 4], [NAN, NAN, NAN, 5, NAN, 7, NAN], [NAN] * 7])


def test_each_step_holds_the_last_observations_equally_often(backend):
    paths = gt.Empirical(window=4).fit(Y, backend=backend).forecast(2, samples=400, seed=0).samples
    for series, values in enumerate([[1, 2, 3, 4], [5, 7], [0]]):
        np.testing.assert_array_equal(
            paths[:, series, 1].sort().values, np.repeat(values, 400 // len(values))
        )
    assert abs(np.corrcoef(paths[:, 0].T)[0, 1]) < 0.25


def test_update_equals_refitting():
    model = gt.Empirical(window=4)
    fits = model.fit(Y), model.fit(Y[:, :2]).update(Y[:, 2:])
    assert torch.equal(*(fit.forecast(3, samples=20, seed=0).samples for fit in fits))
