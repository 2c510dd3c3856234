"""The Chinese restaurant table distribution: Σ Bernoulli(a / (a + i)) over i = 0 … n − 1.

Seating n customers one by one costs n. Here the later ones come in blocks, over which the chance
falls only from `high` to `low`. A customer's uniform lies between the two with the chance
high − low; those few are found by geometric jumps and decided singly. All the others share one
binomial draw. That is exact, and costs about (1 + √a) ln n.
"""

import torch
from torch import Tensor

from gputensor.kernels.random import draws
from gputensor.kernels.random.rng import Key, Rng
from gputensor.kernels.runtime.operation import operation

# A CRT draw seats this many customers one by one, and the others in blocks.
CRT_SINGLES = 64.0
# A block is so long that about this many of its customers need a draw of their own.
CRT_BLOCK_UNDECIDED = 4.0


@operation(writes=["tables"])
def _fused_crt(customers: Tensor, concentration: Tensor, key: Key, tables: Tensor) -> None:
    """The tensors are [row, element]."""


def crt(customers: Tensor, concentration: Tensor, rng: Rng) -> Tensor:
    """The number of tables. Both arguments are float64 and of one shape, with the chain first."""
    if rng.fuses(_fused_crt):
        tables = customers.new_empty(customers.shape)
        counts, weights, out = (
            one.reshape(len(tables), -1) for one in (customers, concentration, tables)
        )
        _fused_crt(counts, weights, rng.next_key(), out)
        return tables
    # The sizes of this definition's tensors depend on the counts, so it reads them on the host.
    tables = customers.clamp(max=1).flatten()
    (crowded,) = (customers.flatten() > 1).nonzero(as_tuple=True)
    count, weight = customers.flatten()[crowded], concentration.flatten()[crowded]
    later = _seat_singly(count, weight, rng) + _seat_in_blocks(count, weight, rng)
    return tables.index_add(0, crowded, later).view(customers.shape)


def _ragged_range(lengths: Tensor) -> tuple[Tensor, Tensor]:
    """For each i and each j below lengths[i]: i and j."""
    owner = torch.repeat_interleave(lengths.long())
    starts = lengths.cumsum(0) - lengths
    return owner, torch.arange(len(owner), device=owner.device) - starts[owner]


def _seat_singly(customers: Tensor, concentration: Tensor, rng: Rng) -> Tensor:
    """Tables opened by customers 1 … CRT_SINGLES − 1."""
    owner, position = _ragged_range(customers.clamp(max=CRT_SINGLES) - 1)
    weight = concentration[owner]
    opens = draws.uniform(weight, rng) * (weight + position + 1) <= weight
    return torch.zeros_like(customers).index_add(0, owner, opens.double())


def _seat_in_blocks(customers: Tensor, concentration: Tensor, rng: Rng) -> Tensor:
    """Tables opened by the customers from CRT_SINGLES on. Blocks grow geometrically."""
    tables = torch.zeros_like(customers)
    base = concentration + CRT_SINGLES
    growth = (CRT_BLOCK_UNDECIDED / concentration.clamp(min=1)).sqrt().log1p()
    blocks = (((customers - CRT_SINGLES).clamp(min=0) / base).log1p() / growth).ceil()
    owner, block = _ragged_range(blocks)
    if not len(owner):
        return tables
    weight, count = concentration[owner], customers[owner]

    def edge(index: Tensor) -> Tensor:
        inner = CRT_SINGLES + (base[owner] * (growth[owner] * index).expm1()).floor()
        return torch.where(index == blocks[owner], count, inner.minimum(count))

    start, stop = edge(block), edge(block + 1)
    low = weight / (weight + stop)
    band = low * (stop - start) / (weight + start)
    position, undecided, opened = start - 1, torch.zeros_like(low), torch.zeros_like(low)
    while True:
        position = position + 1 + (draws.uniform(low, rng).log() / (-band).log1p()).floor()
        if not (inside := position < stop).any():
            break
        undecided += inside
        scaled = draws.uniform(low, rng) * (stop - start) * (weight + position)
        opened += inside & (scaled <= (stop - position) * (weight + start))
    chance = (low / (1 - band)).clamp(max=1)
    plain = torch.binomial(stop - start - undecided, chance, generator=rng.generator)
    return tables.index_add(0, owner, opened + plain)
