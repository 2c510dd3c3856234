"""Runs of zeros that chance does not explain: a stop, a closed weekday, the time before a launch.

Such zeros say nothing of what sells when the series is on, so the filters skip them. A zero's
surprise is −ln of the share of zeros before its run.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.random.tallies import repeatable
from gputensor.models.auto.clock import Clock
from gputensor.models.auto.query import Query, read_steps

# Where zeros are commoner than this, none is a surprise.
_DENSE = 0.35
# The summed surprise from which zeros are skipped, and at which a run is as likely as not.
_SUSPECT, _EVEN_ODDS = 4.0, 9.0
# A closed phase needs this much more, since each phase gives chance another try.
_PHASE_HANDICAP = 1.5
# The share of zeros is that of so many steps, or turns of a phase.
_STEPS, _TURNS = 100, 26
# After so many turns, the seasons learn a closure too.
_SETTLED_TURNS = 8
# A launch has at least three sales in one of these numbers of steps, and this much evidence. For a
# series' first sales, two will do, and their size counts for more.
_LAUNCH_STEPS, _LAUNCH_EVIDENCE = (2, 3, 4, 6, 9, 14), 11.0


class ZeroRun(NamedTuple):
    chance: Tensor  # that it is real
    length: Tensor


class ZeroRuns(NamedTuple):
    """Each tensor is [series, time]."""

    skipped: Tensor  # by the filters
    hidden: Tensor  # from the seasons
    outdated: Tensor  # the sales of a phase that has now been closed for long
    restarts: Tensor  # where the filters forget all before
    stop: ZeroRun  # in steps
    closure: ZeroRun  # in turns of the step's phase


def _earlier(values: Tensor, steps: int) -> Tensor:
    return pad(values, (steps, 0))[..., : values.shape[-1]]


def _since(sale: Tensor, values: Tensor) -> Tensor:
    """The sum of values that are not negative, since the last sale."""
    sums = repeatable.cumsum(values, -1)
    return sums - (sums * sale).cummax(-1).values


def _recent(zero: Tensor, sale: Tensor, span: int, ends: Tensor) -> Tensor:
    """[2, ...]: the zeros and the counts in the `span` steps before each of `ends`."""
    sums = pad(torch.stack([zero, zero | sale]).cumsum(-1, dtype=torch.float64), (1, 0))
    ends = ends.expand_as(sums[..., 1:])
    return sums.gather(-1, ends) - sums.gather(-1, (ends - span).clamp(min=0))


def _before_run(zero: Tensor, sale: Tensor, span: int) -> Tensor:
    steps = torch.arange(1, zero.shape[-1] + 1, device=zero.device)
    return _recent(zero, sale, span, (steps * sale).cummax(-1).values)


def _surprise(share: Tensor, zero: Tensor) -> Tensor:
    return -share.log() * (zero & (share < _DENSE))


def _zero_run(evidence: Tensor, length: Tensor) -> ZeroRun:
    return ZeroRun((evidence - _EVEN_ODDS).sigmoid() * (length > 1), length)


def _closures(
    zero: Tensor, sale: Tensor, share: Tensor, amid_sales: Tensor, period: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The evidence and length of each phase's run of zeros, and its share of zeros so far."""
    steps = zero.shape[1]

    def fold(values: Tensor) -> Tensor:
        return pad(values, (0, -steps % period)).unflatten(1, (-1, period)).mT

    def unfold(values: Tensor) -> Tensor:
        return values.mT.flatten(-2)[..., :steps]

    def blended(tally: Tensor) -> Tensor:
        return (unfold(tally[0]) + 2 * share) / (unfold(tally[1]) + 2)

    zeros, sales = fold(zero), fold(sale)
    surprise = _surprise(blended(_before_run(zeros, sales, _TURNS)), zero & amid_sales)
    turns = torch.arange(zeros.shape[-1], device=zero.device)
    return (
        unfold(_since(sales, fold(surprise))) - _PHASE_HANDICAP,
        unfold(_since(sales, zeros.double())),
        blended(_recent(zeros, sales, _TURNS, turns)),
    )


