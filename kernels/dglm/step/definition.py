"""One predict, update and evolve cycle of a dynamic generalised linear model, batched in torch.

Notation is that of Berry and West (2018), Appendix A. Every tensor has a leading series axis.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.dglm import types
from gputensor.kernels.dglm.conjugate.definition import match_beta, match_gamma
from gputensor.kernels.dglm.types import Inputs, Predictive, Settings, State, Structure
from gputensor.kernels.random.special.definition import polygamma, softplus

# The conjugate solves are tested from this variance on, and get no smaller one.
MIN_VARIANCE = 1e-18
# One observation leaves at least this share of the predictor's variance: less is rounding error,
# and could make the covariance indefinite.
MIN_VARIANCE_KEPT = 1e-12
# A variance within this share of its ceiling is at it. The root of a rounding error would be 10⁻⁸.
MIN_HEADROOM = 1e-12
# A surprise multiplies the level's variance by this, so that a lasting change is learnt quickly.
SURPRISE_INFLATION = 4.0
# A logit effect's ceiling grows by this times its squared size. Effects such as "closed on Sundays"
# are infinite on that scale, and a fixed ceiling would let them grow only by tiny steps.
LOGIT_CEILING_GROWTH = 0.5
# The fewest degrees of freedom at which Student's t has a variance. The automatic prior starts
# here, and a gap lowers them no further.
MIN_DOF = 3.0
MIN_NOISE_VARIANCE = 1e-100
# A learnt random effect variance: its first and largest values, and the discount of its evidence.
FIRST_DISPERSION, MAX_DISPERSION, DISPERSION_DISCOUNT = 0.1, 4.0, 0.99
# In learning it, an error counts as at most five standard deviations.
MAX_SQUARED_ERROR = 25.0
# Of n errors, the next discount is at most n / (n + this): the first ones hold an unlearnt season.
EARLY_FORGETTING = 3.0
# See `_inflate_seasons`. It lasts for these numbers of observations a state: the widening, and all.
WIDENING_TURNS, INFLATING_TURNS = 2.0, 12.0
# The variance that it adds to a season's size in a turn, at first; and the Poisson noise's weight.
SIZE_VARIANCE, NOISE_WEIGHT = 4.0, 3.0


class Prediction(NamedTuple):
    predictive: Predictive
    link: Tensor  # [series, state] RF: covariance of the state with the linear predictor
    state_variance: Tensor  # [series] F′RF, without the random effect


def _regressor_states(structure: Structure, state: State) -> slice:
    first = 1 + structure.has_slope
    return slice(first, first + state.centre.shape[1])


def _pad(values: Tensor, where: slice, states: int, fill: float = 0.0) -> Tensor:
    return torch.nn.functional.pad(values, (where.start, states - where.stop), value=fill)


def _scale_states(state: State, mean_factor: Tensor, spread_factor: Tensor) -> State:
    outer = spread_factor[:, :, None] * spread_factor[:, None, :]
    return state._replace(mean=state.mean * mean_factor, covariance=state.covariance * outer)


def _add_to_level(state: State, weights: Tensor) -> State:
    """level += weights · state, an exact linear map of mean and covariance."""
    mean, covariance = state.mean.clone(), state.covariance.clone()
    row = (state.covariance * weights[:, None, :]).sum(-1)
    mean[:, 0] += (weights * state.mean).sum(-1)
    covariance[:, 0, :] += row
    covariance[:, :, 0] += row
    covariance[:, 0, 0] += (weights * row).sum(-1)
    return state._replace(mean=mean, covariance=covariance)


def _size_allowance(structure: Structure, mean: Tensor) -> Tensor:
    return mean * mean * (LOGIT_CEILING_GROWTH if structure.family == types.BERNOULLI else 0.0)


def _recentre(structure: Structure, settings: Settings, state: State, values: Tensor) -> State:
    """Fold the regressors' change into the level, and fit each coefficient to its range."""
    where, states = _regressor_states(structure, state), state.mean.shape[1]
    fresh = (state.seen == 0)[:, None]
    low = torch.where(fresh, values, torch.minimum(state.low, values))
    high = torch.where(fresh, values, torch.maximum(state.high, values))
    widened = (high - low > state.high - state.low) & (state.pinned == 0)
    variance = state.covariance.diagonal(dim1=1, dim2=2)[:, where]
    span = torch.where(widened, high - low, 1.0)
    effect = state.mean[:, where] * (state.high - state.low)
    ceiling = settings.ceiling[:, where] + _size_allowance(structure, effect)
    ratio = ceiling / (span * span * variance.clamp(min=MIN_NOISE_VARIANCE))
    first_change = widened & (state.high == state.low)
    shrink = torch.where(widened & ~first_change, ratio.clamp(max=1.0), 1.0)
    factor = torch.where(first_change, ratio, shrink).sqrt()
    state = _scale_states(state, _pad(shrink, where, states, 1.0), _pad(factor, where, states, 1.0))
    change = torch.where(fresh, 0.0, values - state.centre)
    state = _add_to_level(state, _pad(change, where, states))
    return state._replace(centre=values, low=low, high=high)


