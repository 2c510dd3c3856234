"""A fused operation: a `torch.library` op that runs the launch of its tensors' device."""

import pkgutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from itertools import count
from typing import Any, Generic, ParamSpec, get_args, get_origin, get_type_hints

import torch

from gputensor.kernels.runtime.cases import Case, Source
from gputensor.kernels.runtime.errors import logger
from gputensor.kernels.runtime.tuples import leaves
from gputensor.kernels.runtime.verdicts import settle

_Arguments = ParamSpec("_Arguments")
_SCALARS = {int: "int", float: "float", bool: "bool"}
# A tuple's type, and for each item its index among the tensors and then numbers, or its own plan.
_Plan = tuple[Any, list[Any]]
_LIBRARY = torch.library.Library("gputensor", "DEF")

_OPERATIONS: dict[str, "Operation[...]"] = {}
_expected: ContextVar[Sequence[str]] = ContextVar("expected", default=())


@cache
def _fields(kind: Any) -> dict[str, Any]:
    """The types of a tuple's items by name; none if it is a tensor or a number."""
    if get_origin(kind) is tuple:
        return {str(index): item for index, item in enumerate(get_args(kind))}
    return get_type_hints(kind) if hasattr(kind, "_fields") else {}


def _leaf_types(name: str, kind: Any) -> Iterator[tuple[str, Any]]:
    for field, item in _fields(kind).items():
        yield from _leaf_types(f"{name}_{field}", item)
    if not _fields(kind):
        yield name, kind


def _rebuild(plan: _Plan, flat: list[Any]) -> Any:
    """A short sweep spends much of its time here, so it makes no call for a leaf."""
    kind, parts = plan
    items = [flat[part] if type(part) is int else _rebuild(part, flat) for part in parts]
    return tuple.__new__(kind, items)


def _plan(kind: Any, tensors: Iterator[int], numbers: Iterator[int]) -> _Plan | int:
    if fields := _fields(kind):
        return get_origin(kind) or kind, [_plan(item, tensors, numbers) for item in fields.values()]
    return next(numbers if kind in _SCALARS else tensors)


