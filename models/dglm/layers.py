"""Dynamic models as torch modules, whose one-step log-likelihood is differentiable."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from gputensor.kernels.dglm.types import Settings
from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.models.dglm import mixture, models
from gputensor.models.dglm.components import Component
from gputensor.models.dglm.layout import Layout, arrange
from gputensor.models.dglm.models import DCMM, BernoulliDGLM, DynamicModel, NormalDLM, PoissonDGLM
from gputensor.models.dglm.part import Part, Stretch
from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.checks import listed, one_of, whole_number
from gputensor.models.inputs.observations import as_series, choose_device
from gputensor.models.inputs.regressors import read_regressors
from gputensor.models.inputs.traits import traits_of
from gputensor.models.predictions.marginals import Marginals

# How each setting follows from its unbounded parameter, the inverse, and where that is finite.
_LINKS = {
    "discount": (torch.sigmoid, torch.logit, "below 1"),
    "random_effect": (torch.sigmoid, torch.logit, "below 1"),
    "random_effect_variance": (torch.exp, torch.log, "above 0"),
}


def _components(layout: Layout) -> dict[int, tuple[Component, int]]:
    """By identity, each component and its first state."""
    return {id(t.component): (t.component, t.states.start) for t in reversed(layout.terms)}


class _DynamicLayer(nn.Module):
    def __init__(self, model: DynamicModel, regressors: int, learn: Iterable[str]) -> None:
        super().__init__()
        learn = listed(learn)
        has_rate = "count" in models.parts_of(model)
        if has_rate and any(name != "discount" for name in learn):
            model = models.with_dispersion_given(
                model
            )  # the gradient learns it, and not the filter
        self._model, self._specs = model, models.parts_of(model)
        self._names = [str(index) for index in range(whole_number("regressors", regressors, 0))]
        self._layouts = {
            name: arrange(s.components, self._names) for name, s in self._specs.items()
        }
        self.unbounded = nn.ParameterDict()
        for setting in learn:
            one_of("each of learn", setting, _LINKS if has_rate else ["discount"])
            for name in self._specs if setting == "discount" else ["count"]:
                start = _LINKS[setting][1](self._first_values(name, setting))
                if not start.isfinite().all():
                    raise InputError(f"to learn {setting}, start it {_LINKS[setting][2]}")
                self.unbounded[f"{name}_{setting}"] = nn.Parameter(start)

    def _first_values(self, name: str, setting: str) -> Tensor:
        try:
            settings = Part.start(self._specs[name], self._names, 1, torch.device("cpu")).settings
        except InputError:
            raise InputError(
                "a layer learns settings that all series share, not one for each"
            ) from None
        if setting != "discount":
            return getattr(settings, setting)
        firsts = [first for _, first in _components(self._layouts[name]).values()]
        return 1 / (1 + settings.growth[0, firsts].square())

    def _learned(self, name: str) -> dict[str, Tensor]:
        keys = {setting: f"{name}_{setting}" for setting in _LINKS}
        learned = {setting: key for setting, key in keys.items() if key in self.unbounded}
        return {setting: self.unbounded[key].double() for setting, key in learned.items()}

    def _settings(self, name: str, given: Settings) -> Settings:
        layout, fields = self._layouts[name], {}
        for setting, value in self._learned(name).items():
            if setting != "discount":
                fields[setting] = _LINKS[setting][0](value).expand(len(given.growth))
                continue
            keys = list(_components(layout))
            owners = [
                keys.index(id(t.component))
                for t in layout.terms
                for _ in range(t.states.stop - t.states.start)
            ]
            fields["growth"] = (-value[owners] / 2).exp().expand_as(given.growth)  # √(1/δ − 1)
        return given._replace(**fields)

    def _read(self, y: Any, regressors: Tensor | None) -> Batch:
        own = next(self.parameters(), y if regressors is None else regressors)
        device = choose_device(None, own)
        values = as_series(y, traits_of(self._model).support, device, torch.float64)
        if not isinstance(regressors, Tensor | None):
            raise InputError(f"regressors must be a tensor, not {type(regressors).__name__}")
        checked = read_regressors(regressors, values.shape, device, y=values, names=self._names)
        if regressors is None:
            return Batch(values)
        # The checked columns have lost their gradients.
        whole = regressors.to(device, torch.float64).reshape(-1, values.shape[1], len(checked))
        could_learn = whole.requires_grad and whole.shape[1] > 1
        if could_learn and (whole == whole[:, :1]).all(1).all(0).any():
            logger.warning(
                "a regressor is constant in time, so it has no effect and gets no gradient; "
                "do not start a network's last layer at zero"
            )
        return Batch(values, dict(zip(checked, whole.unbind(2), strict=True)))

    def _predictives(self, batch: Batch) -> Marginals:
        parts = {}
        for name, spec in self._specs.items():
            part = Part.start(spec, self._names, batch.series, batch.y.device)
            parts[name] = replace(part, settings=self._settings(name, part.settings))
        filtered = mixture.filter_parts(parts, Stretch(0, batch), "torch")
        return mixture.join({name: filtered[name].predictives for name in parts})

    def one_step(self, y: Any, regressors: Tensor | None = None) -> Marginals:
        """Each step's predictive, given those before. Its mean and variance have gradients too."""
        return self._predictives(self._read(y, regressors))

    def forward(self, y: Any, regressors: Tensor | None = None) -> Tensor:
        """[series, time]: ln p(yₜ | all before it), and NaN where y is; so reduce by `nanmean`.

        regressors: [series, time, regressor] or [time, regressor]. The result has their dtype.
        """
        batch = self._read(y, regressors)
        logs = self._predictives(batch).log_prob(batch.y)
        if regressors is None or not regressors.is_floating_point():
            return logs
        return logs.to(regressors.dtype)

    def _with_learned(self, name: str, model: Any) -> Any:
        values = {key: _LINKS[key][0](x).tolist() for key, x in self._learned(name).items()}
        changes: dict[str, Any] = {key: x[0] for key, x in values.items() if key != "discount"}
        if "discount" in values:
            pairs = zip(_components(self._layouts[name]).values(), values["discount"], strict=True)
            components = [replace(component, discount=x) for (component, _), x in pairs]
            changes |= {"seasons": (), "components": components[::-1]}
        return replace(model, **changes)

    def learned_model(self) -> Any:
        """The model with the settings as they now are, for fast fits and forecasts."""
        *others, main = self._specs
        model = self._with_learned(main, self._model)
        if others and self._learned("occurrence"):
            own = model.occurrence or BernoulliDGLM(discount_missing=model.discount_missing)
            model = replace(model, occurrence=self._with_learned("occurrence", own))
        return model

    def extra_repr(self) -> str:
        return f"{type(self._model).__name__}, regressors={len(self._names)}"


