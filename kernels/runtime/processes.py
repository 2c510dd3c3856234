"""Make calls in other Python processes, so that a crash, a hang or a GPU's fault ends only those.

multiprocessing would run the user's main script again in each process, or else fork CUDA's state.
"""

import faulthandler
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, NamedTuple

# It takes no argument, and it and its value can be pickled.
Call = Callable[[], Any]
_LONGEST_REASON = 300
_SECONDS_TO_OPEN = 300


class Result(NamedTuple):
    value: Any = None
    error: str | None = None  # why there is no value
    made: bool = True  # false if no process could begin the call
    late: bool = False  # whether it ran out of time


class CallFailed(Exception):
    """Its message is the whole reason."""


def describe_error(error: BaseException) -> str:
    kind = "" if isinstance(error, CallFailed) else f"{type(error).__name__}: "
    return kind + " ".join(str(error).split())[:_LONGEST_REASON]


def start_python(
    function: Callable[..., None], *arguments: str, threads: int, **streams: Any
) -> subprocess.Popen[bytes]:
    """A Python that finds the same modules as this one, and calls the function."""
    if not sys.executable or getattr(sys, "frozen", False):
        raise OSError("this program cannot start another Python")
    # Under PYTHONPATH, a user's own files would shadow those that Python needs for its start.
    path = [entry for entry in sys.path if isinstance(entry, str)]
    program = (
        f"import sys; sys.path[:] = {path!a}; "
        f"from {function.__module__} import {function.__name__} as run; run(*sys.argv[1:])"
    )
    command = [sys.executable, "-P", "-c", program, *arguments]
    return subprocess.Popen(command, env=os.environ | {"OMP_NUM_THREADS": str(threads)}, **streams)


def _end_with_parent() -> None:
    """A parent that is killed cannot end its workers, which would go on holding the GPU."""
    parent = os.getppid()
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def serve() -> None:
    """A worker's life: answer calls until its input ends."""
    threading.Thread(target=_end_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    # Whatever a library prints must not reach the pipe of the results.
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    while True:
        try:
            pickled, seconds = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        # This timer needs no GIL, so it also ends a call that hangs in compiled code.
        faulthandler.dump_traceback_later(seconds, exit=True)
        try:
            result = Result(pickle.loads(pickled)())
        except Exception as error:
            result = Result(error=describe_error(error))
        faulthandler.cancel_dump_traceback_later()
        pickle.dump(result, results)
        results.flush()


class Worker:
    """A process that makes calls one at a time. After any failure, a new process takes its place.

    opening: each process's first call. If that fails, the call that needed it is not made.
    """

    def __init__(self, threads: int, opening: Call | None = None) -> None:
        self._threads, self._opening, self._interrupted = threads, opening, False
        self._process: subprocess.Popen[bytes] | None = None

    def call(self, call: Call, seconds: float) -> Result:
        if self._process is None and (error := self._start()):
            return Result(error=error, made=False)
        return self._ask(call, seconds)

    def _start(self) -> str | None:
        try:
            self._printed = tempfile.TemporaryFile()  # noqa: SIM115
        except OSError as error:
            return describe_error(error)
        try:
            self._process = start_python(
                serve,
                threads=self._threads,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._printed,
            )
        except OSError as error:
            self._printed.close()
            return describe_error(error)
        if self._interrupted:  # another thread has asked for that meanwhile
            self._process.kill()
        # Any call at all shows that the process has started.
        return self._ask(self._opening or os.getpid, _SECONDS_TO_OPEN).error

    def _ask(self, call: Call, seconds: float) -> Result:
        process, began = self._process, time.monotonic()
        assert process and process.stdin and process.stdout  # noqa: PT018
        request = pickle.dumps(call), seconds
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            result: Result = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            late = time.monotonic() - began >= seconds
            error = f"it did not end in {seconds:g} s" if late else self._death()
            result = Result(error=error, late=late)
        if result.error:
            self.close()
        return result

    def _death(self) -> str:
        assert self._process
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(5)
        code = self._process.returncode
        how = signal.strsignal(-code) if code and code < 0 else f"exit code {code}"
        self._printed.seek(0)
        last = self._printed.read().decode(errors="replace").strip().rpartition("\n")[2]
        printed = f"; it last printed: {last[:_LONGEST_REASON]}" if last else ""
        return f"its process died ({how}{printed})"

    def interrupt(self) -> None:
        """From any thread: fail the call at hand, and all later ones."""
        self._interrupted = True
        if process := self._process:
            process.kill()

    def close(self) -> None:
        if self._process:
            self._process.kill()
            with suppress(OSError), self._printed, self._process:
                self._process = None


def call_in_parallel(
    groups: Sequence[Mapping[str, Call]],
    *,
    processes: int,
    seconds: float,
    opening: Call | None = None,
) -> Generator[tuple[str, Result], None, None]:
    """Each call's name and result, as it comes. A group has a worker of its own, of one thread.

    Calls whose worker could not open are tried once more at the end, one process at a time: a GPU
    may have room for only a few processes, or be set to admit one.
    """
    left: dict[str, Call] = {}
    calls = {name: call for group in groups for name, call in group.items()}
    crowded = min(processes, len(groups)) > 1
    for name, result in _call_groups(groups, processes, seconds, opening):
        if crowded and not result.made:
            left[name] = calls[name]
        else:
            yield name, result
    yield from _call_groups([left], 1, seconds, opening)


def _call_groups(
    groups: Sequence[Mapping[str, Call]], processes: int, seconds: float, opening: Call | None
) -> Iterator[tuple[str, Result]]:
    arrivals = SimpleQueue[tuple[str, Result] | BaseException]()

    def work(worker: Worker, group: Mapping[str, Call]) -> None:
        result = Result()
        try:
            for name, call in group.items():
                if result.made:
                    result = worker.call(call, seconds)
                arrivals.put((name, result))
        except BaseException as error:
            arrivals.put(error)
        finally:
            worker.close()

    workers, pool = [Worker(1, opening) for _ in groups], ThreadPoolExecutor(processes)
    try:
        for worker, group in zip(workers, groups, strict=True):
            pool.submit(work, worker, group)
        for _ in range(sum(map(len, groups))):
            if isinstance(arrival := arrivals.get(), BaseException):
                raise arrival
            yield arrival
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.interrupt()
        pool.shutdown()
