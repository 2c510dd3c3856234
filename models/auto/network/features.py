"""What the network sees of a forecast. Nothing here reads a count from the origin on."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.auto.scale import TINY, derivative, scaled
from gputensor.kernels.runtime.constants import constant
from gputensor.models.auto.filters.bank import Window
from gputensor.models.auto.filters.outlook import Outlook
from gputensor.models.auto.query import Query, read_steps

# In horizons: no feature looks farther back, but for a seasonal lag.
MEMORY = 8
PULSE_SPANS = 1, 2, 4, 7
PULSE_SUMS = len(PULSE_SPANS) + 1


def _trailing(values: Tensor, weights: Tensor, origins: Tensor, spans: list[int]) -> Tensor:
    """[series, origin, 1, span]: the means of the last steps; NaN where they have no weight."""
    sums = pad(torch.stack([values * weights, weights]).cumsum(2), (1, 0))
    starts = (origins[:, None] - constant(tuple(spans), origins)).clamp(min=0)
    total, weight = sums[..., origins, None] - sums[..., starts]
    return (total / weight).masked_fill(weight < 1e-6, torch.nan)[:, :, None]


def _seasonal_lags(window: Window, query: Query) -> list[Tensor]:
    """The last known count at each target's phase, moved as the level has moved in a turn.

    It is not adjusted by its effects, which were made from other turns, the target's among them.
    """
    values, seen = window.values.nan_to_num(), (~window.values.isnan()).double()
    origins, lags = query.origins, []
    for period in map(round, window.clock.routines or window.clock.periods):
        then, spans = query.last_turn(period), [max(period // 2, 3)]
        now, before = (
            _trailing(values, seen, ends.clamp(min=0), spans)
            for ends in (origins, origins - period)
        )
        lag = read_steps(window.values, then).masked_fill(then < 0, torch.nan)[..., None]
        lags += [lag, lag + (now - before).nan_to_num()]
    return lags


def pulse_sums(window: Window, origins: Tensor) -> Tensor:
    """[sum or number, origin, PULSE_SUMS], to be added over series for `pulse_of`."""
    seen, horizon = (~window.values.isnan()).double(), window.clock.horizon
    moves = _trailing(window.adjusted, seen, origins, [*PULSE_SPANS, horizon + 2]).diff()
    rising = derivative(_trailing(window.values.nan_to_num(), seen, origins, [horizon]))
    both = torch.cat([moves, rising], -1)[:, :, 0]
    return torch.stack([both.nansum(0), (~both.isnan()).sum(0)])


def pulse_of(sums: Tensor) -> Tensor:
    """[origin, span]: how the panel as a whole has moved of late, as relative changes."""
    means = sums[0] / (sums[1] + TINY)
    return means[:, :-1] / (means[:, -1:] + TINY)


def features(
    window: Window, query: Query, ahead: Outlook, excess: Tensor, pulse: Tensor
) -> tuple[Tensor, Tensor]:
    """Each [series, origin, lead, feature]: other guesses at the count, and the circumstances.

    A guess is given by its distance from the filters' forecast, in that forecast's deviations. The
    last ones are the panel's pulse.
    """
    horizon, steps, (origins, leads, _) = window.clock.horizon, window.values.shape[1], query
    seen, factors = (~window.values.isnan()).double(), window.effects[:, -1].exp()
    values, adjusted = window.values.nan_to_num(), window.adjusted
    weights = seen * factors[:, :steps] / (factors[:, :steps] + 0.3)
    centre, rising = ahead.centre[..., None], derivative(ahead.centre)[..., None]
    variance = (ahead.poisson + excess)[..., None] + TINY
    unit = variance.sqrt() + 0.02 * (-centre).exp()

    longest = MEMORY * horizon
    levels = _trailing(adjusted, weights, origins, [1, 3, 7, horizon + 2, 3 * horizon, longest])
    means = _trailing(adjusted.expm1(), weights, origins, [horizon, longest]).clamp(min=0).log1p()
    levels = scaled(torch.cat([levels.clamp(min=0), means], -1), query.at(factors)[..., None])
    forecasts, shares = (
        one.unflatten(-1, (2, -1)) for one in (ahead.filter_scores.forecasts, ahead.weights)
    )
    by_dynamics = (forecasts * shares.sum(-1, keepdim=True)).sum(-2)
    guesses = torch.cat([by_dynamics, levels, *_seasonal_lags(window, query)], -1) - centre
    doubted = (forecasts.diff(dim=-2)[..., 0, :] * shares.sum(-2)).sum(-1, keepdim=True)
    effects = [query.at(one) for one in (*window.parts.values(), window.effects[:, -1])]
    changes = torch.stack(effects, -1) * rising, 2 * pulse[:, None] * rising
    distances = torch.cat([guesses, doubted, *changes], -1) / unit

    paired = weights * pad(weights, (1, 0))[:, :-1]
    jumps = adjusted.diff(prepend=adjusted[:, :1]).abs()
    restless = _trailing(jumps, paired, origins, [6, 2 * horizon, longest]).clamp(min=0)
    time = torch.arange(steps, device=values.device)
    idle = (time - (time * (values > 0)).cummax(1).values)[:, origins - 1].clamp(max=longest)
    discord = (ahead.weights * (ahead.filter_scores.forecasts - centre).square()).sum(-1, True)
    circumstances = [
        ahead.filter_scores.traits[..., 1:2],
        leads.clamp(max=horizon - 1).double()[..., None] / horizon,
        (centre + 0.05).log(),
        unit.log(),
        ahead.poisson[..., None] / variance,
        2 * _trailing((values == 0).double(), seen, origins, [4, 2 * horizon, longest]),
        (restless / unit + 0.1).log(),
        idle.double().log1p()[..., None, None],
        (discord.sqrt() / unit + 0.05).log(),
        ahead.response.level[..., None, None],
        *(2 * query.at(one)[..., None] for one in window.regressors.unbind(1)),
        2 * window.regressors.mT[:, origins - 1, None],
    ]
    others = torch.cat([one.expand(*ahead.centre.shape, -1) for one in circumstances], -1)
    distances = distances.nan_to_num_()
    return distances.abs().log1p_().copysign_(distances), others.nan_to_num_()
