"""The options that the functions on tables share, as `help()` describes them."""

import inspect
from typing import Any

from gputensor.models.inputs.help_texts import MODEL_OPTIONS, Described, with_help
from gputensor.tables.options import ContextOptions, ReadOptions, TableOptions, declarations

TABLE_OPTIONS = {name: MODEL_OPTIONS[name] for name in ("dtype", "backend", "progress")} | {
    "frame": "a pandas or polars frame, a pandas Series with dates, or the path of a file.",
    "model": "such as `DCMM()`. The default is `Auto()`. Seasons left unset follow the frequency.",
    "horizon": "the number of steps to forecast.",
    "quantiles": "the levels of the columns q0.05 and so on.",
    "samples": "the number of paths that are drawn where the result needs them.",
    "accumulate": "forecast running totals over the horizon, such as the demand in a lead time.",
    "totals": 'columns such as "store", for each of whose values a total is forecast; or "all".',
    "ended": '"drop" leaves out series whose counts ended long ago, and "keep" silences the note.',
    "future": "a table of the regressors' values over the horizon. Rows of the first table whose "
    "count is empty give them too.",
    "fit_options": 'further arguments of the model\'s `fit`, such as {"chains": 8}.',
    "report": "an .html file to write, with the answer, its scores and pictures.",
    "device": '"cpu" or "cuda". By default a large job takes the GPU, if there is one.',
    "seed": "the same seed gives the same result. None takes a fresh one.",
    "reading": "the options below, for a table that is not read rightly by itself.",
}
_DECLARED = {name: one.help for name, one in declarations(TableOptions).items()}


def with_table_help(function: Described) -> Described:
    """Describe its options in its docstring."""
    reads = "reading" in inspect.signature(function).parameters
    further = list(declarations(ReadOptions)) if reads else []
    return with_help(TABLE_OPTIONS | _DECLARED, further)(function)


def with_table_options(function: Described) -> Described:
    """Likewise, and show each option of the context by name, though a last `**` takes it."""
    signature: Any = inspect.signature(function)
    *own, rest = signature.parameters.values()
    context = [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=one.option.default, annotation=one.type)
        for name, one in declarations(ContextOptions).items()
    ]
    shown = [*own, *context, rest.replace(name="reading")]
    vars(function)["__signature__"] = signature.replace(parameters=shown)
    return with_table_help(function)
