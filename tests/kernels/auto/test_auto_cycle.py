"""The launch, whose sums are recursions, against the torch definition's matrix products."""

import numpy as np
import pytest
import torch
from agreement import on_threads
from torch.testing import assert_close

from gputensor.kernels.auto.cycle.definition import Panel, auto_cycle
from gputensor.kernels.auto.cycle.layout import Sharing
from gputensor.kernels.auto.cycle.residuals import Counts
from gputensor.kernels.auto.cycle.turns import Turns
from gputensor.models.auto.clock import Clock
from gputensor.models.auto.seasons.cycles import cycles_of

SERIES = 37
CLOCKS = {
    "days": (Clock((7, 365.25), 15_000), 800),
    "weeks": (Clock((52.18,), None), 130),
    "months": (Clock((12,), None), 15),
    "hours": (Clock((24, 168), None), 400),
}


def counts_of(clock, steps):
    """From sparse to huge, with gaps, a late start, a series of zeros and one with one count."""
    random, time = np.random.default_rng(0), np.arange(steps)
    season = sum(np.sin(2 * np.pi * time / period) for period in clock.periods)
    sizes = np.logspace(-2, 9, SERIES)[:, None]
    y = random.poisson(sizes * np.exp(random.uniform(0, 1, (SERIES, 1)) * season)).astype(float)
    y[random.random(y.shape) < 0.1] = np.nan
    y[20, : steps // 2], y[21], y[22, :-1], y[22, -1] = np.nan, 0, np.nan, 4
    return Counts.of(torch.tensor(y))


@pytest.mark.parametrize("levels", [0, 2])
@pytest.mark.parametrize("name", CLOCKS)
def test_the_launch_equals_the_definition_whichever_series_share_its_lanes(name, levels):
    (clock, steps), generator = CLOCKS[name], torch.Generator().manual_seed(0)
    counts = counts_of(clock, steps)
    before = (torch.randn(SERIES, steps, generator=generator).double() / 10).exp()
    memberships = torch.randint(3, (SERIES, levels), generator=generator)
    largest = 0
    for cycle in cycles_of(clock, steps):
        turns = Turns.of(cycle, torch.arange(steps), steps, clock.first_day, clock.horizon)
        shared = torch.randn(3, steps + cycle.phases, generator=generator).double() / 5
        panel = Panel(Sharing(shared, memberships), {}, "key")
        expected = auto_cycle(counts, before, turns, panel, backend="torch")
        with on_threads(2):
            found = auto_cycle(counts, before, turns, panel, backend="fused")
        largest = max(largest, expected.log().abs().max())
        assert_close(found, expected, rtol=1e-6, atol=1e-6)

        rows = torch.tensor([30, 2, 21])
        some = Counts(
            counts.y[rows], counts.seen[rows], counts.trust[rows], counts.dispersion[rows]
        )
        own = panel._replace(sharing=Sharing(shared, memberships[rows]))
        assert torch.equal(auto_cycle(some, before[rows], turns, own, backend="fused"), found[rows])
    assert largest > 0.1
