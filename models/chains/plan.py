"""The size of a run: its chains and sweeps, what it keeps, and the memory that this takes."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.chains.sampler import Sampler, digest
from gputensor.models.execution.memory import describe_bytes, require_memory
from gputensor.models.inputs.checks import listed, one_of, whole_number
from gputensor.models.inputs.run_options import RunOptions, working_budget

DEFAULT_SNAPSHOTS = 128  # over all chains; a sampler may have its own `usual_snapshots`
# A fused launch's number has 32 bits, and a sweep makes fewer than 64.
MAX_SWEEPS = 2**26


class Sizes(NamedTuple):
    chains: int
    warmup: int
    draws: int
    thin: int = 1

    def checked(self) -> "Sizes":
        return Sizes(
            whole_number("chains", self.chains),
            whole_number("warmup", self.warmup, least=0),
            whole_number("draws", self.draws),
            whole_number("thin", self.thin),
        )


@dataclass(frozen=True)
class Plan:
    chains: int
    warmup: int
    draws: int
    thin: int
    keep: tuple[str, ...]
    snapshots: int  # whole states kept for each chain
    chunk: int  # chains in one sweep
    own: slice  # the chains of this process

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    @property
    def chunks(self) -> list[slice]:
        starts = range(self.own.start, self.own.stop, self.chunk)
        return [slice(start, min(start + self.chunk, self.own.stop)) for start in starts]

    def drawn(self, sweeps: int) -> int:
        """The number of draws after so many sweeps."""
        return max(sweeps - self.warmup, 0) // self.thin

    def longer(self) -> "Plan":
        """A further round: the sweeps so far are its warm-up, and it thins twice as much."""
        return replace(self, warmup=self.sweeps, thin=2 * self.thin)

    def snapshot_of(self, draw: int) -> int:
        """The draws are cut into stretches, and each snapshot holds the latest of its stretch."""
        return draw * self.snapshots // self.draws


class Goal(NamedTuple):
    """A run gets further rounds until its draws pass a test, or the next would pass the cap."""

    reached: Callable[[Mapping[str, Tensor]], bool]
    max_sweeps: int


def _kept_names(sampler: Sampler, keep: str | Iterable[str] | None) -> tuple[str, ...]:
    variables = {name: one for name, one in sampler.variables.items() if not one.pooled}
    names = [name for name in variables if variables[name].kept] if keep is None else listed(keep)
    for name in names:
        one_of("each name in keep", name, variables)
    return tuple(name for name in variables if name in names or variables[name].monitored)


def _chunk_size(sampler: Sampler, chains: int, given: float | None, device: torch.device) -> int:
    budget = working_budget(given, device)
    if given is not None and budget < sampler.working_bytes:
        raise InputError(
            f"memory_budget is {budget:,} bytes, but a sweep of one chain needs "
            f"{sampler.working_bytes:,} ({describe_bytes(sampler.working_bytes)}); raise it"
        )
    chunks = -(-chains // max(budget // sampler.working_bytes, 1))
    return -(-chains // chunks)


def _check_memory(sampler: Sampler, plan: Plan, options: RunOptions) -> None:
    variables = sampler.variables
    sizes = {name: math.prod(variables[name].axes.values()) for name in variables}
    needs = {
        f"the draws of {name!r}: leave it out of keep, or use fewer chains or draws": (
            plan.chains * plan.draws * sizes[name] * options.dtype.itemsize
        )
        for name in plan.keep
    }
    means = sum(sizes[name] * (2 if variables[name].pooled else plan.chains) for name in sizes)
    needs["the chains' states and means: use fewer chains or a smaller model"] = (
        plan.chains * sampler.state_bytes + 8 * means
    )
    needs["the snapshots: use fewer snapshots or chains, or a smaller model"] = (
        plan.chains * plan.snapshots * sampler.state_bytes
    )
    remedy = "lower memory_budget" if plan.chunk > 1 else "use a smaller model"
    needs[f"the work of a sweep: {remedy}"] = plan.chunk * sampler.working_bytes
    require_memory("this run", needs, options.device)


def make_plan(
    sampler: Sampler,
    options: RunOptions,
    sizes: Sizes,
    *,
    keep: str | Iterable[str] | None,
    snapshots: int | None,
    memory_budget: float | None,
) -> Plan:
    """Check a request, and refuse one that cannot fit in memory or whose processes' data differ."""
    chains, warmup, draws, thin = sizes.checked()
    if snapshots is None:
        snapshots = -(-getattr(sampler, "usual_snapshots", DEFAULT_SNAPSHOTS) // chains)
    own = options.processes.share_of(chains, "chains")
    names = _kept_names(sampler, keep)
    snapshots = min(whole_number("snapshots", snapshots), draws)
    chunk = _chunk_size(sampler, own.stop - own.start, memory_budget, options.device)
    plan = Plan(chains, warmup, draws, thin, names, snapshots, chunk, own)
    _check_memory(sampler, plan, options)
    if plan.sweeps > MAX_SWEEPS:
        raise InputError(
            f"warmup + draws × thin is {plan.sweeps:,} sweeps, past the limit of {MAX_SWEEPS:,}"
        )
    if options.processes.size > 1:
        # What follows from y may be rounded otherwise on another processor.
        given = {name: data for name, data in sampler.data.items() if name in ("y", "values")}
        options.processes.require_same("their data, of which each needs all", digest(given))
    return plan
