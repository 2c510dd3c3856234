"""What an edit recompiles, counted in fresh processes on a copy of the package."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gputensor

# The cheapest kernels that will do. The last two, of two families, both use `log`.
PROGRAM = """
import json
from numba.core import event
from gputensor.kernels.runtime.operation import all_operations
from gputensor.kernels.runtime.verdicts import outcome

compilations, results = {}, {}
for name in ("pgds_weights", "pgds_forward", "sparse_ratios"):
    operation = all_operations()[name]
    with event.install_recorder("numba:compile") as recorder:
        tensors = outcome(operation, operation.cases()[0], "cpu")
    compilations[name] = sum(happened.is_start for _, happened in recorder.buffer)
    results[name] = tensors[-1].flatten().tolist()
print(json.dumps([compilations, results]))
"""


def run(package):
    """The operations that compiled anything, and the last tensor of each."""
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM],
        capture_output=True,
        text=True,
        cwd=package.parent,
        env=os.environ | {"PYTHONPATH": str(package.parent), "NUMBA_CACHE_DIR": ""},
    )
    assert done.returncode == 0, done.stderr
    compilations, results = json.loads(done.stdout)
    return {name for name, count in compilations.items() if count}, results


def edit(path, old, new):
    source = path.read_text()
    assert source.count(old) == 1
    path.write_text(source.replace(old, new))


def cache_files(package):
    return set(package.rglob("*.nb[ic]"))


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    copy = tmp_path_factory.mktemp("edited") / "gputensor"
    ignored = shutil.ignore_patterns("__pycache__", "*.gz")
    return shutil.copytree(Path(gputensor.__file__).parent, copy, ignore=ignored)


@pytest.fixture(scope="module")
def latest(package):
    """The results of the last run. Each test leaves the cache warm for the next."""
    compiled, results = run(package)
    assert compiled == results.keys()
    return results


def run_again(package, latest):
    """The operations that compiled, and those whose results changed."""
    before = cache_files(package)
    compiled, results = run(package)
    changed = {name for name in results if results[name] != latest[name]}
    latest.update(results)
    # The new files have replaced the stale ones.
    assert cache_files(package) != before
    assert len(cache_files(package)) == len(before)
    return compiled, changed


def test_an_edit_to_one_family_leaves_the_others_in_the_cache(package, latest):
    edit(package / "kernels/pgds/weights/launch.py", "max(gammas[k] / (", "max(7 + 0 / (")
    assert run_again(package, latest) == ({"pgds_weights"}, {"pgds_weights"})
    assert set(latest["pgds_weights"]) == {7}


def test_an_edit_to_a_shared_function_recompiles_its_users_in_two_families(package, latest):
    shared = package / "kernels/random/special/elementary.py"
    edit(shared, "fma(2.0, s, small)", "fma(2.001, s, small)")
    users = {"pgds_forward", "sparse_ratios"}
    assert run_again(package, latest) == (users, users)