def predict(
    structure: Structure, settings: Settings, state: State, inputs: Inputs, step: int
) -> tuple[State, Prediction]:
    """f = F′a and q = F′RF/ρ, and the conjugate prior with those moments (A.1, steps 3 to 5).

    Factors of covariance V add E[β′Vβ] to q, like a random effect.
    """
    design = inputs.design[step]
    regressors = inputs.regressors[:, step]
    states = state.mean.shape[1]
    if regressors.shape[1]:
        values = torch.where(regressors.isnan(), state.centre, regressors)
        if structure.automatic:
            state = _recentre(structure, settings, state, values)
        else:
            state = state._replace(high=torch.maximum(state.high, values.abs()))
            design = design + _pad(values, _regressor_states(structure, state), states)
    first, unknown = _regressor_states(structure, state).stop, settings.random_effect_variance
    if structure.learns_dispersion:
        unknown = (state.noise_variance - 1).clamp(min=0)
    where = slice(first, first + inputs.factors.shape[2])
    if inputs.factors.shape[2]:
        design = design + _pad(inputs.factors[inputs.factor_sources, step], where, states)
    if len(inputs.factor_covariance):
        loadings = state.mean[:, where]
        squares = state.covariance[:, where, where] + loadings[:, :, None] * loadings[:, None]
        covariance = inputs.factor_covariance[inputs.factor_sources, step]
        unknown = unknown + (squares * covariance).sum((1, 2))
    link = (state.covariance * design[..., None, :]).sum(-1)
    mean = (state.mean * design).sum(-1)
    state_variance = (link * design).sum(-1).clamp(min=MIN_VARIANCE)
    variance = state_variance / settings.random_effect + unknown
    if structure.family == types.NORMAL:
        noise = state.noise_variance
        predictive = Predictive(mean, variance * noise, state.dof, (variance + 1) * noise)
    else:
        match = match_beta if structure.family == types.BERNOULLI else match_gamma
        predictive = Predictive(mean, variance, *match(mean, variance))
    return state, Prediction(predictive, link, state_variance)


def _place_prior(
    structure: Structure, settings: Settings, state: State, predictive: Predictive, y: Tensor
) -> State:
    """Centre the level on the observations of the prior window, `y` being the newest."""
    count, mean = state.seen + 1, state.mean.clone()
    if structure.family == types.NORMAL:
        error = y - predictive.mean
        mean[:, 0] += error / count
        others = (count - 1).clamp(min=1)
        pooled = (count - 2) / others * state.noise_variance + error * error / count
        noise = torch.where(count == 1, (0.01 * y * y).clamp(min=0.01), pooled)
        return state._replace(mean=mean, noise_variance=noise.clamp(min=MIN_NOISE_VARIANCE))
    total, largest = state.window_total + y, torch.maximum(state.window_largest, y)
    rest = (total - largest + 0.5) / (count - 1)
    wild = largest > settings.outlier_limit * (1 + rest)
    mean[:, 0] += torch.where(wild, rest, (total + 0.5) / count).log() - predictive.second
    return state._replace(mean=mean, window_total=total, window_largest=largest)


def _bernoulli_gains(predictive: Predictive, y: Tensor) -> tuple[Tensor, Tensor]:
    # ψ(x + 1) − ψ(x) = 1/x and ψ′(x) − ψ′(x + 1) = 1/x².
    shift = torch.where(y > 0, 1 / predictive.first, -1 / predictive.second) / predictive.variance
    return shift, shift * shift


def _poisson_gains(predictive: Predictive, y: Tensor) -> tuple[Tensor, Tensor]:
    shape = predictive.first
    after = polygamma(shape + y)
    gap_before = predictive.mean - predictive.second
    change = torch.log1p(y / shape) + (after.gap - gap_before)
    change = change - softplus(predictive.second - shape.log())
    kept = (after.trigamma / predictive.variance).clamp(MIN_VARIANCE_KEPT, 1.0)
    return change / predictive.variance, (1 - kept) / predictive.variance


