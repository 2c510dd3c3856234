"""The options that the `fit` of every sampler has, and the run that they ask for."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec, TypedDict

import torch

from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.kernels.runtime.operation import expecting
from gputensor.models.chains.checkpoint import Checkpoint, seed_of_run
from gputensor.models.chains.fit import Fit, SampledFit, check_intervals
from gputensor.models.chains.plan import MAX_SWEEPS, Goal, Sizes, make_plan
from gputensor.models.chains.runner import StageRunner, run_chains
from gputensor.models.chains.sampler import Sampler, SavedSampler
from gputensor.models.chains.summary import Diagnosis, can_diagnose
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.checks import whole_number
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import traits_of
from gputensor.models.storage.files import PathLike

_Arguments = ParamSpec("_Arguments")
# A run may take so many times the sweeps of its first round: toward an effective size, or if the
# caller has left its length open. Such a run goes on only if its sweeps are small.
_CAP_WITH_GOAL, _CAP_IF_UNSIZED, _SMALL_SWEEP_BYTES = 16, 5, 2**22
# The key by which a `fit` tells its `Request` that no length was given.
_UNSIZED = "unsized"


class SamplerOptions(TypedDict, total=False):
    """`PGDS.fit` describes them. The sizes of a run are not here: each sampler has its defaults."""

    effective_size: int | None
    max_sweeps: int | None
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
        keywords[_UNSIZED] = not keywords.keys() & {"warmup", "draws", "thin"}
        with expecting(traits_of(arguments[0]).kernels):
            return fit(*arguments, **keywords)

    vars(checked)["__signature__"] = shown
    checked.__annotations__ = fit.__annotations__ | SamplerOptions.__annotations__
    del checked.__annotations__[rest.name]
    return checked


def _cap(run: Mapping[str, Any], first_round: int) -> int:
    if run["max_sweeps"] is None:
        times = _CAP_WITH_GOAL if run["effective_size"] else _CAP_IF_UNSIZED
        return min(times * first_round, MAX_SWEEPS)
    cap = whole_number("max_sweeps", run["max_sweeps"])
    if cap < first_round:
        raise InputError(
            f"max_sweeps is {cap:,}, but the first round takes {first_round:,}; "
            "raise it, or lower warmup or thin"
        )
    return min(cap, MAX_SWEEPS)


class Request:
    """One call of a sampler's `fit`. It checks the sizes before any data are read."""

    def __init__(
        self, y: Any, chains: int, warmup: int, draws: int, thin: int, run: SamplerOptions
    ) -> None:
        self._run = given = _DEFAULTS | dict(run)
        self.options = RunOptions.resolve(
            y, given["device"], given["dtype"], given["backend"], given["seed"]
        ).in_process_group()
        chains, warmup, draws, thin = Sizes(chains, warmup, draws, thin).checked()
        self._wanted = given["effective_size"]
        if self._wanted is not None:
            self._wanted = whole_number("effective_size", self._wanted)
            # Draws that are nearly independent are worth about their number, but not surely.
            draws = max(draws, -(-3 * self._wanted // (2 * chains)))
            if not can_diagnose():
                logger.warning(
                    "effective_size=%d cannot be checked, so the run will end after its first "
                    "round; for that, run pip install arviz-stats",
                    self._wanted,
                )
        self._cap = _cap(given, warmup + draws * thin)
        self.chains, self._sizes = chains, Sizes(chains, warmup, draws, thin)
        self._seeded = self.options

    def stages(self) -> StageRunner:
        """A runner with these options. This fixes the seed: a resumed run repeats its stages."""
        run = self._run
        self._seeded = replace(self.options, seed=seed_of_run(run["checkpoint"], self.options))
        return StageRunner(self._seeded, run["memory_budget"], run["progress"])

    def sample(self, fit_class: type[Fit], model: Any, sampler: SavedSampler) -> Fit:
        """Run the chains, and warn if they disagree."""
        run, options = self._run, self._seeded
        storage = {name: run[name] for name in ("keep", "snapshots", "memory_budget")}
        plan = make_plan(sampler, options, self._sizes, **storage)
        path, seconds = run["checkpoint"], run["checkpoint_every"]
        file = None if path is None else Checkpoint(path, seconds, model, sampler, plan, options)
        goal = self._goal(sampler)
        record, ending = run_chains(sampler, plan, options, run["progress"], goal, file)
        fit = fit_class(model, self.options, sampler, record, ending)
        self._diagnose(fit, sampler)
        check_intervals(fit)
        return fit

    def _goal(self, sampler: Sampler) -> Goal | None:
        if not can_diagnose():
            return None
        variables, wanted = sampler.variables, self._wanted
        if wanted:
            return Goal(lambda draws: Diagnosis(draws, variables).has_converged(wanted), self._cap)
        small = sampler.working_bytes <= _SMALL_SWEEP_BYTES
        if self._run.get(_UNSIZED) and small and not getattr(sampler, "has_slow_sweeps", False):
            return Goal(lambda draws: Diagnosis(draws, variables).passes, self._cap)
        return None

    def _diagnose(self, fit: SampledFit, sampler: Sampler) -> None:
        name = type(fit.model).__name__
        diagnosis = Diagnosis(fit.draws, sampler.variables)
        summary = diagnosis.summary()
        problem = summary.warning
        if self._wanted and can_diagnose() and not fit.interrupted:
            problem = diagnosis.too_few_chains
            if not diagnosis.has_converged(self._wanted):
                problem = (
                    f"the chains did not agree on {self._wanted} effective draws within "
                    f"max_sweeps={self._cap}; raise that, or use more chains"
                )
        if problem:
            logger.warning("%s: %s", name, problem)
        elif summary.remark:
            logger.info("%s: %s", name, summary.remark)
