"""What a command costs before its work: the help, and a first and a second run of each model."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

MODELS = "auto", "pgds", "blrhs", "btf", "pyinar"


def _python(*arguments: str, **environment: str) -> tuple[str, str]:
    """Its seconds, and what it wrote to standard error."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments],
        capture_output=True,
        text=True,
        check=True,
        env=os.environ | environment,
    )
    return f"{time.perf_counter() - start:.1f}", done.stderr


def _command(*arguments: str, **environment: str) -> tuple[str, str]:
    return _python("-m", "gputensor", *arguments, **environment)


def rows() -> Iterator[list[str]]:
    yield ["Command", "First run, s", "Says that it compiles", "Second run, s", "Says so again"]
    yield ["`gputensor --help`", _command("--help")[0], "", _command("--help")[0], ""]
    first, second = (_python("-c", "import torch")[0] for _ in range(2))
    yield ["`import torch`", first, "", second, ""]
    for model in MODELS:
        with tempfile.TemporaryDirectory() as folder:
            counts = Path(folder, "counts.csv")
            counts.write_text("y\n" + "".join(f"{step * step % 11}\n" for step in range(60)))
            row = [f"`forecast --model {model}`"]
            for _ in range(2):
                arguments = "forecast", str(counts), "--horizon", "7", "--model", model
                taken, notes = _command(*arguments, NUMBA_CACHE_DIR=folder)
                row += [taken, "yes" if "compiling" in notes else "no"]
            yield row
