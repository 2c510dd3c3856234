"""Take a fit of amounts apart. Each factor is the product of its two parts' own."""

import torch

from gputensor.models.auto.amounts.two_parts import TwoParts
from gputensor.models.auto.panel.explanation import parts_of_panel, product_of, smooth_level
from gputensor.models.predictions.parts import Effect, Parts, Question

# To find its level, a series is taken for counts of this mean.
_AS_COUNT = 3.0


def _added(one: Effect, other: Effect) -> Effect:
    return Effect(one.mean + other.mean, one.variance + other.variance)


def parts_of_amounts(fit: TwoParts, question: Question) -> Parts:
    first = parts_of_panel(fit.occurrence, question)
    second = parts_of_panel(fit.sizes, question)
    y = (second.y / fit.units).where(first.y > 0, first.y)
    seasons = {key: one * first.seasons[key] for key, one in second.seasons.items()}
    regressors = {key: one * first.regressors[key] for key, one in second.regressors.items()}
    events = second.events
    if events and first.events:
        factors, effects = first.events.factors, first.events.effects
        events = events._replace(
            factors=factors * events.factors, effects=_added(effects, events.effects)
        )
    unit = y.nanmean(1, keepdim=True).nan_to_num() / _AS_COUNT + 1e-300
    level = smooth_level(y / unit, product_of([*seasons.values(), *regressors.values()], events, y))
    coefficients = {
        key: _added(one, first.coefficients[key]) for key, one in second.coefficients.items()
    }
    return Parts(
        y=y,
        level=torch.cat([level, level[:, -1:].expand(-1, question.future.steps)], 1) * unit,
        trend=first.trend * second.trend,
        seasons=seasons,
        regressors=regressors,
        contrasts=second.contrasts,
        coefficients=coefficients,
        totals=fit.totals[question.rows],
        events=events,
    )
