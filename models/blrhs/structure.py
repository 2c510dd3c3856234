"""The graph of conditional tables: CP, Tucker, or the user's own."""

import graphlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import listed, set_fields, whole_number

# The latent variable of CP. Those of Tucker are called after their modes.
COMPONENT = "component"


class Table(NamedTuple):
    """P(children | parents). Its tensor has the children's axes first."""

    children: tuple[str, ...]
    parents: tuple[str, ...]

    @property
    def axes(self) -> tuple[str, ...]:
        return self.children + self.parents

    def __str__(self) -> str:
        return " | ".join(", ".join(names) for names in self if names)


def parse_table(text: object) -> Table:
    """Read "weekday, hour | component"."""
    sides = str(text).split("|")
    names = [tuple(name.strip() for name in side.split(",")) for side in sides]
    every = [name for side in names for name in side]
    if not isinstance(text, str) or len(sides) > 2 or "" in every or len(set(every)) < len(every):
        raise InputError(f"a table is written 'a' or 'a, b | c, d', each name once, not {text!r}")
    return Table(names[0], names[1] if len(names) == 2 else ())


def check_names(what: str, names: Iterable[Any]) -> tuple[str, ...]:
    checked = tuple(listed(names))
    for name in checked:
        if not isinstance(name, str) or not name or name != name.strip() or {*",|"} & {*name}:
            raise InputError(f"{what} must be names without ',' or '|', not {name!r}")
        if checked.count(name) > 1:
            raise InputError(f"{what} has the name {name!r} twice")
    return checked


@dataclass(frozen=True, kw_only=True)
class Structure:
    """A Bayesian network over the tensor's modes and some latent variables.

    latent: the number of levels of each latent variable, by its name.
    tables: such as "component" or "hour | weekday, component". Every mode and every latent variable
        stands before the bar in exactly one.
    """

    latent: Any
    tables: Sequence[str]

    def __post_init__(self) -> None:
        try:
            latent = dict(self.latent)
        except (TypeError, ValueError):
            raise InputError(f"latent must map names to sizes, not {self.latent!r}") from None
        names = check_names("latent", latent)
        tables = [parse_table(text) for text in listed(self.tables)]
        children = check_names("the left of the tables", [n for t in tables for n in t.children])
        for name in (*names, *(name for table in tables for name in table.parents)):
            if name not in children:
                raise InputError(f"no table gives the distribution of {name!r}")
        try:
            graphlib.TopologicalSorter({n: t.parents for t in tables for n in t.children}).prepare()
        except graphlib.CycleError as error:
            raise InputError(f"the tables form a cycle: {' → '.join(error.args[1])}") from None
        sizes = tuple((name, whole_number(f"the size of {name!r}", latent[name])) for name in names)
        set_fields(self, latent=sizes, tables=tuple(map(str, tables)))

    def __str__(self) -> str:
        return "[" + ", ".join(f"{name} {size}" for name, size in self.latent) + "]"


# A whole number is CP, and a tuple Tucker.
Rank = int | tuple[int, ...] | Structure


def check_rank(name: str, rank: Any) -> Rank:
    if isinstance(rank, Structure):
        return rank
    if isinstance(rank, Iterable) and not isinstance(rank, str):
        return tuple(whole_number(f"each part of {name}", part) for part in rank)
    return whole_number(name, rank)


def structure_of(rank: Rank, modes: Mapping[str, int]) -> Structure:
    if isinstance(rank, Structure):
        return rank
    if isinstance(rank, int):
        tables = [COMPONENT, *(f"{mode} | {COMPONENT}" for mode in modes)]
        return Structure(latent={COMPONENT: rank}, tables=tables)
    if len(rank) != len(modes):
        raise InputError(
            f"the Tucker rank {rank} has {len(rank)} parts, but the tensor has {len(modes)} "
            f"modes: {', '.join(modes)}"
        )
    latent = {f"{mode}_{COMPONENT}": size for mode, size in zip(modes, rank, strict=True)}
    tables = [f"{mode} | {name}" for mode, name in zip(modes, latent, strict=True)]
    return Structure(latent=latent, tables=[", ".join(latent), *tables])


def narrowed(rank: int, modes: Mapping[str, int], mode: str, kinds: int) -> Structure:
    """CP in which the components mix only a few kinds of profile over one mode."""
    kind = f"{mode}_{COMPONENT}"
    tables = [f"{name} | {kind if name == mode else COMPONENT}" for name in modes]
    mixing = [COMPONENT, f"{kind} | {COMPONENT}"]
    return Structure(latent={COMPONENT: rank, kind: kinds}, tables=mixing + tables)


class Graph:
    """A structure on a tensor of known shape."""

    def __init__(self, rank: Rank, modes: Mapping[str, int]) -> None:
        self.rank, self.modes = rank, tuple(modes)
        for name in modes:
            if not isinstance(rank, Structure) and name.split("_")[-1] == COMPONENT:
                raise InputError(
                    f"the name {name!r} is kept for a latent variable; rename the mode"
                )
        structure = structure_of(rank, modes)
        self.latent = dict(structure.latent)
        self.tables = tuple(map(parse_table, structure.tables))
        self.sizes: dict[Any, int] = {**modes, **self.latent}
        children = {name for table in self.tables for name in table.children}
        for name in self.latent.keys() & modes.keys():
            raise InputError(f"{name!r} is both a mode and a latent variable")
        for name in sorted(children ^ self.sizes.keys()):
            problem = "has no table" if name in modes else "is neither a mode nor latent"
            raise InputError(f"{name!r} {problem}; the modes are {', '.join(modes)}")
        self.table_axes = [table.axes for table in self.tables]
        self.table_shapes = [self.shape(axes) for axes in self.table_axes]
        self.table_sizes = [math.prod(shape) for shape in self.table_shapes]

    def shape(self, axes: Iterable[str]) -> tuple[int, ...]:
        return tuple(self.sizes[axis] for axis in axes)

    def size(self, axes: Iterable[str]) -> int:
        return math.prod(self.shape(axes))

    @property
    def parameters(self) -> int:
        """The free ones, with λ."""
        return 1 + sum(self.size(table.axes) - self.size(table.parents) for table in self.tables)
