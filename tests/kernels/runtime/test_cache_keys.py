"""Without compiling: a launch's key holds all that it depends on, and no other family."""

import ast
import inspect
import sys
from functools import cache
from importlib import import_module
from types import CodeType, FunctionType, ModuleType
from unittest import mock

import grimp
import pytest

from gputensor.kernels.runtime import cpu_launcher, cpu_threads
from gputensor.kernels.runtime.compilation import around, imports_of, modules_in_key
from gputensor.kernels.runtime.operation import all_operations
from gputensor.kernels.runtime.tuples import map_tensors

KERNELS = "gputensor.kernels"
FAMILIES = {"auto", "dglm", "pgds", "blrhs", "btf", "inar"}
OPERATIONS = all_operations()


def cpu_launches(operation):
    with (
        mock.patch.object(cpu_launcher, "_entry_of") as entry_of,
        mock.patch.object(cpu_launcher, "workers", return_value=1),
    ):
        for case in operation.cases():
            operation(*case)
    calls = zip(entry_of.call_args_list, entry_of.return_value.call_args_list, strict=True)
    return [(around(made.args[0], cpu_launcher._entry), run.args[0]) for made, run in calls]


def cuda_launches(operation):
    pytest.importorskip("numba_cuda")
    launcher = import_module(f"{KERNELS}.runtime.cuda_launcher")
    with (
        mock.patch.object(launcher, "start") as start,
        mock.patch.object(launcher, "_scratch_bytes", return_value=2**30),
    ):
        for case in operation.cases():
            arguments = map_tensors(lambda tensor: tensor.to("meta"), case)
            operation.launch("cuda", *operation.flatten(arguments))
    return [
        (around(call.args[0], launcher._by_shares), call.args[1]) for call in start.call_args_list
    ]


def names_in(code):
    inner = (names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


@cache
def imported_in(module):
    """By each name that it imports from a kernel module, that module and the name there."""
    return {
        one.asname or one.name: (node.module, one.name)
        for node in ast.walk(ast.parse(inspect.getsource(module)))
        if isinstance(node, ast.ImportFrom) and node.module.startswith(KERNELS)
        for one in node.names
    }


def homes_of(name, path):
    """The modules through which a global comes. Two families may have equal ones of one name."""
    source = imported_in(sys.modules[path]).get(name)
    return {path} | (homes_of(source[1], source[0]) if source else set())


def globals_of(function):
    """Each global that it names, with its scope; also those reached as `module.name`."""
    names, scopes = names_in(function.__code__), [function.__globals__]
    for scope in scopes:
        for name in names & scope.keys():
            if not isinstance(scope[name], ModuleType):
                yield name, scope[name], scope
            elif scope[name].__name__.startswith(KERNELS):
                scopes.append(vars(scope[name]))


def is_ours(value):
    return isinstance(value, FunctionType) and value.__module__.startswith("gputensor")


def modules_reached(launch):
    """Where its functions, intrinsics, classes and constants are defined, by the live objects."""
    found, functions = set(), [launch]
    for function in functions:
        found.add(function.__globals__["__name__"])
        for name, value, scope in globals_of(function):
            found |= homes_of(name, scope["__name__"])
            plain = getattr(value, "py_func", None) or getattr(value, "_defn", value)
            if isinstance(plain, type):
                found.add(plain.__module__)
            elif is_ours(plain) and plain not in functions:
                functions.append(plain)
    return {module for module in found if module.startswith("gputensor")}


def modules_of_tuples(value):
    if not isinstance(value, tuple):
        return set()
    return {type(value).__module__}.union(*map(modules_of_tuples, value)) - {"builtins"}


def folder_of(module):
    return module.split(".")[2]


@pytest.mark.parametrize("launches_of", [cpu_launches, cuda_launches], ids=["cpu", "cuda"])
@pytest.mark.parametrize("name", OPERATIONS)
def test_a_key_holds_all_that_the_launch_reaches_and_no_other_family(name, launches_of):
    launches = launches_of(OPERATIONS[name])
    assert launches
    for launch, arguments in launches:
        key, work = modules_in_key(launch), launch.__globals__["_work"].py_func
        layouts = modules_of_tuples(arguments)
        assert modules_reached(launch) | layouts <= key
        # The work may be cached by itself too.
        assert modules_reached(work) | layouts <= modules_in_key(work)
        assert FAMILIES & set(map(folder_of, key)) <= {folder_of(work.__module__)}
        assert {module for module in key if module.endswith(".cases")} <= {
            f"{KERNELS}.runtime.cases"
        }


def test_the_search_finds_far_functions_intrinsics_and_constants():
    ((launch, _),) = cpu_launches(OPERATIONS["pgds_forward"])
    far = "pgds.scalar", "random.philox", "runtime.lanes.hints", "random.limits"
    assert {f"{KERNELS}.{module}" for module in far} <= modules_reached(launch)


def test_the_shared_loop_depends_on_the_runtime_alone():
    loop = cpu_threads.share_out.py_func
    assert modules_reached(loop) <= modules_in_key(loop)
    assert set(map(folder_of, modules_in_key(loop))) == {"runtime"}


def test_the_pattern_finds_every_import_that_a_parser_does():
    graph = grimp.build_graph("gputensor", cache_dir=None)
    for module in graph.find_descendants(KERNELS):
        assert graph.find_modules_directly_imported_by(module) <= imports_of(module), module