class DGLMLayer(_DynamicLayer):
    """The filter of a dynamic model as a torch module, through which a network can be trained.

    Calling it with y [series, time] gives each count's log probability given those before it, with
    gradients by the regressors and by its own parameters.

    model: a `PoissonDGLM`, which is the default, a `BernoulliDGLM` or a `NormalDLM`. Its settings
        are the start.
    regressors: their number.
    learn: any of "discount", "random_effect" and "random_effect_variance". Each component learns a
        discount of its own.
    """

    def __init__(
        self,
        model: PoissonDGLM | BernoulliDGLM | NormalDLM | None = None,
        *,
        regressors: int = 0,
        learn: Iterable[str] = ("discount",),
    ) -> None:
        if not isinstance(model, PoissonDGLM | BernoulliDGLM | NormalDLM | None):
            raise InputError(
                f"DGLMLayer takes a PoissonDGLM, BernoulliDGLM or NormalDLM, not {model!r}"
            )
        super().__init__(model or PoissonDGLM(), regressors, learn)


class DCMMLayer(_DynamicLayer):
    """The filter of a `DCMM` as a torch module, through which a network can be trained.

    Calling it with y [series, time] gives each count's log probability given those before it, with
    gradients by the regressors and by its own parameters.

    model: a `DCMM`. Its settings are the start.
    regressors: their number.
    learn: any of "discount", "random_effect" and "random_effect_variance". Each component learns a
        discount of its own.
    """

    def __init__(
        self,
        model: DCMM | None = None,
        *,
        regressors: int = 0,
        learn: Iterable[str] = ("discount",),
    ) -> None:
        if not isinstance(model, DCMM | None):
            raise InputError(f"DCMMLayer takes a DCMM, not {model!r}")
        super().__init__(model or DCMM(), regressors, learn)
