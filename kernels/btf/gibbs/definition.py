"""One Gibbs sweep of a Bayesian tensor factorisation, given each predictor's number of classes.

The predictors with more than one class fill a chain's slots. A row's classes z are the digits of
its cell's number, the first slot's lowest.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.btf.rows import definition as regression
from gputensor.kernels.btf.rows.definition import RatePrior, Rows, size_at
from gputensor.kernels.random import draws
from gputensor.kernels.random.count_family.definition import log_evidence, natural, sample_log_mean
from gputensor.kernels.random.rng import Key, Rng
from gputensor.kernels.random.sweeps import run_sweeps
from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.random.tallies.definition import add_up
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.operation import operation

LABEL_MOVES = 8


class Concentrations(NamedTuple):
    classes: float  # γ
    atoms: float  # α₀


class Factorisation(NamedTuple):
    """Every field is [chain, series, ...]."""

    predictors: Array  # [slot]
    classes: Array  # k: [slot]; 1 in an empty slot
    cells: Array  # Z: [row], int32
    shares: Array  # π: [slot, level, class]
    labels: Array  # Z*: [cell], int32: each cell's atom
    log_weights: Array  # ln π*: [atom]
    log_rates: Array  # ln λ*: [atom]
    size_index: Array

    @property
    def latent(self) -> tuple[str, ...]:
        return ("cells",)


@operation(writes=["state"])
def _fused_btf_sweep(
    rows: Rows,
    prior: RatePrior,
    concentrations: Concentrations,
    state: Factorisation,
    key: Key,
    sweeps: int,
) -> None: ...


def sweep_factorisation(
    rows: Rows,
    prior: RatePrior,
    concentrations: Concentrations,
    state: Factorisation,
    rng: Rng,
    sweeps: int = 1,
) -> Factorisation:
    """It may overwrite `state`."""
    return run_sweeps(_fused_btf_sweep, _sweep, (rows, prior, concentrations), state, rng, sweeps)


def _sweep(
    rows: Rows, prior: RatePrior, concentrations: Concentrations, state: Factorisation, rng: Rng
) -> Factorisation:
    state = state._replace(cells=sample_cells(rows, prior, state, rng))
    return sample_parameters(rows, prior, concentrations, state, rng)


def strides_of(classes: Tensor) -> Tensor:
    """The worth of each slot's digit in a cell's number."""
    return classes.cumprod(-1) // classes


def sample_cells(rows: Rows, prior: RatePrior, state: Factorisation, rng: Rng) -> Tensor:
    """One slot after another, P(z = h) ∝ πₕ(d) × the likelihood of the cell with that digit."""
    log_rates = state.log_rates.gather(2, state.labels.long())
    slopes, offsets = natural(log_rates, size_at(prior, state.size_index))
    digits = torch.arange(state.shares.shape[-1], device=slopes.device)
    cells, values = state.cells.long(), regression.row_values(rows)[..., None]
    for slot, stride in enumerate(strides_of(state.classes)[..., None].unbind(2)):
        classes = state.classes[:, :, slot, None]
        cells = cells - cells // stride % classes * stride
        options = cells[..., None] + (digits.minimum(classes - 1) * stride)[:, :, None]
        slope = slopes.gather(2, options.flatten(2)).view_as(options)
        offset = offsets.gather(2, options.flatten(2)).view_as(options)
        levels = regression.predictor_levels(rows, state.predictors[:, :, slot])
        shares = state.shares[:, :, slot].gather(2, levels[..., None].expand_as(options))
        weights = (shares.log() + values * slope - offset).softmax(-1)
        cells = cells + stride * draws.categorical(weights, rng)
    return cells.int()


def sample_parameters(
    rows: Rows, prior: RatePrior, concentrations: Concentrations, state: Factorisation, rng: Rng
) -> Factorisation:
    """All but the cells. The labels of empty cells are integrated out, and drawn last."""
    atoms = state.log_rates.shape[2]
    counts, totals = regression.tally_cells(rows, state.cells, state.labels.shape[2])
    labels = sample_labels(counts, totals, prior, state, rng)
    labels = move_labels(labels, counts, totals, prior, state, rng)
    log_weights = sample_sticks(add_up(labels, counts > 0, atoms), concentrations.atoms, rng)
    tallies = add_up(labels, counts, atoms), add_up(labels, totals, atoms)
    size_index = regression.sample_size(*tallies, prior, state.size_index, rng)
    distribution = prior.shape[:, None], prior.rate[:, None], size_at(prior, size_index)
    log_rates = sample_log_mean(*tallies, *distribution, rng)
    unseen = draws.categoricals(log_weights.exp(), labels.shape[2], rng)
    shares = sample_shares(tally_classes(rows, state), state.classes, concentrations.classes, rng)
    state = state._replace(shares=shares, labels=labels.where(counts > 0, unseen).int())
    return state._replace(log_weights=log_weights, log_rates=log_rates, size_index=size_index)


def sample_labels(
    counts: Tensor, totals: Tensor, prior: RatePrior, state: Factorisation, rng: Rng
) -> Tensor:
    """P(Z* = l) ∝ π*ₗ × the likelihood of the cell's rows at λ*ₗ."""
    slopes, offsets = natural(state.log_rates, size_at(prior, state.size_index))
    terms = torch.stack([state.log_weights, slopes, -offsets], 2)
    logits = torch.stack([torch.ones_like(counts), totals, counts], -1) @ terms
    return draws.categorical(logits.softmax(-1), rng)


