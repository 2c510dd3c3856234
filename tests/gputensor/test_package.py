"""The package as users get it."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import interface
import polars as pl
import pytest
from typer.testing import CliRunner

import gputensor as gt
from gputensor.cli import app

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


def sources():
    """Each file that must be installed, by its installed name."""
    for folder, package in (("gputensor", ""), ("kernels", "kernels/"), ("models", "models/")):
        for parent, _, names in os.walk(ROOT / folder):
            for path in (Path(parent, name) for name in names if "__pycache__" not in parent):
                yield f"gputensor/{package}{path.relative_to(ROOT / folder).as_posix()}"


@pytest.fixture
def checkout(tmp_path):
    """A copy of the project without the two symlinks, on which no build may depend."""
    copy = tmp_path / "checkout"
    for name in ("gputensor", "kernels", "models"):
        shutil.copytree(
            ROOT / name,
            copy / name,
            ignore=shutil.ignore_patterns("__pycache__", "kernels", "models"),
        )
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


def test_a_wheel_built_from_the_sdist_holds_every_file(checkout):
    run(sys.executable, "-m", "build", "--no-isolation", cwd=checkout)
    with zipfile.ZipFile(next(checkout.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == set(sources())


@pytest.mark.slow
def test_the_command_runs_when_installed_from_a_git_url(checkout, tmp_path):
    git = [
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.invalid",
        "-c",
        "commit.gpgsign=false",
    ]
    for command in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
        run(*git, *command, cwd=checkout)
    site, offline = tmp_path / "site", ["--no-deps", "--no-build-isolation", "--no-index"]
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        *offline,
        "--target",
        site,
        f"git+{checkout.as_uri()}",
    )
    shutil.rmtree(checkout)
    elsewhere = {
        "cwd": tmp_path,
        "env": os.environ | {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": ""},
    }
    sales = site / "gputensor" / "data" / "grocery_sales.csv.gz"
    arguments = "forecast", sales, "--horizon", "1", "--model", "empirical"
    first = run(site / "bin" / "gputensor", *arguments, **elsewhere)

    assert pl.read_csv(first.stdout.encode()).shape == (200, 6)
    # The installed copy compiled its own kernel, and a second run finds it.
    assert "compiling" in first.stderr
    assert list(site.glob("gputensor/kernels/runtime/__pycache__/*.nbi"))
    assert "compiling" not in run(sys.executable, "-m", "gputensor", *arguments, **elsewhere).stderr


@pytest.mark.slow
def test_the_demo_prints_its_scores_and_writes_its_files(tmp_path):
    demo = run(sys.executable, "-m", "gputensor", "demo", cwd=tmp_path)
    scores = dict(
        re.findall(r"^ *(Auto|naive: last 112 steps) +(\d\.\d{3})", demo.stdout, re.MULTILINE)
    )
    # The README quotes these two.
    assert float(scores["Auto"]) == pytest.approx(1.082, abs=0.01)
    assert float(scores["naive: last 112 steps"]) == pytest.approx(1.083, abs=0.01)
    assert pl.read_csv(tmp_path / "gputensor-demo" / "forecast.csv").shape == (200 * 14, 8)
    assert (tmp_path / "gputensor-demo" / "forecast.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "model",
    [
        "normal",
        *(
            pytest.param(one, marks=pytest.mark.slow)
            for one in ("inar", "pyinar", "pgds", "blrhs", "btf")
        ),
    ],
)
def test_each_family_has_a_demo(tmp_path, model):
    demo = CliRunner().invoke(
        app, ["demo", "--model", model, "--out", str(tmp_path)], catch_exceptions=False
    )
    assert "naive: last step" in demo.stdout
    assert {one.name for one in tmp_path.iterdir()} == {
        "forecast.csv",
        "forecast.png",
        "report.html",
    }


def test_the_citation_is_of_this_version():
    assert f"\nversion: {gt.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_every_public_name_loads():
    assert [getattr(gt, name).__name__.rpartition(".")[2] for name in gt.__all__] == gt.__all__


def test_all_that_was_released_is_still_there_and_nothing_is_public_by_accident():
    """After a deliberate addition, run tests/support/interface.py."""
    current, released = interface.current(), set(interface.released())
    assert released - current == set()
    assert current - released == set()
    assert interface.STUB.read_text() == interface.stub()


def test_kernels_run_where_no_cache_can_be_written(checkout, tmp_path):
    """A file in each folder's place refuses even the superuser."""
    for name in ("kernels", "models"):
        shutil.move(checkout / name, checkout / "gputensor")
    for folder in {path.parent for path in checkout.rglob("*.py")}:
        (folder / "__pycache__").touch()
    blocked = str(checkout / "LICENSE")
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), blocked)
    program = (
        "import gputensor as gt; print(gt.__file__);"
        "print(gt.Empirical().fit([4, 4]).forecast(1).mean.item())"
    )
    position, mean = run(
        sys.executable, "-c", program, cwd=checkout, env=os.environ | homes
    ).stdout.split()
    assert Path(position).is_relative_to(checkout)
    assert float(mean) == 4
    assert not list(tmp_path.rglob("*.nbi"))
