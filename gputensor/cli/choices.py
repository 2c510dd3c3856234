"""Turn the text of options into models and arguments."""

import ast
import inspect
import math
from collections.abc import Iterable
from typing import Any

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.registry import CONSTRUCTIBLE, MODELS, find_class, model_class
from gputensor.tables.options import spelled

_WORDS = {"true": True, "false": False, "inf": math.inf}


def items(*texts: str) -> list[str]:
    return [item.strip() for item in ",".join(texts).split(",") if item.strip()]


def numbers(option: str, text: str) -> list[float]:
    try:
        return [float(item) for item in items(text)]
    except ValueError:
        raise InputError(f"{option} takes numbers separated by commas, not {text!r}") from None


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def refuse_options(names: Iterable[str], subject: str) -> None:
    """Raise for the first of some options that were given, but do not apply."""
    for name in names:
        raise InputError(f"{spelled(name)} does not apply to {subject}")


def _value(node: ast.expr) -> Any:
    """Numbers, words, lists, and settings objects. Nothing else is evaluated."""
    if isinstance(node, ast.Name):
        return _WORDS.get(node.id.lower(), node.id)
    if isinstance(node, ast.Tuple | ast.List):
        return tuple(map(_value, node.elts))
    if isinstance(node, ast.Dict):
        pairs = zip(node.keys, node.values, strict=True)
        return {_value(key): _value(item) for key, item in pairs if key}
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) in CONSTRUCTIBLE:
        keywords = {str(keyword.arg): _value(keyword.value) for keyword in node.keywords}
        return find_class(ast.unparse(node.func))(*map(_value, node.args), **keywords)
    return ast.literal_eval(node)


def assignments(texts: Iterable[str]) -> dict[str, Any]:
    """From --set NAME=VALUE."""
    found = {}
    for text in texts:
        name, _, value = text.partition("=")
        try:
            expression = ast.parse(value.strip(), mode="eval").body
            found[name.strip().replace("-", "_")] = _value(expression)
        except InputError:
            raise
        except (SyntaxError, ValueError, TypeError, RecursionError) as error:
            reason = f": {error}" if isinstance(error, TypeError) else ""
            raise InputError(
                "--set takes NAME=VALUE, such as discount=0.95 or "
                f"'components=Slope(damping=0.9)', not {text!r}{reason}"
            ) from None
    return found


def build_models(
    names: Iterable[str], options: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The models, and the options of their fits. Each setting goes to the models that have it."""
    classes = {}
    for name in names:
        if name.lower() not in MODELS:
            raise InputError(f"there is no model {name!r}; choose from {', '.join(MODELS)}")
        classes[name] = model_class(name.lower())
    own = {name: inspect.signature(kind).parameters for name, kind in classes.items()}
    settings = list(dict.fromkeys(key for keys in own.values() for key in keys))
    of_fits = {key for kind in classes.values() for key in inspect.signature(kind.fit).parameters}
    for key in options:
        if key not in (*settings, *of_fits):
            raise InputError(
                f"--{key.replace('_', '-')} does not apply to --model {','.join(classes)}, "
                f"whose settings are {', '.join(settings)}"
            )
    models = {
        name: kind(**{key: value for key, value in options.items() if key in own[name]})
        for name, kind in classes.items()
    }
    return models, {key: value for key, value in options.items() if key not in settings}
