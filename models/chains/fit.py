"""What the fit of every sampler offers."""

import warnings
from abc import abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, TypeVar

from torch import Tensor

from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.chains.record import Ending, Record
from gputensor.models.chains.sampler import SavedSampler
from gputensor.models.chains.summary import Diagnosis, Summary
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.predictions.calibration import Checked, warn_if_off
from gputensor.models.storage.file_format import prefixed
from gputensor.models.storage.stored_fit import Saved, StoredFit, options_of


class _Draws(dict[str, Tensor]):
    def __missing__(self, name: str) -> Tensor:
        raise KeyError(f"no draws of {name!r} were kept, only of {list(self)}; see keep and means")


class SampledFit(StoredFit):
    """Draws from a posterior. `interrupted` says whether Ctrl-C ended the run."""

    def __init__(
        self, model: Any, options: RunOptions, sampler: SavedSampler, record: Record, ending: Ending
    ) -> None:
        self.model, self.interrupted, self._thin = model, ending.interrupted, ending.thin
        self._options, self._sampler, self._record = options.alone(), sampler, record

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._sampler.data["y"].shape

    @property
    def series(self) -> int:
        """The number of series that a forecast has."""
        return self._shape[0]

    @property
    def steps(self) -> int:
        """The number of time steps that the fit has seen."""
        return self._shape[1]

    def _in_order(self, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {name: tensors[name] for name in self._sampler.variables if name in tensors}

    @property
    def draws(self) -> Mapping[str, Tensor]:
        """The variables that were kept, each as [chain, draw, ...]."""
        return MappingProxyType(_Draws(self._in_order(self._record.draws)))

    @property
    def means(self) -> Mapping[str, Tensor]:
        """Every variable's mean over the draws of each chain, as [chain, ...]."""
        return MappingProxyType(self._in_order(self._record.means))

    def __repr__(self) -> str:
        chains, draws = next(iter(self.draws.values())).shape[:2]
        return f"{type(self).__name__}({self.model!r}, {chains} chains, {draws} draws)"

    def summary(self) -> Summary:
        """R-hat and effective sample sizes of quantities that no relabelling affects."""
        return Diagnosis(self.draws, self._sampler.variables).summary()

    @abstractmethod
    def _checked(self, rng: Rng) -> Checked:
        """Some of the counts, with draws of each from the fit."""

    def _states(self) -> dict[str, Tensor]:
        """The snapshots of all chains, each field as [snapshot, ...]."""
        return {name: field.flatten(0, 1) for name, field in self._record.snapshots.items()}

    def to_arviz(self) -> Any:
        """The kept draws as the posterior of an `InferenceData`, or from ArviZ 1 a `DataTree`."""
        try:
            with warnings.catch_warnings(action="ignore", category=FutureWarning):
                import arviz
            import xarray
        except ImportError:
            raise ImportError("to_arviz needs ArviZ; install it with: pip install arviz") from None
        variables = self._sampler.variables
        posterior = xarray.Dataset()
        for name, values in self.draws.items():
            posterior[name] = ("chain", "draw", *variables[name].axes), values.cpu().numpy()
        posterior = posterior.assign_coords({axis: range(n) for axis, n in posterior.sizes.items()})
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(posterior=posterior)
        return xarray.DataTree.from_dict({"posterior": posterior})

    def _saved(self) -> Saved:
        tensors = self._record.flattened(self._sampler.state_schema)
        tensors |= prefixed("data", self._sampler.data)
        return {"interrupted": self.interrupted, "thin": self._thin}, tensors


Fit = TypeVar("Fit", bound=SampledFit)


def sampler_of(fit: SampledFit) -> SavedSampler:
    return fit._sampler  # noqa: SLF001


def check_intervals(fit: SampledFit) -> None:
    warn_if_off(type(fit.model).__name__, fit._checked(options_of(fit).rng(0)))  # noqa: SLF001


def monitored_names(fit: SampledFit) -> list[str]:
    """The variables that its summary lists, those that it judges first."""
    variables = sampler_of(fit).variables
    names = [name for name in fit.draws if variables[name].monitored]
    return sorted(names, key=lambda name: not variables[name].decisive)


def restored(
    fit_class: type[Fit], model: Any, options: RunOptions, sampler: SavedSampler, saved: Saved
) -> Fit:
    """A loaded record must hold what the sampler would have put in it."""
    header, tensors = saved
    record = Record.unflattened(tensors, sampler.state_schema, options.dtype)
    ending = Ending(header["interrupted"], header.get("thin"))
    fit = fit_class(model, options, sampler, record, ending)
    chains, draws = next(iter(fit.draws.values()), Tensor()).shape[:2]
    for name, variable in sampler_of(fit).variables.items():
        if variable.added and name not in fit.means:
            continue
        shape = tuple(variable.axes.values())
        checks = [(fit.means[name], (1 if variable.pooled else chains, *shape))]
        if variable.monitored or name in fit.draws:
            checks.append((fit.draws[name], (chains, draws, *shape)))
        if any(tensor.shape != expected for tensor, expected in checks):
            raise InputError(f"{name} has the wrong shape")
    return fit
