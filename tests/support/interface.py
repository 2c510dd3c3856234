"""The public interface as sorted lines.

Run it to add new lines to the record of the releases, and to rewrite the stub for type checkers.
"""

import inspect
from pathlib import Path

import typer.main

import gputensor as gt
from gputensor.cli import app

RELEASED = Path(__file__).parents[1] / "fixtures" / "interface.txt"
STUB = Path(gt.__file__).with_suffix(".pyi")


def stub():
    """The exports load on first use, which a type checker cannot follow."""
    homes = sorted((module, name) for name, module in gt._HOMES.items())
    lines = [
        "# Written by tests/support/interface.py, for type checkers and editors.",
        "# ruff: noqa: I001",
        *(f"from gputensor import {name} as {name}" for name in gt._SUBMODULES),
        *(f"from {module} import {name} as {name}" for module, name in homes),
        "",
        "__version__: str",
    ]
    return "".join(f"{line}\n" for line in lines)


def _parameters(name, function):
    """One that may be given by position has its index, and an optional one an equals sign."""
    given = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    for index, one in enumerate(given):
        position = f"{index}: " if one.kind is one.POSITIONAL_OR_KEYWORD else ""
        yield f"{name}({position}{one.name}{'' if one.default is one.empty else '='})"


def _lines(name, value):
    yield name
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from _lines(f"{name}.{member}", getattr(value, member))
    elif inspect.isclass(value):
        own = [base for base in value.__mro__ if base.__module__.startswith("gputensor")]
        for member in {
            one for base in own for one in (*vars(base), *inspect.get_annotations(base))
        }:
            if not member.startswith("_"):
                yield from _lines(f"{name}.{member}", getattr(value, member, None))
        if not name.endswith(
            ("Fit", "Error", "Marginals", "Summary", "NamedTensor", "Calibration")
        ):
            yield from _parameters(name, value)
    elif inspect.isfunction(value) or inspect.ismethod(value):
        yield from _parameters(name, value)


def current():
    flags = (
        f"gputensor {name} {flag}"
        for name, command in typer.main.get_command(app).commands.items()
        for option in command.params
        for flag in (*option.opts, *option.secondary_opts)
    )
    return {*_lines("gt", gt), *flags}


def released():
    """The file has a line for each owner, with what follows it."""
    for line in RELEASED.read_text().splitlines():
        owner, *rest = line.split(" | ")
        yield from (owner + one for one in rest)


if __name__ == "__main__":
    STUB.write_text(stub())
    owners = {}
    for line in sorted(current() | (set(released()) if RELEASED.exists() else set())):
        cut = line.rindex(" ") if line.startswith("gputensor") else (line + "(").index("(")
        cut = line.rfind(".") if cut == len(line) else cut
        owners.setdefault(line[: max(cut, 0)], []).append(line[max(cut, 0) :])
    RELEASED.write_text("".join(" | ".join([key, *rest]) + "\n" for key, rest in owners.items()))