def _launches(y: Tensor, idle: Tensor, share: Tensor, hindsight: range) -> tuple[Tensor, Tensor]:
    """Each launch's first sale, and where the filters restart. idle: the zeros before each step."""
    sale, steps = y > 0, y.shape[1]
    first, restarts = torch.zeros_like(sale), torch.zeros_like(sale)
    # Only the few sales after some zeros can begin one.
    rows, times = (sale & (idle >= 2 * _LAUNCH_STEPS[0])).nonzero(as_tuple=True)
    later = times[:, None] + torch.arange(_LAUNCH_STEPS[-1], device=y.device)
    counts = y[rows[:, None], later.clamp(max=steps - 1)].nan_to_num()
    sizes = (1 + counts.clamp(min=1).log() / 3) * (counts > 0)
    new, idle = sale.byte().argmax(1)[rows] == times, idle[rows, times]
    spans = times.new_tensor(_LAUNCH_STEPS)
    size = repeatable.cumsum(sizes.where(new[:, None], sizes.clamp(max=2)), 1)[:, spans - 1]
    ends, sales = times[:, None] + spans, (counts > 0).cumsum(1)[:, spans - 1]
    found = (ends <= steps) & (sales + new[:, None] >= 3) & (idle[:, None] >= 2 * spans)
    found &= size * (idle[:, None] / spans).log1p() > _LAUNCH_EVIDENCE
    zeros = share[rows, times, None]
    surprise = -idle[:, None] * zeros.log() - (sales - 1) * (-zeros).log1p()
    found &= new[:, None] | (surprise > _LAUNCH_EVIDENCE)
    launches, shortest = (found & (found.cumsum(1) == 1)).nonzero(as_tuple=True)
    rows, times, ends = rows[launches], times[launches], ends[launches, shortest]
    inside = (times >= hindsight.start) & (ends <= hindsight.stop)
    first[rows, times], restarts[rows, times.where(inside, ends - 1)] = True, True
    return first, restarts


def _at_last_turn(marks: Tensor, period: int) -> Tensor:
    """For each step, the mark of its phase's last turn."""
    steps = torch.arange(marks.shape[1], device=marks.device)
    return marks[:, steps + (len(steps) - 1 - steps) // period * period]


def find_zero_runs(y: Tensor, clock: Clock, exempt: Tensor, hindsight: range) -> ZeroRuns:
    """exempt: [series] that have none, as a total's zeros are often made up for later.

    hindsight: the steps that are filtered with all of them known. A launch among them counts from
        its first sale, and any other from the step at which it is clear.
    """
    zero, sale, year = (y == 0) & ~exempt[:, None], y > 0, round(clock.year or 0)
    length, started = _since(sale, zero.double()), sale.cumsum(1) > 0
    zeros, counts = _before_run(zero, sale, max(_STEPS, 2 * clock.routine))
    share = (zeros + 0.5) / (counts + 1)
    closing, turns = torch.zeros_like(y), torch.zeros_like(y)
    if 1 < clock.routine < y.shape[1]:
        amid_sales = (length < clock.routine) & started
        closing, turns, share = _closures(zero, sale, share, amid_sales, clock.routine)
        share = share.where(amid_sales, (zeros + 0.5) / (counts + 1))
    closed = zero & (closing > _SUSPECT)
    shortest = round(min(clock.routines, default=1))
    habit = zero & _earlier(zero, shortest) & (length < shortest)
    habit |= closed & (turns > 1) & (length < clock.routine)
    in_season = torch.ones_like(zero)
    if year:
        in_season = ~(_earlier(zero, year) & (_earlier(zero, year - 1) | _earlier(zero, year + 1)))
    evidence = _since(sale, _surprise(share, zero & ~habit & in_season))

    # A stop that lasts is the new level.
    lasting = 4 * clock.horizon
    stopped, over = zero & (evidence > _SUSPECT), length >= lasting
    skipped = (stopped | closed) & ~over
    usual = (share >= 1 - _DENSE) & (length < clock.routine) | ~in_season & (length < year)
    idle = _earlier(_since(sale, (zero & ~skipped & ~usual).double()), 1)
    first, launched = _launches(y, idle, _earlier(share, 1), hindsight)

    steps = torch.arange(y.shape[1], device=y.device)
    next_sale = steps.where(sale, len(steps)).flip(1).cummin(1).values.flip(1)
    hidden = stopped & ~pad(habit, (0, shortest))[:, shortest:]
    hidden |= zero & pad(first, (0, 1)).gather(1, next_sale)
    if year:
        hidden &= ~(pad(zero, (0, year))[:, year:] | _earlier(zero, year)) | ~started
    settled = _at_last_turn(closed & (turns > _SETTLED_TURNS), clock.routine)
    outdated = sale & settled
    hidden |= closed & ~settled | outdated
    restarts = launched | stopped & (length == lasting)
    stop, closure = _zero_run(evidence, length * ~over), _zero_run(closing, turns)
    return ZeroRuns(skipped, hidden, outdated, restarts, stop, closure)


def chance_of_zero(zero_runs: ZeroRuns, clock: Clock, query: Query) -> Tensor:
    """[series, origin, lead]: that a run of zeros goes on. The longer it is, the likelier."""

    def lasting(zero_run: ZeroRun, at: Tensor, ahead: Tensor, patience: float) -> Tensor:
        chance, length = (read_steps(one, at) * (at >= 0) for one in zero_run)
        return chance * (1 - ahead / (ahead + length) * (-length / patience).exp())

    leads, turns = query.leads, query.leads // clock.routine + 1
    stop = lasting(zero_runs.stop, query.origins[None, :, None] - 1, leads + 1, clock.horizon / 2)
    closure = lasting(zero_runs.closure, query.last_turn(clock.routine), turns, 3)
    chance = 1 - (1 - stop) * (1 - closure)
    return chance.clamp(max=1 - 1e-4) * (chance > 0.01)
