"""Take a dynamic model's fit apart. Its parts are the filtered components, on the counts' scale."""

from collections.abc import Mapping

import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.dglm.fit import DGLMFit
from gputensor.models.dglm.part import Moments
from gputensor.models.inputs.regressors import appended, carry_forward
from gputensor.models.predictions.parts import Effect, Parts, Question, contrast_of

_SEASON = "season_"
Predictors = dict[str, Tensor]


def _mean(predictors: Mapping[str, Tensor]) -> Tensor:
    """Of a count, from the linear predictor of each of the model's parts."""
    rate = predictors["count"].exp() if "count" in predictors else 0
    if "occurrence" not in predictors:
        return rate  # type: ignore[return-value]
    return predictors["occurrence"].sigmoid() * (1 + rate)


def _plus(predictors: Predictors, added: Mapping[str, Tensor]) -> Predictors:
    return {part: value + added.get(part, 0) for part, value in predictors.items()}


def _coefficient(base: Predictors, last: Mapping[str, Moments], change: float) -> Effect:
    """At the last level. Its deviation is that which the coefficient's own makes."""

    def log_mean(deviations: int) -> Tensor:
        values = {part: mean + deviations * var.sqrt() for part, (mean, var) in last.items()}
        return _mean(_plus(base, {part: change * value for part, value in values.items()})).log()

    middle, higher = log_mean(0), log_mean(1)
    return Effect(middle - _mean(base).log(), (higher - middle).square())


def parts_of_dglm(fit: DGLMFit, question: Question, names: tuple[str, ...]) -> Parts:
    """names: those of the model's parts."""
    rows, steps, horizon = question.rows, question.past.steps, question.future.steps
    if horizon:
        fit = fit.update(question.future)
    past, future = question.past.take(rows), question.future.take(rows)
    try:
        every = {part: fit.components(part=part) for part in names}
    except InputError:
        raise InputError(
            "this fit kept no components; explain its table, or fit with keep_components=True "
            "(--set keep_components=true)"
        ) from None

    def term(name: str) -> dict[str, Moments]:
        return {
            part: Moments(*(one[rows, -steps - horizon :].double() for one in terms[name]))
            for part, terms in every.items()
            if name in terms
        }

    def times(name: str, values: Tensor | float) -> Predictors:
        return {part: one.mean * values for part, one in term(name).items()}

    contrasts = {name: contrast_of(column) for name, column in past.regressors.items()}
    predictors = times("level", 1)
    for name, contrast in contrasts.items():
        predictors = _plus(predictors, times(name, contrast.reference))
    base, level = {part: one[:, steps - 1] for part, one in predictors.items()}, _mean(predictors)
    others = [name for terms in every.values() for name in terms if name not in contrasts]
    periods = {name: name.removeprefix(_SEASON) for name in others if name.startswith(_SEASON)}
    moves = {name: times(name, 1) for name in periods}
    coefficients = {}
    for name, contrast in contrasts.items():
        values = appended(past.regressors[name], future.regressors[name])
        moves[name] = times(name, carry_forward(values) - contrast.reference)
        last = {part: Moments(*(x[:, steps - 1] for x in one)) for part, one in term(name).items()}
        coefficients[name] = _coefficient(base, last, contrast.change)
    factors = {}
    for name, move in moves.items():
        before, predictors = _mean(predictors), _plus(predictors, move)
        factors[name] = (_mean(predictors) / before).nan_to_num(1.0)

    held = torch.cat([level[:, :steps], level[:, steps - 1, None].expand(-1, horizon)], 1)
    return Parts(
        y=past.y,
        level=held,
        trend=(level / held).nan_to_num(1.0),
        seasons={float(period): factors[name] for name, period in periods.items()},
        regressors={name: factors[name] for name in contrasts},
        contrasts=contrasts,
        coefficients=coefficients,
        totals=torch.zeros_like(rows, dtype=torch.bool),
    )