def _learn_dispersion(state: State, predictive: Predictive, y: Tensor, wanted: Tensor) -> State:
    """A scoring step, which moves the squared standardised errors toward a mean of one.

    The estimate may fall a standard error below zero, or noise would bias it upward.
    """
    rate, old = predictive.second.exp(), state.noise_variance - 1
    spread = 1 / rate + 1 / predictive.first  # the squared coefficient of variation
    surplus = ((y / rate - 1).square() / spread).clamp(max=MAX_SQUARED_ERROR) - 1
    count = state.seen + 1
    discount = (count / (count + EARLY_FORGETTING)).clamp(max=DISPERSION_DISCOUNT)
    information = discount * state.dof + spread**-2
    change = surplus / (spread * information)
    new = (old + change.maximum(-spread / 2)).maximum(-(2 / information).sqrt())
    new = new.clamp(max=MAX_DISPERSION)
    # The evidence so far is weighed anew, unless the estimate is still falling as fast as it may.
    ratio = spread / (spread + new.clamp(min=0) - old.clamp(min=0))
    information = information * ratio.square().where(change > -spread / 2, 1.0)
    noise = (1 + new).where(wanted, state.noise_variance)
    return state._replace(noise_variance=noise, dof=information.where(wanted, state.dof))


def _inflate_seasons(
    structure: Structure, before: State, after: State, predictive: Predictive
) -> State:
    """Keep a strong season from passing for dispersion, which would then stop it being learnt.

    While a filter is young, its seasons widen as its dispersion rises, and their size stays
    uncertain. So a real season soon grows to its size, and one that was only noise shrinks.
    """
    states, first = after.mean.shape[1], _regressor_states(structure, after).stop
    old, new = ((one.noise_variance - 1).clamp(min=0) for one in (before, after))
    turns, seasons = before.seen / states, slice(first, states)
    usual = FIRST_DISPERSION + NOISE_WEIGHT * (-predictive.second).exp()
    ratio = (1 + (new - old).clamp(min=0) / (usual + old)).where(turns < WIDENING_TURNS, 1.0)
    widening = _pad(ratio.sqrt()[:, None].expand(-1, states - first), seasons, states, 1.0)
    variance = SIZE_VARIANCE / states * new / (new + FIRST_DISPERSION) / (1 + turns / 2).square()
    shape = _pad(after.mean[:, first:], seasons, states)
    variance = variance.where(turns < INFLATING_TURNS, 0.0)
    added = variance[:, None, None] * shape[:, :, None] * shape[:, None]
    widened = after.covariance * widening[:, :, None] * widening[:, None]
    return after._replace(covariance=widened + added)


def _finite_limit(settings: Settings) -> Tensor:
    """An infinite factor would make gradients NaN."""
    return settings.outlier_limit.clamp(max=1e150)


def _choose(mask: Tensor, chosen: State, other: State) -> State:
    def choose(a: Tensor, b: Tensor) -> Tensor:
        return a if a is b else torch.where(mask.view(-1, *[1] * (a.ndim - 1)), a, b)

    return State(*map(choose, chosen, other))


def update(
    structure: Structure, settings: Settings, state: State, prediction: Prediction, y: Tensor
) -> tuple[State, Tensor, Tensor]:
    """m = a + RF (g − f)/q and C = R − RF F′R (1 − p/q)/q (A.1, steps 6 to 8). NaN is missing.

    Also returns F′CF, and which observations were surprises: past the outlier limit, or the end
    of a run so long that the ceiling had stopped the level from forgetting it.
    """
    predictive, link, state_variance = prediction
    observed = ~y.isnan()
    learning = observed & (state.seen >= structure.window)
    y = y.nan_to_num()
    surprise = torch.zeros_like(observed)
    held = 2 * state.covariance[:, 0, 0] > settings.ceiling[:, 0]
    forgetting = held * settings.growth[:, 0].square()
    after = state
    if structure.family == types.BERNOULLI:
        shift, shrink = _bernoulli_gains(predictive, y)
        alpha, beta = predictive.first, predictive.second
        surprise = torch.where(y > 0, alpha, beta) < forgetting * (alpha + beta)
    elif structure.family == types.POISSON:
        rate = predictive.second.exp()
        usual = 1 + rate + (rate + rate * rate / predictive.first).sqrt()
        limit = _finite_limit(settings) * usual
        surprise = (y > limit) | (rate < forgetting * y)
        shift, shrink = _poisson_gains(predictive, torch.minimum(y, limit))
        if structure.learns_dispersion:
            after = _learn_dispersion(state, predictive, y, ~surprise)
    else:
        shrink = state.noise_variance / predictive.second
        limit = _finite_limit(settings) * predictive.second.sqrt()
        error = (y - predictive.mean).clamp(-limit, limit)
        shift = error * shrink
        # Until the states are identified, trend and season pass for noise: start the estimate anew.
        since = state.seen - structure.identified
        anew = (since >= 0) & (since < MIN_DOF)
        weight = torch.where(anew, since, state.dof)
        noise = (weight * state.noise_variance + error * shift) / (weight + 1)
        dof = torch.where(anew, MIN_DOF, state.dof + 1)
        after = state._replace(noise_variance=noise.clamp(min=MIN_NOISE_VARIANCE), dof=dof)
    outer = link[:, :, None] * link[:, None, :]
    after = after._replace(
        mean=state.mean + link * shift[:, None],
        covariance=state.covariance - outer * shrink[:, None, None],
    )
    if structure.learns_dispersion and structure.automatic:
        after = _inflate_seasons(structure, state, after, predictive)
    after = _choose(learning, after, state)
    if structure.window:
        placed = _place_prior(structure, settings, state, predictive, y)
        after = _choose(observed & ~learning, placed, after)
    left = state_variance * (1 - torch.where(learning, state_variance * shrink, 0.0))
    return after._replace(seen=state.seen + observed), left, surprise & learning


