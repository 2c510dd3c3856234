"""Filter series by all dynamics at once, and score each filter's forecasts as their steps arrive.

Each is an extended Kalman filter of a level, a damped slope and a decaying transient. Every quarter
of a horizon it issues a forecast, so that each count scores one forecast of each age.
"""

import torch
from torch import Tensor

from gputensor.kernels.auto.filter import state as limits
from gputensor.kernels.auto.filter.state import SNAPSHOT_PARTS, Dynamics, Rules, State, Steps
from gputensor.kernels.auto.scale import SHIFT, poisson_variance
from gputensor.kernels.runtime.backend import Backend, is_fused
from gputensor.kernels.runtime.operation import operation
from gputensor.kernels.runtime.tuples import map_tensors


@operation(writes=["state", "snapshots"])
def _fused_auto_filter(
    rules: Rules, dynamics: Dynamics, steps: Steps, state: State, snapshots: State
) -> None: ...


def _chosen(condition: Tensor, state: State, other: State) -> State:
    return State(*(one.where(condition, two) for one, two in zip(state, other, strict=True)))


def _issue(state: State) -> None:
    for field in (state.level, state.slope, state.transient, state.due):
        field[:, 1:] = field[:, :-1].clone()


def _begin(state: State, dynamics: Dynamics, adjusted: Tensor) -> None:
    """Give the series that have had no count their prior."""
    first = state.seen == 0
    state.level[:, :1] += adjusted * first
    state.covariance[:, 0:1] += limits.DIFFUSE * first
    state.covariance[:, 3:4] += dynamics.first_slope_variance * first
    state.covariance[:, 5:6] += dynamics.transient_variance / (1 - dynamics.persistence**2) * first


def _score(
    state: State, rules: Rules, value: Tensor, factor: Tensor, full: Tensor, dispersion: Tensor
) -> None:
    """Add the count to each record whose forecast is due. full: the factor of all seasons."""
    usual = state.typical.expm1()
    root = (1 + usual * full).sqrt()
    softness = limits.SOFTNESS / root
    # Large counts say most about the dispersion, and matter most.
    weight = root * full * (1 + dispersion * usual) / (1 + dispersion * usual * full)

    levels = (state.level + state.transient).clamp(min=0)
    level = levels[:, :1].clamp(max=limits.MAX_LEVEL)
    rate = level.expm1() * factor
    derivative, poisson = factor * level.exp() / (1 + rate), poisson_variance(rate)
    errors = value - (rate.log1p() + derivative * (levels - level)).clamp(min=0)
    limit = limits.MAX_SQUARE * (state.squares + poisson) + 16 * softness**4
    squares = errors.square().minimum(limit.where(state.counts > limits.UNTESTED, 1e9))

    losses = full.sqrt() * errors.square() / (errors.abs() + softness)
    state.losses.lerp_(state.losses * rules.loss_memory + losses, state.due)
    state.counts.lerp_(state.counts * rules.loss_memory + 1, state.due)
    state.weights.lerp_(state.weights * rules.square_memory + weight, state.due)
    pace = (weight / state.weights).where(state.due > 0, 0)
    state.squares.lerp_(squares, pace)
    state.poisson.lerp_(poisson, pace[:, :1])
    state.exposure.lerp_(rate / (1 + rate), pace[:, :1])