class Operation(Generic[_Arguments]):
    """Its op has a list of tensors for each argument that holds any, and then all the numbers.

    It returns nothing: the caller allocates the results.
    """

    def __init__(self, declaration: Callable[_Arguments, None], writes: Sequence[str]) -> None:
        self.name = declaration.__name__.removeprefix("_fused_")
        self._folder = declaration.__module__.rpartition(".")[0]
        self.family = self._folder.split(".")[2]
        types = get_type_hints(declaration)
        del types["return"]
        # Where each list's tensors, and the numbers, are among the arguments' leaves.
        positions, numbers, self._number_positions = dict[str, list[int]](), [], []
        every = ((name, *leaf) for name, kind in types.items() for leaf in _leaf_types(name, kind))
        for position, (name, leaf, kind) in enumerate(every):
            if kind in _SCALARS:
                numbers.append(f"{_SCALARS[kind]} {leaf}")
                self._number_positions.append(position)
            else:
                positions.setdefault(name, []).append(position)
        lists, self._tensor_positions = list(positions), list(positions.values())
        sources = count(), count(sum(map(len, self._tensor_positions)))
        self._plan: _Plan = tuple, [_plan(kind, *sources) for kind in types.values()]
        self._written = [name in writes for name in lists]
        typed = [
            f"Tensor({name}!)[] {name}" if name in writes else f"Tensor[] {name}" for name in lists
        ]
        _LIBRARY.define(f"{self.name}({', '.join(typed + numbers)}) -> ()")
        for device in ("cpu", "cuda"):
            _LIBRARY.impl(self.name, partial(self.launch, device), device.upper())
        torch.library.register_fake(f"gputensor::{self.name}", self._check_devices, lib=_LIBRARY)
        self.op = getattr(torch.ops.gputensor, self.name).default
        # For each GPU on which it has been checked: what is wrong there, if anything is.
        self.faults: dict[torch.device, str | None] = {}
        self._warned: set[torch.device] = set()
        _OPERATIONS[self.name] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _declared_in, (self._folder, self.name)

    def flatten(self, arguments: Sequence[Any]) -> list[Any]:
        """The op's arguments."""
        every = leaves(tuple(arguments))
        lists = [[every[index] for index in indices] for indices in self._tensor_positions]
        return lists + [every[position] for position in self._number_positions]

    def __call__(self, *arguments: _Arguments.args, **_: _Arguments.kwargs) -> None:
        self.op(*self.flatten(arguments))

    def _check_devices(self, *flat: Any) -> None:
        """Outside the CPU, a stray tensor would be read as an address on the device."""
        devices = {tensor.device for tensors in flat[: len(self._written)] for tensor in tensors}
        if len(devices) > 1:
            raise RuntimeError(f"{self.name} got tensors on {sorted(map(str, devices))}")

    def launch(self, kind: str, *flat: Any) -> None:
        """Run the launch for "cpu" or "cuda" on the op's arguments."""
        if kind != "cpu":
            self._check_devices(*flat)
        own, copies = [], []
        for given, written in zip(flat, self._written, strict=False):
            for tensor in given:
                own.append(tensor.detach() if tensor.requires_grad else tensor)
                if not tensor.is_contiguous():
                    own[-1] = own[-1].contiguous()
                    if written:
                        copies.append((tensor, own[-1]))
        own += flat[len(self._written) :]
        _find_launch(kind, self._folder, self.name)(*_rebuild(self._plan, own))
        for tensor, copy in copies:
            tensor.copy_(copy)

    def cases(self) -> list[Case]:
        """Its small cases. They may share tensors, so run them on copies."""
        return getattr(import_module(f"gputensor.kernels.{self.family}.cases"), self.name)(Source())

    def runs_on(self, device: torch.device) -> bool:
        """On a GPU, the first call checks the launch against the CPU's, and warns if it fails."""
        if device.type != "cuda":
            return True
        if device not in self.faults:
            settle([self, *_named(_expected.get())], device)
        if (fault := self.faults[device]) and device not in self._warned:
            self._warned.add(device)
            logger.warning(
                "the fused kernel %s failed its check on %s, so its slower torch definition "
                "takes over: %s",
                *(self.name, device, fault),
            )
        return not fault


def _declared_in(folder: str, name: str) -> Operation[...]:
    import_module(f"{folder}.definition")
    return _OPERATIONS[name]


def _named(names: Iterable[str]) -> list[Operation[...]]:
    return [_OPERATIONS.get(name) or all_operations()[name] for name in names]


@contextmanager
def expecting(names: Sequence[str]) -> Iterator[None]:
    """The work inside may need these operations, so a GPU's first check takes them all at once."""
    token = _expected.set(names)
    try:
        yield
    finally:
        _expected.reset(token)


def faults_of(names: Iterable[str], device: torch.device) -> dict[str, str]:
    """What is wrong with these kernels on a GPU, by the name of each that fails its check."""
    settle(operations := _named(names), device)
    return {one.name: fault for one in operations if (fault := one.faults[device])}


def all_operations() -> dict[str, Operation[...]]:
    """By name. Each is declared in the module of its torch definition."""
    package = import_module("gputensor.kernels")
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        if module.name.endswith(".definition"):
            import_module(module.name)
    return dict(sorted(_OPERATIONS.items()))


@cache
def _find_launch(kind: str, folder: str, name: str) -> Callable[..., None]:
    """The device's own launch if it has one, or else the common one with its launcher."""
    if find_spec(own := f"{folder}.{kind}"):
        return getattr(import_module(own), name)
    launcher = import_module(f"gputensor.kernels.runtime.{kind}_launcher")
    return partial(getattr(import_module(f"{folder}.launch"), name), launcher)


def operation(
    *, writes: Sequence[str]
) -> Callable[[Callable[_Arguments, None]], Operation[_Arguments]]:
    """Declare `_fused_NAME` in a folder's `definition.py`.

    Functions called NAME are found on first use: the cases in the family's `cases.py`, and the
    launch in `launch.py`, or in `cpu.py` and `cuda.py` if the devices split the work differently.

    writes: the arguments whose tensors it overwrites.
    """
    return partial(Operation, writes=writes)
