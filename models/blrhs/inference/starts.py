"""Where a run begins: at random, or from an earlier fit."""

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Rng
from gputensor.models.blrhs.inference import posterior
from gputensor.models.blrhs.inference.posterior import Posterior
from gputensor.models.blrhs.inference.updates import Engine
from gputensor.models.blrhs.structure import Graph

# A component is alive if it holds this share of an even split of the counts.
_ALIVE = 0.02
# The two halves of a split component differ by this power of exponential noise.
_SPLIT_NOISE = 0.5
_FIRST_DISPERSION = 0.03


def from_tables(
    engine: Engine, tables: list[Tensor], strength: Tensor, dispersion: Tensor
) -> Posterior:
    """tables: each entry's share of all the counts."""
    totals, prior = engine.totals, strength[:, None] / engine.columns.table_size
    dispersion = dispersion * engine.form.dispersed
    # b centres λ on what the total would be if no cell were missing.
    whole = totals.total / totals.observed_share
    state = Posterior(prior, strength, strength, dispersion, strength, strength / whole, prior)
    bursts = state.exposure * (totals.total if engine.form.leaves_out else whole)
    shape = strength + bursts
    entries = prior + posterior.pack(tables) * bursts[:, None]
    return state._replace(entries=entries, shape=shape, rate=shape / whole)


def _noise(shape: tuple[int, ...], like: Tensor, rng: Rng) -> Tensor:
    return -draws.uniform(like.new_empty(shape), rng).log()


def random_start(
    engine: Engine, marginals: list[Tensor], strengths: Tensor, restarts: int, rng: Rng
) -> Posterior:
    """The data's marginals times exponential noise. Every strength has the same restarts."""
    graph, strength, tables = engine.graph, strengths.repeat_interleave(restarts), []
    for table in graph.tables:
        values = _noise((restarts, *graph.shape(table.axes)), strengths, rng)
        for axis, name in enumerate(table.children, 1):
            if name in graph.modes:
                means = marginals[graph.modes.index(name)]
                means = means.where(~means.isnan(), means.nanmean())
                values *= (means + 1e-6 * means.mean()).view(-1, *[1] * (values.ndim - axis - 1))
        values /= posterior.over_children(values, table) * graph.size(table.parents)
        tables.append(values.repeat(len(strengths), *[1] * len(table.axes)))
    return from_tables(engine, tables, strength, torch.full_like(strength, _FIRST_DISPERSION))


def alive(graph: Graph, state: Posterior) -> Tensor:
    """[batch]: the number of CP components that hold counts."""
    counts = posterior.unpack(graph, state.entries - state.prior)[0]
    return (counts > _ALIVE * counts.mean(1, keepdim=True)).sum(1).clamp(min=1)


def resized(engine: Engine, graph: Graph, old: Posterior, strengths: Tensor, rng: Rng) -> Posterior:
    """A CP fit at the engine's rank: its heaviest components, split as often as need be."""
    (before, *factors), (rank,) = posterior.mean_tables(graph, old), engine.graph.table_shapes[0]
    restarts = len(before) // len(strengths)
    positions = torch.arange(rank, device=before.device) % alive(graph, old)[:, None]
    sources = before.argsort(dim=1, descending=True, stable=True).gather(1, positions)
    copies = (sources[:, :, None] == sources[:, None]).sum(2)
    weights = before.gather(1, sources) / copies
    tables = [weights / weights.sum(1, keepdim=True)]
    for factor in factors:
        noise = _noise((restarts, factor.shape[1], rank), factor, rng) ** _SPLIT_NOISE
        noise = noise.repeat(len(strengths), 1, 1).where(copies[:, None] > 1, 1.0)
        # What a component has lost for good at one rank, it may need at another.
        shared = (factor * before[:, None]).sum(2, keepdim=True)
        values = factor.take_along_dim(sources[:, None], 2).lerp(shared, 0.05) * noise
        tables.append(values / values.sum(1, keepdim=True) * tables[0][:, None])
    return from_tables(engine, tables, strengths.repeat_interleave(restarts), old.dispersion)


def carried_over(engine: Engine, graph: Graph, old: Posterior) -> Posterior:
    """A fit under the engine's form and on its data, whose last mode may have grown."""
    tables = []
    for table, values in zip(graph.tables, posterior.unpack(graph, old.entries), strict=True):
        if (mode := graph.modes[-1]) in table.axes:
            index = torch.arange(engine.graph.sizes[mode], device=values.device)
            axis = 1 + table.axes.index(mode)
            values = values.index_select(axis, index.clamp(max=graph.sizes[mode] - 1))
        tables.append(values / posterior.per_member(values.flatten(1).sum(1), values))
    new = from_tables(engine, tables, old.strength, old.dispersion)
    if new.prior.shape != old.prior.shape:
        return new
    # A smooth prior keeps its weight against the counts.
    smooth = (old.prior - new.prior).clamp(min=0) * (new.exposure / old.exposure)[:, None]
    return new._replace(prior=new.prior + smooth, entries=new.entries + smooth)