def move_labels(
    labels: Tensor, counts: Tensor, totals: Tensor, prior: RatePrior, state: Factorisation, rng: Rng
) -> Tensor:
    """Metropolis steps with the rates integrated out: a random cell is offered a label from π*.

    A cell of many rows would otherwise wait for an unused atom to land on its very rate.
    """
    distribution = prior.shape[:, None], prior.rate[:, None], size_at(prior, state.size_index)
    weights, core = state.log_weights.exp(), state.classes.prod(-1, keepdim=True)
    tallies = torch.stack([counts, totals])
    for _ in range(LABEL_MOVES):
        cell, new = draws.index_below(core, rng), draws.categorical(weights, rng)[..., None]
        old, own = labels.gather(2, cell), tallies.take_along_dim(cell[None], 3)
        others = tallies.scatter(3, cell.expand(2, -1, -1, -1), 0.0)
        beside = torch.cat([(others * (labels == one)).sum(3, True) for one in (old, new)], 3)
        joined, apart = (log_evidence(n, y, *distribution) for n, y in (beside + own, beside))
        gain = (joined - apart).diff()
        labels = labels.scatter(2, cell, new.where(draws.uniform(gain, rng).log() <= gain, old))
    return labels


def sample_sticks(cells: Tensor, concentration: float, rng: Rng) -> Tensor:
    """ln π*, with Vₗ ~ Beta(1 + the cells of atom l, α₀ + those of later ones). The last V is 1."""
    later = cells.sum(-1, keepdim=True) - cells.cumsum(-1)
    taken, left = draws.log_beta(1 + cells, concentration + later, rng)
    pad = torch.nn.functional.pad
    return pad(taken[..., :-1], (0, 1)) + pad(repeatable.cumsum(left[..., :-1], -1), (1, 0))


def tally_classes(rows: Rows, state: Factorisation) -> Tensor:
    """[chain, series, slot, level, class]: numbers of rows."""
    levels, width = state.shares.shape[-2:]
    tallies = []
    for slot, stride in enumerate(strides_of(state.classes)[..., None].unbind(2)):
        digits = state.cells // stride % state.classes[:, :, slot, None]
        positions = regression.predictor_levels(rows, state.predictors[:, :, slot]) * width + digits
        tallies.append(add_up(positions, regression.is_row(rows), levels * width))
    return torch.stack(tallies, 2).view_as(state.shares)


def sample_shares(tallies: Tensor, classes: Tensor, concentration: float, rng: Rng) -> Tensor:
    """π(ω) ~ Dirichlet(γ + the rows of level ω in each class)."""
    exists = torch.arange(tallies.shape[-1], device=tallies.device) < classes[..., None, None]
    return draws.dirichlet((concentration + tallies) * exists, rng)
