import math

import pytest
import torch

from gputensor.models.dglm.mixture import split
from gputensor.models.running.pages import blank_like, zeros_like


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.int64])
@pytest.mark.parametrize("rows", [0, 3, 2000])
@pytest.mark.parametrize("make", [zeros_like, lambda other: blank_like(other).zero_()])
def test_a_blank_has_the_shape_and_type_of_its_model_and_memory_of_its_own(rows, dtype, make):
    other = torch.ones(700, rows, dtype=dtype).T
    blank = make(other)
    assert (blank.shape, blank.dtype, blank.is_contiguous()) == (other.shape, dtype, True)
    assert other.sum() == 700 * rows
    assert not blank.any()


@pytest.mark.parametrize("rows", [1, 200_000])
def test_a_dcmm_splits_small_and_large_panels_alike(rows):
    nan = math.nan
    y = torch.tensor([0, 1, 5, nan], dtype=torch.float64).expand(rows, -1)
    parts = split({"occurrence": None, "count": None}, y)
    for name, expected in ("occurrence", [0, 1, 1, nan]), ("count", [nan, 0, 4, nan]):
        torch.testing.assert_close(parts[name], y.new_tensor(expected).expand_as(y), equal_nan=True)
