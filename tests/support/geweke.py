"""The joint-distribution test of Geweke (2004), with chains as the batch axis.

Every chain starts from a forward draw of parameters and data, and then alternates a sweep with new
data. If the sweep is right, the chains end as independent forward draws.
"""

import numpy as np
from agreement import FALSE_ALARM
from scipy import stats


def differing(forward, alternated):
    """The names of the statistics, each [chain], whose two samples are not of one distribution."""
    assert all(np.isfinite(values).all() for values in (*forward.values(), *alternated.values()))
    return [
        name
        for name in forward
        if stats.ks_2samp(forward[name], alternated[name], method="asymp").pvalue < FALSE_ALARM
    ]


def unmoved(first, last):
    """The statistics that have hardly left their start. An idle sweep keeps any distribution."""
    varying = (name for name in first if np.ptp(first[name]) > 0)
    return [name for name in varying if stats.spearmanr(first[name], last[name]).statistic > 0.9]
