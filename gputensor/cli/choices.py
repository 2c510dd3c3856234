"""Turn the text of options into models and arguments."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import gputensor
from gputensor.kernels.errors import InputError

MODELS = {
    "auto": "Auto",
    "multiscale": "MultiScale",
    "dcmm": "DCMM",
    "poisson": "PoissonDGLM",
    "bernoulli": "BernoulliDGLM",
    "normal": "NormalDLM",
    "pgds": "PGDS",
    "blrhs": "BLRHS",
    "least-squares": "LeastSquares",
    "btf": "BTF",
    "par": "PAR",
    "inar": "INAR",
    "pyinar": "PYINAR",
    "empirical": "Empirical",
}


def items(*texts: str) -> list[str]:
    return [item.strip() for item in ",".join(texts).split(",") if item.strip()]


def numbers(option: str, text: str) -> list[float]:
    try:
        return [float(item) for item in items(text)]
    except ValueError:
        raise InputError(f"{option} takes numbers separated by commas, not {text!r}") from None


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def build_models(
    names: Iterable[str], *, seasons: str | None, rank: str | None, **options: Any
) -> dict[str, Any]:
    """Each setting goes to the models that have it. One that none has is an error."""
    settings, models = given(**options), {}
    if seasons is not None:
        settings["seasons"] = [] if seasons.lower() == "none" else numbers("--seasons", seasons)
    if rank is not None:
        parts = [int(part) if part.is_integer() else part for part in numbers("--rank", rank)]
        settings["rank"] = parts[0] if len(parts) == 1 else tuple(parts)
    for name in names:
        if name.lower() not in MODELS:
            raise InputError(f"there is no model {name!r}; choose from {', '.join(MODELS)}")
        model = getattr(gputensor, MODELS[name.lower()])()
        own = {key: value for key, value in settings.items() if hasattr(model, key)}
        models[name] = replace(model, **own)
    for key in settings:
        if not any(hasattr(model, key) for model in models.values()):
            option = key.replace("_", "-")
            raise InputError(f"--{option} does not apply to --model {','.join(models)}")
    return models
