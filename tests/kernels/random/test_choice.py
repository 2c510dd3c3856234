import numpy as np
import pytest
from agreement import assert_counts_follow, from_python
from scipy import special

from gputensor.kernels.random.choice import from_logs
from gputensor.kernels.random.philox import open_stream


@pytest.mark.parametrize("likely", [1, 3, 7])
@pytest.mark.parametrize("shift", [-2000.0, 0.0, 2000.0])
def test_an_index_follows_its_weights_whichever_are_called_likely(likely, shift):
    logs = np.array([1.0, -np.inf, 0.3, -1.0, 1.2, -2.0, -0.5])
    streams = (from_python(open_stream)((0, 0, 0), 0, element) for element in range(6000))
    drawn = np.array(
        [from_python(from_logs)(logs + shift, likely, stream)[0] for stream in streams]
    )
    cdf = np.append(0, special.softmax(logs).cumsum())
    assert_counts_follow(drawn, lambda index: cdf[index.astype(int) + 1])
    assert 1 not in drawn
