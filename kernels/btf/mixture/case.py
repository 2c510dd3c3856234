"""Two sweeps of a mixture of seven rates."""

from gputensor.kernels.btf.mixture.definition import Histogram, Mixture
from gputensor.kernels.btf.rows.case import distinct_counts
from gputensor.kernels.runtime.cases import CHAINS, KEY, SERIES, Case, Source, zeros


def mixture_sweep(source: Source) -> list[Case]:
    values, ones = distinct_counts(), zeros(SERIES) + 1
    histogram = Histogram(values, source.below(40, *values.shape).double(), ones, ones / 20, 0.5)
    mixture = Mixture(
        source.between(0.5, 80, CHAINS, SERIES, 7).log(),
        source.between(1, 2, CHAINS, SERIES, 7).log_softmax(-1),
    )
    return [(histogram, mixture, KEY, 2)]
