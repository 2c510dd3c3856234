"""Rivals for a file, a full disk, damaged fits and forked workers."""

import json
import os
import subprocess
import sys
import threading
from datetime import date, timedelta
from pathlib import Path

import polars as pl
import pytest
import safetensors
import safetensors.torch
import torch
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

import gputensor as gt
from gputensor.cli import app
from gputensor.models.storage import file_format, locks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="they use Linux's devices")
DAYS = [date(2024, 1, 1) + timedelta(day) for day in range(22)]
SALES = pl.DataFrame({"unique_id": "a", "ds": DAYS, "y": range(22)})
COMMAND = [sys.executable, "-m", "gputensor"]
FORECAST = "forecast sales.csv --horizon 3 --model empirical"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SALES[:20].write_csv("sales.csv")
    SALES[21:].write_csv("last.csv")
    gt.fit(SALES[:20], gt.Empirical()).save("sales.fit")


def invoke(arguments):
    return CliRunner().invoke(app, arguments.split(), catch_exceptions=False)


def errors(stderr):
    return [line for line in stderr.splitlines() if not line.startswith("note: ")]


def test_a_second_update_waits_and_both_days_are_kept():
    with locks.holding(Path("sales.fit")):
        second = subprocess.Popen(
            [*COMMAND, "update", "sales.fit", "last.csv"], stderr=subprocess.PIPE, text=True
        )
        assert "waiting for another process" in second.stderr.readline()
        gt.load("sales.fit").update(SALES[20:21]).save("sales.fit")
    second.communicate()
    assert second.returncode == 0
    assert_frame_equal(gt.load("sales.fit").forecast(1), gt.fit(SALES, gt.Empirical()).forecast(1))
    assert sorted(os.listdir()) == ["last.csv", "sales.csv", "sales.fit"]


def test_a_lock_passes_from_each_file_to_the_one_that_replaces_it():
    def add_one():
        for _ in range(20):
            with locks.holding(Path("count")):
                Path("draft").write_text(str(int(Path("count").read_text()) + 1))
                os.replace("draft", "count")

    Path("count").write_text("0")
    threads = [threading.Thread(target=add_one) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert Path("count").read_text() == "80"


def test_an_update_does_not_save_over_what_a_writer_with_no_lock_has_saved(monkeypatch):
    update = gt.TableFit.update

    def overtaken(fit, *arguments, **options):
        update(fit, SALES[20:21]).save("sales.fit")
        return update(fit, *arguments, **options)

    monkeypatch.setattr(gt.TableFit, "update", overtaken)
    result = invoke("update sales.fit last.csv")
    assert result.exit_code == 2
    assert "another process has changed sales.fit" in result.stderr
    assert gt.load("sales.fit").last_time == DAYS[20]


@pytest.mark.parametrize(
    "arguments",
    [
        "fit last.csv --freq 1d --model empirical --out sales.csv",
        "update sales.fit last.csv --out sales.csv",
    ],
)
def test_a_fit_replaces_no_table(arguments):
    result = invoke(arguments)
    assert (result.exit_code, "other than a saved fit" in result.stderr) == (2, True)
    assert Path("sales.csv").read_text() == SALES[:20].write_csv()
    assert invoke(arguments.replace("--out sales.csv", "--out sales.fit")).exit_code == 0


def test_the_file_on_standard_input_is_not_replaced():
    with open("sales.csv") as source:
        arguments = [*COMMAND, "forecast", "-", "--horizon", "1", "--out", "sales.csv"]
        done = subprocess.run(arguments, stdin=source, capture_output=True, text=True)
    assert done.stderr == "error: cannot write sales.csv: it is the file on standard input\n"
    assert Path("sales.csv").read_text() == SALES[:20].write_csv()


@pytest.mark.parametrize("name", ["full.csv", "full.parquet"])
def test_a_full_disk_gets_one_message(name):
    os.symlink("/dev/full", name)
    result = invoke(f"{FORECAST} --out {name}")
    assert errors(result.stderr) == [f"error: cannot write {name}: No space left on device"]


def test_a_full_disk_under_standard_output_gets_one_message():
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [*COMMAND, *FORECAST.split()], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert errors(done.stderr) == ["error: cannot write standard output: No space left on device"]
    assert done.returncode == 2


def test_running_out_of_memory_gets_one_message(monkeypatch):
    monkeypatch.setattr(gt.Empirical, "fit", lambda *_, **__: torch.empty(2**60, dtype=torch.int8))
    (message,) = errors(invoke(FORECAST).stderr)
    assert message.startswith("error: the memory has run out")


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("start", "2024"),
        ("start", 10**12),
        ("start", None),
        ("stride", 0),
        ("stride", -1),
        ("stride", 1.5),
        ("stride", 10**20),
        ("unit", "fortnight"),
        ("unit", "microsecond"),
        ("type", "era"),
        ("day_of_month", 40),
        ("time_zone", "Nowhere"),
        ("delay", "1"),
        ("on_wall_clock", True),
    ],
)
def test_a_saved_fit_with_a_bad_calendar_is_refused_by_its_field(field, value):
    with safetensors.safe_open("sales.fit", "pt") as file:
        header = json.loads(file.metadata()["gputensor"])
    header["table"]["calendar"][field] = value
    tensors = safetensors.torch.load_file("sales.fit")
    safetensors.torch.save_file(tensors, "bad.fit", {"gputensor": json.dumps(header)})
    result = invoke("forecast --from bad.fit --horizon 1")
    (message,) = errors(result.stderr)
    assert result.exit_code == 2
    assert "bad.fit is damaged" in message
    assert f"calendar's {field} cannot be {value!r}" in message


def test_a_header_too_long_for_safetensors_is_saved_as_a_tensor():
    names = [f"{number:01000}" for number in range(101_000)]
    file_format.write_file("long.fit", {"series": names, "model": None}, {"y": torch.ones(2)})
    header, tensors = file_format.read_file("long.fit")
    assert (header["series"], list(tensors)) == (names, ["y"])


FORKING = """
import multiprocessing, numpy as np, torch, gputensor as gt

def in_worker(work):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.apply_async(work).get(100))
        except gt.InputError as error:
            print(error)

def table():
    return len(gt.forecast("sales.csv", gt.Empirical(), horizon=3))

def saved():
    return len(fit.forecast(3))

def tensor():
    return gt.Empirical().fit(np.full((400, 300), 2)).forecast(1).mean.sum().item()

torch.set_num_threads(2)
tensor()
in_worker(tensor)
in_worker(table)
table()
fit = gt.load("sales.fit")
in_worker(table)
in_worker(saved)
"""


def test_a_forked_worker_works_or_is_refused_at_once():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True)
    total, rows, *refusals = done.stdout.splitlines()
    assert (total, rows) == ("800.0", "3"), done.stderr
    assert ["get_context('spawn')" in one for one in refusals] == [True, True]
