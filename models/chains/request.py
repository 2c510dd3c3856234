"""The options that the `fit` of every sampler has, and the run that they ask for."""

import inspect
import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial, wraps
from typing import Any, ParamSpec, TypedDict

import torch

from gputensor.kernels.runtime.backend import Backend
from gputensor.models.chains.checkpoint import seed_of_run
from gputensor.models.chains.fit import Fit
from gputensor.models.chains.plan import DEFAULT_SNAPSHOTS, check_run, make_plan
from gputensor.models.chains.record import Record
from gputensor.models.chains.runner import run_chains, run_stage
from gputensor.models.chains.sampler import Sampler
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.running.progress import Progress
from gputensor.models.storage.files import PathLike

_Arguments = ParamSpec("_Arguments")


class SamplerOptions(TypedDict, total=False):
    """`PGDS.fit` describes them. The sizes of a run are not here: each sampler has its defaults."""

    keep: Iterable[str] | None
    snapshots: int | None
    memory_budget: float | None
    checkpoint: PathLike | None
    checkpoint_every: float
    device: str | torch.device | None
    dtype: torch.dtype | None
    seed: int | None
    backend: Backend
    progress: Progress


_DEFAULTS: dict[str, Any] = dict.fromkeys(SamplerOptions.__annotations__) | {
    "checkpoint_every": 300.0,
    "backend": "auto",
    "progress": False,
}


def with_sampler_options(fit: Callable[_Arguments, Fit]) -> Callable[_Arguments, Fit]:
    """Show each option by name in place of a last `**run`, and refuse any other name."""
    signature = inspect.signature(fit)
    *own, rest = signature.parameters.values()
    shared = [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=_DEFAULTS[name], annotation=annotation)
        for name, annotation in SamplerOptions.__annotations__.items()
    ]
    shown = signature.replace(parameters=[*own, *shared])

    @wraps(fit)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> Fit:
        for name in keywords:
            if name not in shown.parameters:
                raise TypeError(f"{fit.__qualname__}() got an unexpected keyword argument {name!r}")
        return fit(*arguments, **keywords)

    vars(checked)["__signature__"] = shown
    checked.__annotations__ = fit.__annotations__ | SamplerOptions.__annotations__
    del checked.__annotations__[rest.name]
    return checked


class Request:
    """One call of a sampler's `fit`. It checks the sizes before any data are read."""

    def __init__(
        self, y: Any, chains: int, warmup: int, draws: int, thin: int, run: SamplerOptions
    ) -> None:
        self._run = given = _DEFAULTS | dict(run)
        self.options = RunOptions.resolve(
            y, given["device"], given["dtype"], given["backend"], given["seed"]
        ).in_team()
        self._sizes = check_run(chains, warmup, draws, thin)
        self._seeded = self.options

    def stages(self) -> Callable[..., Record]:
        """`run_stage` with these options. It fixes the seed: a resumed run repeats its stages."""
        run = self._run
        self._seeded = replace(self.options, seed=seed_of_run(run["checkpoint"], self.options))
        return partial(
            run_stage,
            options=self._seeded,
            memory_budget=run["memory_budget"],
            progress=run["progress"],
        )

    def sample(
        self, fit_class: type[Fit], model: Any, sampler: Sampler, snapshots: int = DEFAULT_SNAPSHOTS
    ) -> Fit:
        """Run the chains, and warn if they disagree. snapshots: the default over all chains."""
        run, (chains, warmup, draws, thin) = self._run, self._sizes
        plan = make_plan(
            sampler, self._seeded, chains=chains, warmup=warmup, draws=draws, thin=thin,
            keep=run["keep"], snapshots=run["snapshots"], memory_budget=run["memory_budget"],
            default_snapshots=snapshots,
        )  # fmt: skip
        record, interrupted = run_chains(
            model, sampler, plan, self._seeded, checkpoint=run["checkpoint"],
            checkpoint_every=run["checkpoint_every"], progress=run["progress"],
        )  # fmt: skip
        fit = fit_class(model, self.options, sampler, record, interrupted)
        if warning := fit.summary().warning:
            logging.getLogger("gputensor").warning("%s: %s", type(model).__name__, warning)
        return fit
