"""Stage three: the Gibbs sampler, in the form that the chain runner takes."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from gputensor.kernels.btf.gibbs import definition as gibbs
from gputensor.kernels.btf.gibbs.definition import Factorisation, strides_of, sweep_factorisation
from gputensor.kernels.btf.rows.definition import (
    RatePrior,
    Rows,
    predictor_levels,
    size_at,
    tally_cells,
)
from gputensor.kernels.btf.selection.definition import Partitions
from gputensor.kernels.random.count_family.definition import natural
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.tallies.definition import add_up
from gputensor.models.btf.settings import Settings
from gputensor.models.chains.sampler import RepeatingSampler, Variable
from gputensor.models.storage.schema import Schema

PARTITIONS = Schema(Partitions, "members classes size_index")
# The summary follows the predictions of so many rows of each series.
_PROBES = 4


def fill_slots(classes: Tensor) -> tuple[Tensor, Tensor]:
    """The predictors with several classes, first; and their numbers of classes: [..., slot]."""
    slots = max(int((classes > 1).sum(-1).max()), 1)
    predictors = (classes == 1).byte().argsort(dim=-1, stable=True)[..., :slots]
    return predictors, classes.gather(-1, predictors)


def in_core(classes: Tensor, cells: int) -> Tensor:
    """[..., cell]: false for the padding up to the largest core."""
    return torch.arange(cells, device=classes.device) < classes.prod(-1, keepdim=True)


def _deviations(draws: Mapping[str, Tensor]) -> Tensor:
    means = draws["predicted"].double()
    excess = draws["dispersion"][..., None] * means.square() if "dispersion" in draws else 0
    return (means + excess).mean((0, 1)).sqrt()


class BTFSampler(RepeatingSampler):
    """Each chain goes on from the partitions at which its lag selection ended."""

    state_schema = Schema(
        Factorisation, "predictors classes cells shares labels log_weights log_rates size_index"
    )

    def __init__(
        self,
        settings: Settings,
        rows: Rows,
        prior: RatePrior,
        data: dict[str, Tensor],
        *,
        fused: bool,
    ) -> None:
        self.settings, self.rows, self.prior, self.data = settings, rows, prior, data
        self.chosen = chosen = PARTITIONS.decode(data)
        self.concentrations = gibbs.Concentrations(
            settings.class_concentration, settings.atom_concentration
        )
        self.predictors, self.classes = fill_slots(chosen.classes)
        self.atoms, self.core = settings.atoms, int(self.classes.prod(-1).max())
        self.shares = self.classes.shape[2], chosen.members.shape[3], int(self.classes.max())
        series, count = rows.times.shape
        each, by_atom = {"series": series}, {"series": series, "atom": self.atoms}
        differing = (chosen.classes != chosen.classes[:1]).any(2).any(0)
        self.variables = {
            "rates": Variable(by_atom, kept=False),
            "weights": Variable(by_atom, kept=False),
            "predicted": Variable(
                each | {"probe": _PROBES},
                monitored=True,
                added=True,
                deviations=_deviations,
                own_targets=differing[:, None],
            ),
            # Each chain has partitions of its own, and so its own distribution of these.
            "distinct_rates": Variable(each, monitored=True, decisive=False),
            "log_likelihood": Variable(each, monitored=True, decisive=False),
        }
        if settings.likelihood == "negative_binomial":
            self.variables["dispersion"] = Variable(each, monitored=True, decisive=False)
        spread = torch.arange(1, _PROBES + 1, device=rows.times.device)
        probed = rows.times.gather(1, ((rows.row_counts[:, None] - 1) * spread) // _PROBES)
        self.probes = rows._replace(times=probed)
        shares = math.prod(self.shares)
        self.state_bytes = series * (4 * (count + self.core) + 8 * (shares + 2 * self.atoms))
        # `start` runs the torch definitions on either backend.
        numbers = 6 * count + 4 * self.core * self.atoms + 6 * shares
        numbers += 3 * _PROBES * self.core * self.shares[0]
        self.working_bytes = 8 * series * (numbers + (0 if fused else 8 * count * self.shares[2]))

    def start(self, chains: int, rng: Rng) -> Factorisation:
        own, rows = slice(rng.first_row, rng.first_row + chains), self.rows
        predictors, classes = self.predictors[own].contiguous(), self.classes[own].contiguous()
        members = self.chosen.members[own].take_along_dim(predictors[..., None], 2)
        cells = rows.times.new_zeros(chains, *rows.times.shape)
        for slot, stride in enumerate(strides_of(classes)[..., None].unbind(2)):
            levels = predictor_levels(rows, predictors[:, :, slot])
            cells += (stride * members[:, :, slot].gather(2, levels)).int()

        def zeros(*shape: int) -> Tensor:
            return rows.values.new_zeros(chains, len(rows.values), *shape)

        # Atoms that span the counts give each cell a fitting one, whatever the prior.
        spread = (torch.arange(self.atoms, device=cells.device).double() + 0.5) / self.atoms
        low, high = rows.values[:, :1].sqrt(), (rows.values.amax(1, keepdim=True) + 1).sqrt()
        log_rates = zeros(self.atoms) + 2 * (low + (high - low) * spread).log()
        state = Factorisation(
            predictors,
            classes,
            cells,
            shares=zeros(*self.shares),
            labels=zeros(self.core).int(),
            log_weights=zeros(self.atoms),
            log_rates=log_rates,
            size_index=self.chosen.size_index[own],
        )
        return gibbs.sample_parameters(rows, self.prior, self.concentrations, state, rng)

    def sweep(self, state: Factorisation, rng: Rng, sweeps: int = 1) -> Factorisation:
        return sweep_factorisation(self.rows, self.prior, self.concentrations, state, rng, sweeps)

    def _predicted(self, state: Factorisation) -> Tensor:
        """[chain, series, probe]: the mean of some rows' counts, given only their lags."""
        seen = predictor_levels(self.probes, state.predictors.mT).transpose(1, 2)
        shares = state.shares.take_along_dim(seen[..., None], 3)
        cells = torch.arange(self.core, device=seen.device)
        digits = cells // strides_of(state.classes)[..., None] % state.classes[..., None]
        weights = shares.take_along_dim(digits[:, :, :, None], 4).prod(2)
        inside = in_core(state.classes, self.core)
        rates = state.log_rates.gather(2, state.labels.long()).exp() * inside
        return (weights * rates[:, :, None]).sum(3)

    def report(self, state: Factorisation) -> dict[str, Tensor]:
        counts, totals = tally_cells(self.rows, state.cells, self.core)
        size = size_at(self.prior, state.size_index)
        slopes, offsets = natural(state.log_rates.gather(2, state.labels.long()), size)
        log_bases = self.prior.log_bases.T.gather(0, state.size_index)
        in_use = add_up(state.labels, in_core(state.classes, self.core), self.atoms) > 0
        reported = {
            "rates": state.log_rates.exp(),
            "predicted": self._predicted(state),
            "weights": state.log_weights.exp(),
            "distinct_rates": in_use.sum(-1).double(),
            "log_likelihood": (totals * slopes - counts * offsets).sum(-1) + log_bases,
            "dispersion": 1 / size[..., 0],
        }
        return {name: reported[name] for name in self.variables}
