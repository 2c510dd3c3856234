"""Take the default method's fit apart. The effects are those that its forecasts use."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputensor.kernels.auto.cycle.smoothing import window_sums
from gputensor.kernels.auto.scale import TINY, compress, weighted_mean
from gputensor.models.auto.events.keys import index_among
from gputensor.models.auto.panel.forecaster import PanelForecaster
from gputensor.models.auto.panel.prediction import cycle_effects
from gputensor.models.auto.screening.totals import increments
from gputensor.models.auto.seasons.regression import Regression
from gputensor.models.execution.memory import require_memory
from gputensor.models.predictions.parts import (
    Contrast,
    Effect,
    EventParts,
    Parts,
    Question,
    contrast_of,
)

# The half-widths among which each series' level finds its smoothness.
_WIDTHS = (2, 4, 8, 16, 32, 64, 128, 512)
_CAUTION = 3.0
_COPIES = 24


def _triangular_sums(values: Tensor, width: int) -> Tensor:
    """Each step has the weight `width`, and its neighbours one less for each step away."""
    return window_sums(window_sums(pad(values, (width - 1, width - 1)), width), width).clamp(min=0)


def smooth_level(y: Tensor, factors: Tensor) -> Tensor:
    """A weighted mean around each step, as smooth as predicts each count best from the others."""
    seen = ~y.isnan()
    both = torch.stack([y.nan_to_num(), factors * seen])
    usual = both[0].sum(1, keepdim=True) / (both[1].sum(1, keepdim=True) + TINY)
    levels, losses = [], []
    for width in _WIDTHS:
        sums = _triangular_sums(both, width)
        level, others = (
            (total + 0.01 * usual) / (weight + 0.01)
            for total, weight in (sums, (sums - width * both).clamp(min=0))
        )
        errors = compress(both[0]) - compress(others * factors)
        levels.append(level)
        # A narrow one must win by more than chance.
        chance = _CAUTION / (width * (seen.sum(1, keepdim=True) + 1)).sqrt()
        losses.append(weighted_mean(errors.square(), both[1]) * (1 + chance))
    best = torch.stack(losses).argmin(0, keepdim=True)
    return torch.stack(levels).gather(0, best.expand(1, *y.shape))[0]


def product_of(factors: list[Tensor], events: EventParts | None, like: Tensor) -> Tensor:
    """Over the steps of `like`."""
    product = torch.ones_like(like)
    for factor in [*factors, events.factors] if events else factors:
        product *= factor[:, : like.shape[1]]
    return product


def _regressor_parts(
    regression: Regression, contrasts: dict[str, Contrast], values: Tensor
) -> tuple[dict[str, Tensor], dict[str, Effect]]:
    """Each one's factors, and its contrast's effect. values: [series or 1, regressor, time]."""
    factors, effects = {}, {}
    for position, (name, (reference, change, is_flag)) in enumerate(contrasts.items()):
        own, start = Regression(*(one[:, position, None] for one in regression)), reference[:, None]
        logs = own.effects(values[:, position, None]) - own.effects(start)
        factors[name] = logs.exp()
        start = start if is_flag else start - change / 2
        apart = (own.terms(start + change) - own.terms(start))[:, 0, :, 0]
        mean = (apart * own.coefficients[:, 0]).sum(1)
        effects[name] = Effect(mean, (apart.square() * own.variances[:, 0]).sum(1))
    return factors, effects


def parts_of_panel(fit: PanelForecaster, question: Question) -> Parts:
    rows, horizon, refit = question.rows, question.future.steps, fit.refit
    steps, found = fit.history.y.shape[1], refit.estimates.take(rows)
    size = 8 * len(rows) * (steps + horizon) * (_COPIES + 3 * len(fit.regressors))
    require_memory("this explanation", {"its parts: name some series": size}, rows.device)
    past = fit.history.take(rows)
    history = past.looking_to(question.future.take(rows))
    times = torch.arange(history.first_step, history.steps + horizon, device=rows.device)
    belief, trend = fit.drift(rows, horizon)

    y = increments(past.y, found.totals)
    logs: dict[float, Tensor] = {}
    by_cycle = cycle_effects(refit, found, fit.clock, times)
    for cycle in refit.cycles:
        period = fit.clock.year if cycle.period == 365 and fit.clock.year else cycle.period
        effects = by_cycle[cycle] * (belief if cycle.optional else 1)
        logs[period] = logs.get(period, 0) + effects
    seasons = {}
    for period, effects in logs.items():
        turns = max(steps // max(period, 1), 1)
        whole = effects[:, max(steps - round(turns * period), 0) : steps].exp()
        seasons[period] = effects.exp() / whole.mean(1, keepdim=True)

    events = None
    if layers := history.layers:
        summed, _ = found.events.on(refit.keys, layers, times - refit.step)
        each = Effect(found.events.means.double(), found.events.variances.double())
        index_of = partial(index_among, refit.keys.tolist())
        events = EventParts(summed.exp(), each, index_of)
    contrasts = {name: contrast_of(past.batch.regressors[name]) for name in fit.regressors}
    values = history.regressors(len(times))
    regressors, coefficients = _regressor_parts(found.regression, contrasts, values)

    level = smooth_level(y, product_of([*seasons.values(), *regressors.values()], events, y))
    return Parts(
        y=y,
        level=torch.cat([level, level[:, -1:].expand(-1, horizon)], 1),
        trend=pad(trend[:, :horizon], (steps, 0), value=1.0),
        seasons=seasons,
        regressors=regressors,
        contrasts=contrasts,
        coefficients=coefficients,
        totals=found.totals,
        events=events,
    )
