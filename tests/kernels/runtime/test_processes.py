"""Calls in other processes: what ends one of them does not end the others."""

import math
import os
import signal
import subprocess
import sys
import time
from contextlib import closing
from functools import partial
from unittest import mock

import psutil

from gputensor.kernels.runtime.processes import Result, Worker, call_in_parallel


def test_a_worker_is_replaced_after_any_failure_and_only_then():
    failures = {
        "ValueError: ": partial(math.sqrt, -1),
        "its process died (Killed)": partial(signal.raise_signal, signal.SIGKILL),
        "its process died (exit code 1; it last printed: no more)": partial(sys.exit, "no more"),
        "it did not end in 1 s": partial(time.sleep, 60),
    }
    with closing(Worker(1)) as worker:
        for reason, call in failures.items():
            before = worker.call(os.getpid, 60).value
            # Neither a library's chatter nor the terminal's Ctrl-C disturbs it.
            assert worker.call(partial(os.write, 1, b"noise\n\n"), 60) == Result(7)
            assert worker.call(partial(signal.raise_signal, signal.SIGINT), 60) == Result()
            assert worker.call(os.getpid, 60).value == before != os.getpid()
            worker.close()
            before = worker.call(os.getpid, 60).value
            assert worker.call(call, 1).error.startswith(reason)
            assert not psutil.pid_exists(before)


def test_groups_run_at_once_in_processes_of_their_own_and_results_come_as_they_are_had(tmp_path):
    """Opening a named pipe blocks until the other end is opened."""
    os.mkfifo(pipe := tmp_path / "pipe")
    groups = [
        {"reader": partial(os.open, pipe, os.O_RDONLY), "first": os.getpid},
        {"second": os.getpid, "writer": partial(os.open, pipe, os.O_WRONLY)},
    ]
    results = dict(call_in_parallel(groups, processes=2, seconds=60))
    assert next(iter(results)) == "second"
    assert not any(result.error for result in results.values())
    assert results["first"].value != results["second"].value


def test_calls_whose_worker_could_not_open_are_tried_again_alone(tmp_path):
    """Only the first process can make the folder, until a call has removed it."""
    folder = tmp_path / "taken"
    take, release = partial(os.mkdir, folder), partial(os.rmdir, folder)
    groups = [{f"wait {name}": partial(time.sleep, 3), f"release {name}": release} for name in "ab"]
    results = dict(call_in_parallel(groups, processes=2, seconds=60, opening=take))
    assert results == dict.fromkeys(["wait a", "release a", "wait b", "release b"], Result())

    folder.mkdir()
    results = dict(call_in_parallel(groups, processes=2, seconds=60, opening=take))
    assert len(results) == 4
    assert all(not one.made and "FileExistsError" in one.error for one in results.values())


def test_a_program_that_can_start_no_python_is_told_so():
    with mock.patch.object(sys, "executable", ""):
        ((_, result),) = call_in_parallel([{"one": os.getpid}], processes=1, seconds=60)
    assert result == Result(None, "OSError: this program cannot start another Python", made=False)


def test_no_worker_outlives_a_caller_that_stops_early():
    before, sleep = set(psutil.Process().children()), partial(time.sleep, 3600)
    groups = [{"quick": os.getpid, "a": sleep, "b": sleep}, {"c": sleep}, {"d": sleep}]
    with closing(call_in_parallel(groups, processes=2, seconds=3600)) as results:
        assert next(results)[0] == "quick"
        assert set(psutil.Process().children()) > before
    assert set(psutil.Process().children()) <= before


def test_a_worker_has_this_path_whatever_is_on_it(tmp_path):
    folder = tmp_path / "aw:k é"
    folder.mkdir()
    (folder / "encodings.py").write_text("raise SystemExit('a name that Python needs to start')")
    path = [str(folder), *sys.path]
    with mock.patch.object(sys, "path", [*path, tmp_path]), closing(Worker(1)) as worker:
        assert worker.call(partial(eval, "__import__('sys').path", {}), 60) == Result(path)


def test_a_busy_worker_ends_when_its_parent_is_killed():
    program = (
        "import functools, os, time; from gputensor.kernels.runtime.processes import Worker;"
        "worker = Worker(1); print(worker.call(os.getpid, 60).value, flush=True);"
        "worker.call(functools.partial(time.sleep, 3600), 3600)"
    )
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        time.sleep(0.5)  # for the second call to arrive
        parent.kill()
    alive = psutil.wait_procs([worker], timeout=5)[1]
    assert all(one.status() == psutil.STATUS_ZOMBIE for one in alive)
