"""Filter series by all dynamics at once, and score each filter's forecasts as their steps arrive.

Each is an extended Kalman filter of a level, a damped slope and a decaying transient. Every quarter
of a horizon it issues a forecast, so that each count scores one forecast of each age.
"""

import torch
from torch import Tensor

from gputensor.kernels.auto.filter import layout as at
from gputensor.kernels.auto.filter.layout import LANES, SHIFT, Dynamics, Rules, Steps
from gputensor.kernels.runtime.backend import Backend, is_fused
from gputensor.kernels.runtime.operation import operation


@operation(writes=["after", "shown"])
def _fused_auto_filter(
    rules: Rules, dynamics: Dynamics, steps: Steps, state: Tensor, after: Tensor, shown: Tensor
) -> None: ...


def field(state: Tensor, start: int) -> Tensor:
    """[..., lane], as a view."""
    return state[..., start : start + LANES]


def fields(state: Tensor, start: int, count: int) -> Tensor:
    """[..., count, lane], as a view."""
    return state[..., start : start + count * LANES].unflatten(-1, (count, LANES))


def poisson_variance(rate: Tensor) -> Tensor:
    """Of a Poisson count on the filters' scale, to within a tenth. rate: its mean over SHIFT."""
    return rate / (1 + rate).square() / SHIFT * (1 - 0.2 / (1 + rate))


def _begun(state: Tensor, dynamics: Dynamics, adjusted: Tensor) -> Tensor:
    """The state that a first count meets."""
    fresh = torch.zeros_like(state)
    field(fresh, at.LEVEL)[:] = adjusted
    field(fresh, at.LL)[:] = at.DIFFUSE
    field(fresh, at.SS)[:] = dynamics.first_slope_variance
    field(fresh, at.TT)[:] = dynamics.transient_variance / (1 - dynamics.persistence.square())
    return fresh


def _issue(state: Tensor) -> None:
    pending = fields(state, at.PENDING, 3 * at.QUARTERS)
    pending[:] = torch.cat([fields(state, at.LEVEL, 3), pending[..., :-3, :]], -2)
    issued = state[..., at.ISSUED : at.SEEN]
    issued[:] = torch.cat([state[..., at.SEEN, None] >= at.UNSCORED, issued[..., :-1]], -1)


def _score(
    state: Tensor, rules: Rules, value: Tensor, effect: Tensor, full: Tensor, dispersion: Tensor
) -> None:
    """Add the count to each record whose forecast is due. full: the last variant's effect."""
    usual = state[..., at.TYPICAL, None].expm1()
    softness = at.SOFTNESS / (1 + usual * full).sqrt()
    # Large counts say most about the dispersion, and matter most.
    weight = (1 + usual * full).sqrt() * full
    weight = weight * (1 + dispersion * usual) / (1 + dispersion * usual * full)

    level = (field(state, at.LEVEL) + field(state, at.TRANSIENT)).clamp(0, at.MAX_LEVEL)
    rate = level.expm1() * effect
    derivative, poisson = effect * level.exp() / (1 + rate), poisson_variance(rate)
    pending = fields(state, at.PENDING, 3 * at.QUARTERS)
    levels = torch.cat([level[..., None, :], pending[..., ::3, :] + pending[..., 2::3, :]], -2)
    moved = derivative[..., None, :] * (levels.clamp(min=0) - level[..., None, :])
    errors = value[..., None] - (rate.log1p()[..., None, :] + moved).clamp(min=0)

    counts, weights = state[..., at.COUNTS : at.WEIGHTS], state[..., at.WEIGHTS : at.ISSUED]
    first = state[..., at.SEEN, None] >= at.UNSCORED
    due = torch.cat([first, state[..., at.ISSUED : at.SEEN] > 0], -1)
    losses, squares = fields(state, at.LOSSES, at.RECORDS), fields(state, at.SQUARES, at.RECORDS)
    limit = at.MAX_SQUARE * (squares / (weights[..., None] + 1e-9) + poisson[..., None, :])
    limit = (limit + 16 * softness[..., None] ** 4).where(counts[..., None] > at.UNTESTED, 1e9)
    loss = full.sqrt()[..., None] * errors.square() / (errors.abs() + softness[..., None])
    square = weight[..., None] * errors.square().minimum(limit)
    for total, memory, added, where in (
        (losses, rules.loss_memory, loss, due[..., None]),
        (squares, rules.square_memory, square, due[..., None]),
        (field(state, at.POISSON), rules.square_memory, weight * poisson, first),
        (field(state, at.EXPOSURE), rules.square_memory, weight * rate / (1 + rate), first),
        (counts, rules.loss_memory, 1.0, due),
        (weights, rules.square_memory, weight, due),
    ):
        total[:] = (total * memory + added).where(where, total)


