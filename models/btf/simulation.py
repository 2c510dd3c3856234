"""Simulate from the prior."""

import torch
from scipy import special
from torch import Tensor

from gputensor.kernels.btf.gibbs.definition import sample_shares, sample_sticks
from gputensor.kernels.random import draws
from gputensor.kernels.random.count_family.definition import sample_log_mean
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.btf.levels import distinct
from gputensor.models.btf.prediction import Transitions
from gputensor.models.btf.regression import predictors, size_grid
from gputensor.models.btf.sampler import fill_slots
from gputensor.models.btf.selection import source_penalty
from gputensor.models.btf.settings import Settings, fixed_classes, predictor_shape
from gputensor.models.inputs.simulation import Simulation

# These stand in for the settings that a fit takes from its data.
_RATE_PRIOR, _LEVELS = (1.0, 0.1), 4


def _thresholds(settings: Settings, shape: float, rate: float) -> Tensor:
    if not isinstance(settings.levels, str):
        return torch.tensor([settings.levels], dtype=torch.float64)
    count = settings.max_levels or _LEVELS
    cuts = special.gammaincinv(shape, torch.arange(1, count).double().numpy() / count) / rate
    return distinct(torch.tensor(cuts)[None].ceil().clamp(min=1))


def _sample_classes(settings: Settings, samples: int, series: int, levels: int, rng: Rng) -> Tensor:
    """[sample, series, predictor]. Those that would take a core past its bound are left out."""
    sources, lags = predictors(settings, series, rng.device)
    if settings.classes is not None:
        return fixed_classes(settings, torch.full_like(sources, levels)).repeat(samples, 1, 1)
    penalties = settings.lag_penalty * lags.double() + source_penalty(settings, len(lags))
    logits = -penalties[:, None] * torch.arange(levels, device=rng.device)
    classes = 1 + draws.categorical(logits.exp().expand(samples, series, -1, -1), rng)
    return classes.where(classes.double().cumprod(-1) <= settings.max_core, 1)


def simulate(settings: Settings, samples: int, series: int, steps: int, rng: Rng) -> Simulation:
    if isinstance(settings.rate_prior, str):
        raise InputError("rate_prior='midrange' needs data; to simulate, give it as (shape, rate)")
    prior = settings.rate_prior or _RATE_PRIOR
    thresholds = _thresholds(settings, *prior).to(rng.device).repeat(series, 1)
    levels, (shape, rate) = thresholds.shape[1] + 1, thresholds.new_tensor(prior)

    def zeros(*size: int) -> Tensor:
        return thresholds.new_zeros(samples, series, *size)

    all_classes = _sample_classes(settings, samples, series, levels, rng)
    chosen, classes = fill_slots(all_classes)
    grid = size_grid(settings, (shape / rate).expand(series))
    size_index = draws.index_below(zeros().long() + grid.shape[1], rng)
    size, none = grid.T.gather(0, size_index), zeros(settings.atoms)
    log_weights = sample_sticks(none, settings.atom_concentration, rng)
    tallies = zeros(classes.shape[2], levels, int(classes.max()))
    state = {
        "predictors": chosen,
        "classes": classes,
        "shares": sample_shares(tallies, classes, settings.class_concentration, rng),
        "labels": draws.categoricals(log_weights.exp(), int(classes.prod(-1).max()), rng),
        "log_rates": sample_log_mean(none, none, shape, rate, size[..., None], rng),
        "size_index": size_index,
    }
    equal = thresholds.new_full((series, 1, levels), 1 / levels)
    unknown = torch.full((series, settings.max_lag), levels, dtype=torch.uint8, device=rng.device)
    transitions = Transitions(settings, state, grid, thresholds).with_gaps(equal)
    parameters = {
        "classes": all_classes.view(samples, *predictor_shape(settings, series)).double(),
        "rates": state["log_rates"].exp(),
        "weights": log_weights.exp(),
        "dispersion": 1 / size,
    }
    return Simulation(transitions.paths(unknown, slice(0, series), steps, samples, rng), parameters)
