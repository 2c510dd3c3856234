"""A batch cuts and joins all its fields alike."""

import numpy as np
import pytest
import torch

import gputensor as gt
from gputensor.models.inputs.batch import HOLIDAYS, Batch, EventLabel, Events
from gputensor.models.inputs.run_options import RunOptions

Y = np.arange(12.0).reshape(3, 4)
EVENTS = Events([EventLabel(HOLIDAYS, "Easter", 0)], {HOLIDAYS: np.array([[0, 0, 1, 0]])})
BATCH = Batch(Y, {"own": -Y, "common": 10 * Y[:1]}, EVENTS, {"store": np.array([7, 7, 9])})


def test_some_series_keep_what_all_share():
    part = BATCH.take(np.array([2, 0]))
    assert part.y[:, 1].tolist() == [9, 1]
    assert part.regressors["own"][:, 1].tolist() == [-9, -1]
    assert part.regressors["common"].tolist() == [[0, 10, 20, 30]]
    assert part.events.layers[HOLIDAYS].tolist() == [[0, 0, 1, 0]]
    assert part.groups["store"].tolist() == [9, 7]


def test_two_stretches_join_into_the_whole():
    early, late = BATCH.during(slice(1)), BATCH.during(slice(1, None))
    assert late.events.layers[HOLIDAYS].tolist() == [[0, 1, 0]]
    joined = early.map(lambda *parts: np.hstack(parts), late)
    np.testing.assert_equal(vars(joined), vars(BATCH))


def test_checking_makes_tensors_and_names_a_bad_regressor():
    options = RunOptions.resolve(Y, None, None, "auto", 0)
    checked = BATCH.checked(options, "count")
    assert torch.equal(checked.regressors["own"], torch.tensor(-Y))
    assert checked.events.labels == EVENTS.labels
    with pytest.raises(gt.InputError, match="'short'"):
        Batch.given(Y, regressors={"short": Y[:, :3]}).checked(options, "count")