def _update(
    state: Tensor, value: Tensor, adjusted: Tensor, effect: Tensor, dispersion: Tensor
) -> None:
    raw = field(state, at.LEVEL) + field(state, at.TRANSIENT)
    level, seen = raw.clamp(0, at.MAX_LEVEL), state[..., at.SEEN, None]
    rate = level.expm1() * effect
    derivative = effect * level.exp() / (1 + rate)
    error = value - rate.log1p() + derivative * (level - raw)
    noise = (1 + dispersion * rate) / (1 + dispersion * level.expm1()) / effect
    ll, ls, lt, ss, st, tt = fields(state, at.LL, 6).unbind(-2)
    links = torch.stack([ll + lt, ls + st, lt + tt], -2)
    variance = links[..., 0, :] + links[..., 2, :]

    scale, streak, strain = fields(state, at.SCALE, 3).unbind(-2)
    spread = (scale * derivative).square() * (variance + noise) / (variance + 1)
    deviation = (spread + poisson_variance(rate)).sqrt() + 0.35 / (1 + rate) ** 3
    score = error / deviation * (seen >= at.UNTESTED)
    outlier = (score.abs() > at.OUTLIER) & (score * streak >= 0)
    streak[:] = (streak + score.sign()) * outlier
    strain[:] = (strain + score.abs().clamp(max=at.MAX_STRAIN)) * outlier
    jump = (streak.abs() >= at.JUMP_STREAK) & (strain > at.JUMP_STRAIN)
    size = error.abs().minimum(3 * deviation).where(seen >= at.UNTESTED, error.abs())
    scale += (1.25 * size - scale) * (seen > 0) / seen.clamp(1, at.SCALE_MEMORY)

    fields(state, at.GAINS, 3)[:] = links / (variance + 1)[..., None, :]
    opened, excess = (
        3 * (variance + noise) * jump,
        (score.abs() / at.HUBER - 1).clamp(min=0) * ~jump,
    )
    links[..., 0, :] += opened
    gains = links / (variance + opened + noise + excess * (noise + variance / 2))[..., None, :]
    # From a level near zero, the linearised step would pass the count by far.
    move = (error / derivative).minimum(2 * (adjusted - level).clamp(min=0) + 3)
    fields(state, at.LEVEL, 3)[:] += gains * move[..., None, :]
    ll += opened
    for moment, row, column in ((ll, 0, 0), (ls, 0, 1), (lt, 0, 2), (ss, 1, 1), (st, 1, 2)):
        moment -= gains[..., row, :] * links[..., column, :]
    tt -= gains[..., 2, :] * links[..., 2, :]


def _evolve(state: Tensor, dynamics: Dynamics) -> None:
    damping, persistence = dynamics.damping, dynamics.persistence
    for start, count in ((at.LEVEL, 3), (at.PENDING, 3 * at.QUARTERS)):
        moving = fields(state, start, count)
        moving[..., 1::3, :] *= damping
        moving[..., ::3, :] += moving[..., 1::3, :]
        moving[..., 2::3, :] *= persistence
    level, slope, transient = fields(state, at.LEVEL, 3).unbind(-2)
    slope.masked_fill_((level + transient < 0) & (slope < 0), 0)
    ll, ls, lt, ss, st, tt = fields(state, at.LL, 6).unbind(-2)
    ss *= damping.square()
    ls *= damping
    st *= damping * persistence
    ll += 2 * ls + ss + dynamics.level_variance
    ls += ss
    lt[:] = lt * persistence + st
    ss += dynamics.slope_variance
    tt[:] = tt * persistence.square() + dynamics.transient_variance


def _step(state: Tensor, rules: Rules, dynamics: Dynamics, steps: Steps, time: int) -> Tensor:
    state = state.masked_fill(steps.restarts[:, time, None, None], 0)
    if (rules.first_step + time) % rules.quarter == 0:
        _issue(state)
    value, effect = steps.values[..., time, None], steps.effects[..., time, None]
    full, dispersion = effect[:, -1:], SHIFT * steps.dispersion[:, None, None]
    adjusted = (value.expm1() / effect).log1p()
    after = state.where(state[..., at.SEEN, None] > 0, _begun(state, dynamics, adjusted))
    _score(after, rules, value, effect, full, dispersion)
    _update(after, value, adjusted, effect, dispersion)
    seen, typical = after[..., at.SEEN, None], after[..., at.TYPICAL, None]
    seen += 1
    pace = (1 / seen).maximum(full.clamp(max=1) / at.TYPICAL_MEMORY)
    typical += ((value.expm1() / full).log1p() - typical) * pace
    state = state.where(value.isnan(), after)
    evolved = state.clone()
    _evolve(evolved, dynamics)
    return evolved.where(state[..., at.SEEN, None] > 0, state)


def auto_filter(
    rules: Rules,
    dynamics: Dynamics,
    steps: Steps,
    state: Tensor,
    shows: int,
    *,
    backend: Backend = "auto",
) -> tuple[Tensor, Tensor]:
    """The state after the steps, and the first SHOWN numbers of it at each of `shows` positions.

    state: [series, variant, WIDTH], all zero before any count. It is left as it was.
    The second result is [series, position, variant, SHOWN].
    """
    series, variants, _ = state.shape
    if is_fused(backend, state.device) and _fused_auto_filter.runs_on(state.device):
        after = state.new_empty(state.shape)
        shown = state.new_empty(series, shows, variants, at.SHOWN)
        _fused_auto_filter(rules, dynamics, steps, state, after, shown)
        return after, shown

    # The steps that are not shown all go to one more position.
    shown, positions = state.new_empty(series, shows + 1, variants, at.SHOWN), steps.positions
    for time, position in enumerate(positions.where(positions >= 0, shows)[:, None]):
        shown.index_copy_(1, position, state[:, None, :, : at.SHOWN])
        if time < steps.values.shape[2]:
            state = _step(state, rules, dynamics, steps, time)
    return state, shown[:, :shows]
