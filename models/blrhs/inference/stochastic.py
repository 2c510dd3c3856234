"""Stochastic steps, each on a part of the data, which bring a large fit near in a few passes.

A sparse tensor's part is an even sample of its stored cells, and a dense tensor's is a slab.
Each entry moves toward what the part implies for it, the farther the more of it the part has seen.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from gputensor.models.blrhs.inference.dense_pass import DensePass, LaidOut
from gputensor.models.blrhs.inference.passes import PassResult, zeros_like
from gputensor.models.blrhs.inference.posterior import Posterior, pack
from gputensor.models.blrhs.inference.sparse_pass import SparsePass
from gputensor.models.blrhs.inference.updates import Engine, Expectations
from gputensor.models.blrhs.structure import Graph
from gputensor.models.tensors.values import Totals

_MOST_PARTS, _CELLS_PER_PARAMETER = 64, 20
# A slab is read once for so many steps, since most of its own indices are in no other.
_STEPS_ON_A_SLAB = 8
# An entry of which a part expects this count moves half as far as one with many.
_FEW_COUNTS = 5.0
# The share of a step that the next carries on, and the most of that in logs.
_MOMENTUM, _LONGEST = 0.6, 0.5

# For a part: the derivatives of its log score, and those of its cells' total.
Sums = tuple[Tensor, Tensor]


def count_parts(graph: Graph, totals: Totals) -> int:
    return max(min(totals.positive // (_CELLS_PER_PARAMETER * graph.parameters), _MOST_PARTS), 1)


def _on_sample(engine: Engine, data: SparsePass, part: int, now: Expectations) -> Sums:
    tables, means = engine.tables(now.geometric), engine.tables(now.means)
    result = data.on_parts(slice(part, part + 1), tables, means, now.sizes, False)
    result = result.over(engine.processes)
    seen = (engine.whole_sums(now.means) - pack(result.missing)).clamp(min=0)
    return pack(result.derivatives), seen / len(data.parts)


def _on_slab(engine: Engine, data: DensePass, piece: LaidOut | None, now: Expectations) -> Sums:
    """piece: none if this process has no more."""
    tables, means = engine.tables(now.geometric), engine.tables(now.means)
    result = PassResult(zeros_like(tables), zeros_like(tables), torch.zeros_like(now.sizes))
    if piece:
        seen = (~piece.values.isnan()).to(piece.values.dtype)
        data.add(result.derivatives, piece.slab, data.on_slab(piece, tables, now.sizes, False)[0])
        data.add(result.missing, piece.slab, data.sums_over(seen, piece.slab, means))
    result = result.over(engine.processes)
    return pack(result.derivatives), pack(result.missing)


def _steps(engine: Engine, parts: int) -> Iterator[Callable[[Expectations], Sums]]:
    """Those of one pass."""
    data = engine.run_pass
    if isinstance(data, SparsePass):
        yield from (partial(_on_sample, engine, data, part) for part in range(parts))
        return
    # Strides of the golden ratio keep slabs that follow each other far apart.
    for index in sorted(range(parts), key=lambda index: index * (math.sqrt(5) - 1) / 2 % 1):
        piece = data.piece(index) if index < len(data.products.slabs) else None
        yield from [partial(_on_slab, engine, data, piece)] * _STEPS_ON_A_SLAB


def after_stochastic_pass(engine: Engine, state: Posterior, left: int) -> Posterior:
    """The steps are those of Poisson counts. left: the passes that will follow."""
    columns, data = engine.columns, engine.run_pass
    if isinstance(data, SparsePass):
        count = parts = len(data.parts)
        momentum = _MOMENTUM if left else 0.0
    else:
        parts = max(engine.processes.collect(len(data.products.slabs)))
        # A slab is unlike the next, so its steps must not be carried on.
        count, momentum = parts * _STEPS_ON_A_SLAB, 0.0
    kept = engine.totals.observed_share if engine.form.leaves_out else 1.0
    velocity = torch.zeros_like(state.entries)
    for done, step in enumerate(_steps(engine, parts)):
        # The last pass comes to rest, which averages the parts' noise away.
        vigour = 1.0 if left else 1 - done / count
        now = engine.expectations(state)
        means = state.entries * columns.spread(columns.size / now.sums)
        derivatives, seen = step(now._replace(means=means, sizes=0 * now.sizes))
        coverage = (seen / engine.whole_sums(means)).nan_to_num().clamp(0, 1)
        expected = state.entries * coverage / kept
        sureness = (expected / (expected + _FEW_COUNTS)).maximum(coverage)
        pace = (coverage * parts * vigour / kept).clamp(max=1) * sureness
        counts = now.geometric * derivatives * (kept * state.exposure[:, None])
        plain = state.entries.lerp(state.prior + counts / coverage.clamp(min=1e-300), pace)
        carried = (momentum * sureness * velocity).clamp(-_LONGEST, _LONGEST)
        velocity = (plain / state.entries).log() + carried
        state = state._replace(entries=(plain * carried.exp()).maximum(plain.minimum(state.prior)))
    return state