def _update(
    state: State, value: Tensor, adjusted: Tensor, factor: Tensor, dispersion: Tensor
) -> None:
    raw, tested = state.level[:, :1] + state.transient[:, :1], state.seen >= limits.UNTESTED
    level = raw.clamp(0, limits.MAX_LEVEL)
    rate = level.expm1() * factor
    derivative = factor * level.exp() / (1 + rate)
    error = value - rate.log1p() + derivative * (level - raw)
    noise = (1 + dispersion * rate) / (1 + dispersion * level.expm1()) / factor
    ll, ls, lt, _, st, tt = state.covariance.split(1, 1)
    links = torch.cat([ll + lt, ls + st, lt + tt], 1)
    variance = links[:, :1] + links[:, 2:]
    state.gains[:] = links / (variance + 1)

    spread = (state.scale * derivative).square() * (variance + noise) / (variance + 1)
    deviation = (spread + poisson_variance(rate)).sqrt() + 0.35 / (1 + rate) ** 3
    score = error / deviation * tested
    size = error.abs().minimum(3 * deviation).where(tested, error.abs())
    state.scale.lerp_(1.25 * size, (state.seen > 0) / state.seen.clamp(1, limits.SCALE_MEMORY))

    excess = (score.abs() / limits.HUBER - 1).clamp(min=0)
    gains = links / (variance + noise + excess * (noise + variance / 2))
    # From a level near zero, the linearised step would pass the count by far.
    moves = gains * (error / derivative).minimum(2 * (adjusted - level).clamp(min=0) + 3)
    for part, field in enumerate((state.level, state.slope, state.transient)):
        field[:, 0] += moves[:, part]
    state.covariance.sub_(torch.cat([gains[:, row, None] * links[:, row:] for row in range(3)], 1))


def _evolve(state: State, dynamics: Dynamics) -> None:
    damping, persistence = dynamics.damping, dynamics.persistence
    state.level.add_(state.slope.mul_(damping))
    state.transient.mul_(persistence)
    state.slope[:, :1].masked_fill_(
        ((state.level + state.transient < 0) & (state.slope < 0))[:, :1], 0
    )
    ll, ls, lt, ss, st, tt = state.covariance.unbind(1)
    ss *= damping.square()
    ls *= damping
    st *= damping * persistence
    ll += 2 * ls + ss + dynamics.level_variance
    ls += ss
    lt[:] = lt * persistence + st
    ss += dynamics.slope_variance
    tt[:] = tt * persistence.square() + dynamics.transient_variance


def _step(state: State, rules: Rules, dynamics: Dynamics, steps: Steps, time: int) -> State:
    state = map_tensors(lambda one: one.masked_fill(steps.restarts[:, time, None, None], 0), state)
    if (rules.first_step + time) % rules.quarter == 0:
        _issue(state)
    value, dispersion = steps.values[:, time, None, None], SHIFT * steps.dispersion[:, None, None]
    plain, full = steps.factors[:, :, time, None].split(1, 1)
    factor = full.where(dynamics.all_seasons > 0, plain)
    adjusted, after = (value.expm1() / factor).log1p(), map_tensors(torch.clone, state)
    _begin(after, dynamics, adjusted)
    _score(after, rules, value, factor, full, dispersion)
    _update(after, value, adjusted, factor, dispersion)
    after.seen.add_(1)
    after.due[:, :1] = after.seen >= limits.UNSCORED
    pace = (1 / after.seen).maximum(full.clamp(max=1) / limits.TYPICAL_MEMORY)
    after.typical.lerp_((value.expm1() / full).log1p(), pace)
    state = _chosen(value.isnan(), state, after)
    _evolve(state, dynamics)
    state.covariance.mul_(state.seen > 0)
    return state


def auto_filter(
    rules: Rules,
    dynamics: Dynamics,
    steps: Steps,
    state: State,
    count: int,
    *,
    backend: Backend = "auto",
) -> tuple[State, State]:
    """The state after the steps, and so many snapshots, each [series, snapshot, part, filter].

    The given state is left as it was.
    """
    series, _, filters = state.seen.shape
    snapshots = State(
        *(state.seen.new_empty(series, count, one, filters) for one in SNAPSHOT_PARTS)
    )
    if is_fused(backend, state.seen.device) and _fused_auto_filter.runs_on(state.seen.device):
        state = map_tensors(torch.clone, state)
        _fused_auto_filter(rules, dynamics, steps, state, snapshots)
        return state, snapshots

    for time, position in enumerate(steps.positions.tolist()):
        if position >= 0:
            for snapshot, field in zip(snapshots, state, strict=True):
                snapshot[:, position] = field[:, : snapshot.shape[2]]
        if time < steps.values.shape[1]:
            state = _step(state, rules, dynamics, steps, time)
    return state, snapshots
