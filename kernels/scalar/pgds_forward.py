"""One factor of the forward pass."""

import math

from gputensor.kernels.constants import LOG_NEGLIGIBLE
from gputensor.kernels.scalar import inlined
from gputensor.kernels.scalar.draws import log_gamma
from gputensor.kernels.scalar.philox import Stream


@inlined
def draw_factor(shape: float, rate: float, stream: Stream) -> float:
    log_value = log_gamma(shape, stream)[0]
    return 0.0 if log_value < LOG_NEGLIGIBLE else math.exp(log_value) / rate