def _headroom(structure: Structure, settings: Settings, state: State, level: Tensor) -> Tensor:
    """[series, state]: by what share each variance may still grow before it meets its ceiling."""
    where, states = _regressor_states(structure, state), state.mean.shape[1]
    variance = torch.cat([level[:, None], state.covariance.diagonal(dim1=1, dim2=2)[:, 1:]], 1)
    span = torch.where(state.high > state.low, state.high - state.low, 1.0)
    span = _pad(span, where, states, 1.0)
    variance = variance * span * span
    # A season has one ceiling on its total variance, which does not depend on its phase.
    index = torch.arange(states, device=level.device)
    pooled = same_block(structure, states) & (index >= where.stop) | (index[:, None] == index)
    load = (variance[:, None, :] * pooled).sum(-1).clamp(min=MIN_NOISE_VARIANCE)
    allowance = _size_allowance(structure, state.mean * span)
    ceiling = settings.ceiling + allowance * (index >= where.start)
    return (ceiling[:, None, :] * pooled).sum(-1) / load - 1


def _root(x: Tensor) -> Tensor:
    """√x, or next to nothing below zero. At zero itself it would have no gradient."""
    return x.clamp(min=1e-300).sqrt()


def same_block(structure: Structure, states: int) -> Tensor:
    index = torch.arange(states, device=structure.blocks.device)
    block = (index[:, None] >= structure.blocks).sum(-1)
    return block[:, None] == block


def evolve(
    structure: Structure,
    settings: Settings,
    state: State,
    observed: Tensor,
    predictor_variance: Tensor,
    surprise: Tensor,
) -> State:
    """a = Gm and R = GCG′ + W, with W from the discounts (A.2.1) and held under the ceilings."""
    states = state.mean.shape[1]
    # A level may be vague only because it trades off against another state, such as a long season.
    level = torch.minimum(state.covariance[:, 0, 0], predictor_variance)
    headroom = _headroom(structure, settings, state, level)
    after = state
    if structure.has_slope:
        within = headroom[:, :1] >= settings.growth[:, :1].square()
        moving = within | (structure.family == types.NORMAL)
        after = _add_to_level(after, _pad(moving.double(), slice(1, 2), states))
        damping = _pad(settings.damping[:, None], slice(1, 2), states, 1.0)
        after = _scale_states(after, damping, damping)
        # Evolution noise makes up what damping takes, or the slope would die out for good.
        after.covariance[:, 1, 1] = state.covariance[:, 1, 1]
    discounting = observed | structure.discount_missing
    room = _root(headroom.masked_fill(headroom <= MIN_HEADROOM, 0.0))
    growth = torch.minimum(settings.growth, room) * discounting[:, None]
    if structure.automatic:
        share = _root(level / state.covariance[:, 0, 0].clamp(min=MIN_NOISE_VARIANCE))
        growth = growth * _pad(share[:, None], slice(0, 1), states, 1.0)
    inflation = growth[:, :, None] * growth[:, None, :] * same_block(structure, states)
    covariance = after.covariance * (1 + inflation)
    level = covariance[:, 0, 0].clone()
    loosened = level.maximum(torch.minimum(level * SURPRISE_INFLATION, settings.ceiling[:, 0]))
    covariance[:, 0, 0] = torch.where(surprise, loosened, level)
    dof = state.dof * torch.where(discounting, settings.volatility_discount, 1.0)
    dof = torch.where(observed, dof, torch.maximum(dof, state.dof.clamp(max=MIN_DOF)))
    after = after._replace(covariance=covariance, dof=dof)
    return _choose(state.seen > structure.window, after, state)
