"""Options that many functions share are described once, and each docstring gets those it needs."""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

Described = TypeVar("Described", bound=Callable[..., Any])

MODEL_OPTIONS = {
    "y": "the counts, as an array or a tensor [series, time]. NaN is a missing count.",
    "seasons": "the periods of the seasons in steps, such as (7,), or `Season`s. A table has those "
    "of its frequency by default, and () means none.",
    "components": "a `Level`, `Slope` or `Regression` with settings of its own.",
    "discount": "the share of its information that a component keeps at each step. Its memory is "
    "about 1 / (1 − discount) steps.",
    "discount_missing": "whether information is lost at a missing step too.",
    "random_effect": "ρ. The variance of the log rate is divided by it, so 1 means none.",
    "random_effect_variance": "a variance added to that of the log rate. If neither this nor "
    "`random_effect` is given, each series learns it.",
    "outlier_limit": "an update takes a count as at most this many times 1 + the mean + the "
    "standard deviation of its forecast. `math.inf` turns that off.",
    "prior_window": "the number of first observations that set the level's automatic prior.",
    "groups": 'a label for each series, or several groupings such as {"store": …, "aisle": …}. '
    "The series of a group share seasons and shocks.",
    "regressors": "a mapping from names to values, each [time] or [series, time].",
    "modes": "names for the modes of the folded tensor.",
    "start": "with seasons, the phase of the first step in its cycle.",
    "restarts": "the number of random starts, which run as one batch.",
    "epochs": "the most passes over the data.",
    "tolerance": "the relative change in a pass below which the fit ends.",
    "chains": "the number of chains, which run as one batch.",
    "warmup": "the sweeps of each chain before its first draw.",
    "draws": "the draws that each chain keeps.",
    "thin": "the sweeps from one draw to the next. If none of warmup, draws and thin is given, a "
    "small run goes on until its chains agree, within a cap.",
    "effective_size": "go on until the chains agree, and the draws are worth so many independent "
    "ones.",
    "max_sweeps": "the cap on a run that goes on.",
    "keep": "the names of the variables whose draws are kept. The default is all but large ones.",
    "snapshots": "the number of whole states that each chain keeps for predictions.",
    "memory_budget": "the bytes for the work of a sweep. Chains take turns in chunks that fit.",
    "checkpoint": "a file to which the run is saved. If it exists, the run goes on from it.",
    "checkpoint_every": "the seconds between two saves of the checkpoint.",
    "device": 'such as "cpu" or "cuda". The default is that of the data.',
    "dtype": "torch.float64, which is the default, or torch.float32 for the results.",
    "seed": "the same seed gives the same draws. It is also the default seed of forecasts.",
    "backend": '"fused" for the compiled kernels, "torch" for plain tensor code, or "auto".',
    "progress": "True for a progress bar, or a function of (done, total).",
}


def described_names(docstring: str) -> set[str]:
    """Those of its entries such as "epochs, tolerance: …"."""
    heads = re.findall(r"^(\w+(?:, \w+)*): ", docstring, re.MULTILINE)
    return {name for head in heads for name in head.split(", ")}


def with_help(
    texts: Mapping[str, str], further: Sequence[str] = ()
) -> Callable[[Described], Described]:
    """Add an entry to the docstring for each parameter that it lacks and `texts` has.

    further: the names that its last `**` takes.
    """

    def describe(function: Described) -> Described:
        own = inspect.cleandoc(function.__doc__ or "")
        known = described_names(own)
        entries = [
            textwrap.fill(f"{name}: {texts[name]}", 92, subsequent_indent="    ")
            for name in (*inspect.signature(function).parameters, *further)
            if name in texts and name not in known
        ]
        function.__doc__ = "\n".join([own if known else f"{own}\n", *entries]).rstrip()
        return function

    return describe


with_model_help = with_help(MODEL_OPTIONS)
