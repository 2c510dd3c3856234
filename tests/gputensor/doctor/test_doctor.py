"""The command, on machines that have a pretended GPU, or lack packages."""

import re
import signal
import subprocess
import sys

import psutil
import pytest
from machines import environment, run_python

from gputensor.doctor import comparison
from gputensor.kernels.runtime.operation import all_operations

DOCTOR = "-m", "gputensor", "doctor"
ABSENT = "polars", "tensorly", "arviz_stats", "arviz"
# The whole of `--speed`, with the smallest size of each timed model and one that cannot run.
SMALL_SPEED = """
from functools import partial
import torch
from gputensor.cli import main
from gputensor.doctor import rows, timing

def small(work):
    brief = {"chains": 2, "warmup": 1, "draws": 1, "epochs": 1, "selection_sweeps": (1, 1)}
    options = {key: brief.get(key, given) for key, given in work.options.items()}
    sparse = partial(timing._sparse_counts, (5, 5, 5), 50)
    data = partial(rows.weekly_counts, 2, 28) if work.forecasts else sparse
    return work._replace(options=options, data=data)

works = {work.name: small(work) for work in timing.WORKLOADS}
broken = works["DCMM"]._replace(name="Broken", options={"dtype": torch.int8})
timing.WORKLOADS = broken, *works.values()
main()
"""


def kernels_in(report):
    lines = dict(re.findall(r"^  (\w+): (.*)", report, re.MULTILINE))
    assert lines.keys() == all_operations().keys()
    return lines


def table_in(report, caption):
    head, _, *rows = report.partition(caption)[2].split("\n\n")[1].splitlines()
    names = head[2:-2].split(" | ")
    return {
        cells[0]: dict(zip(names, cells, strict=True))
        for cells in (row[2:-2].split(" | ") for row in rows)
    }


def test_without_a_gpu_it_says_that_it_checked_nothing(tmp_path):
    done = run_python(tmp_path, *DOCTOR, gpu=None, absent=ABSENT)
    if "cuda:0" in done.stdout:
        pytest.skip("this machine has a GPU")
    assert done.returncode == 0, done.stderr
    assert "no CUDA kernel was checked" in done.stdout
    assert "no polars, which is needed only for tables: pip install polars" in done.stdout
    assert done.stdout.endswith("No GPU was checked.\n")


@pytest.mark.slow
def test_it_compiles_every_cpu_kernel_if_asked(tmp_path):
    done = run_python(tmp_path, *DOCTOR, "--compile", gpu=None)
    assert done.returncode == 0, done.stderr
    assert set(kernels_in(done.stdout.partition("Kernels on cpu")[2]).values()) == {"compiled"}


@pytest.mark.slow
def test_each_fault_is_named_for_what_it_is_and_stops_nothing_else(tmp_path):
    """Each of these kernels but the last has others of its family after it."""
    faults = {"auto_cycle": "stray", "btf_sweep": "crash", "cp_counts": "compiler"}
    faults |= {"disagreements": "stray", "dispersed_sweep": "mismatch"}
    done = run_python(
        tmp_path, "-c", SMALL_SPEED, "doctor", "--speed", faults=faults, absent=ABSENT
    )
    assert done.returncode == 1, done.stderr
    kernels = kernels_in(done.stdout)
    assert "illegal memory access" in kernels.pop("auto_cycle")
    assert "illegal memory access" in kernels.pop("disagreements")
    assert "its process died" in kernels.pop("btf_sweep")
    assert "OSError: no libNVVM" in kernels.pop("cp_counts")
    assert "differ from the CPU's" in kernels.pop("dispersed_sweep")
    assert set(kernels.values()) == {"equals the CPU"}
    assert "main" not in done.launches

    fits = {
        name: row["On cuda:0, against the CPU"]
        for name, row in table_in(done.stdout, "Whole fits").items()
    }
    assert fits.keys() == comparison.WORKLOADS.keys()
    assert fits["A table"] == "skipped: it needs the package polars"
    assert fits["INAR"] == "skipped: the kernel dispersed_sweep failed"
    assert all(fits[name].startswith("agrees") for name in ("PGDS", "PAR", "DCMM", "MultiScale"))

    times = table_in(done.stdout, "Time and peak memory")
    broken = times.pop("Broken")
    assert broken["cuda:0"].startswith("FAILED: InputError: dtype must")
    assert times["Auto"]["cuda:0"] == "skipped: the kernel auto_cycle failed"
    assert all(
        re.fullmatch(r"[\d.]+ s, [\d.]+ .B", row["cpu, 2 thread(s)"]) for row in times.values()
    )
    assert float(times["DCMM"]["Speed-up of cuda:0"]) > 0
    assert "7 check(s) failed" in done.stdout


@pytest.mark.slow
def test_on_a_sound_gpu_every_model_is_compared_and_timed_unless_it_lacks_a_package(tmp_path):
    program = SMALL_SPEED.replace("= broken, *", "= *").replace("works.values()", "works.values(),")
    done = run_python(tmp_path, "-c", program, "doctor", "--speed", absent=["tensorly"])
    assert done.returncode == 0, done.stdout + done.stderr
    assert set(kernels_in(done.stdout).values()) == {"equals the CPU"}
    assert done.stdout.count("agrees") == len(comparison.WORKLOADS) - 1
    assert "| LeastSquares | skipped: it needs the package tensorly |" in done.stdout
    times = table_in(done.stdout, "Time and peak memory")
    assert all(float(row["Speed-up of cuda:0"]) >= 0 for row in times.values())


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_a_report_that_is_cut_short_keeps_its_lines_and_leaves_no_process(ending, tmp_path):
    command = [sys.executable, *DOCTOR, "--speed"]
    options = {"env": environment(tmp_path), "stdout": subprocess.PIPE, "text": True}
    options["env"].pop("PYTHONUNBUFFERED", None)
    with subprocess.Popen(command, **options) as process:
        assert any("equals the CPU" in line for line in process.stdout)
        workers = psutil.Process(process.pid).children()
        process.send_signal(ending)
        assert ("Interrupted" in process.stdout.read()) == (ending == signal.SIGINT)
    assert workers
    alive = psutil.wait_procs(workers, timeout=20)[1]
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)
