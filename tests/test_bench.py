"""The benchmarks can be found and started. Nothing here runs or times one."""

import ast
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ADAPTERS = sorted(ROOT.glob("bench/peers/[!_]*.py"))
MODULES = [
    ".".join(file.relative_to(ROOT).with_suffix("").parts)
    for file in sorted(ROOT.glob("bench/**/[!_]*.py"))
    if file not in ADAPTERS
]


@pytest.fixture(autouse=True)
def _importable(monkeypatch):
    """bench is not installed."""
    monkeypatch.setattr(sys, "path", [*sys.path, str(ROOT)])


@pytest.fixture
def benchmarks():
    """By importing every module, where the command only parses them."""
    modules = [import_module(name) for name in MODULES]
    return {tuple(one.__name__.split(".")[1:]): one for one in modules if hasattr(one, "main")}


@pytest.fixture
def bench(monkeypatch):
    def run(*words):
        monkeypatch.setattr(sys, "argv", ["bench", *words])
        import_module("bench.__main__").main()

    return run


def python(*arguments):
    """What it prints, and the modules that it imports."""
    command = [sys.executable, "-X", "importtime", *arguments]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
    return done.stdout.decode(errors="replace"), done.stderr.decode().split()


def test_the_listing_names_every_benchmark(benchmarks, bench, capsys):
    bench()
    listed = {}
    for block in capsys.readouterr().out.split("\n\n")[1:]:
        group, *lines = block.splitlines()
        for name, summary in (line.split(maxsplit=1) for line in lines):
            listed[group, name] = summary
    assert listed == {key: one.__doc__.splitlines()[0] for key, one in benchmarks.items()}


def test_the_listing_does_not_import_torch():
    printed, imported = python("-m", "bench")
    assert "whole_jobs" in printed
    assert "torch" not in imported


def test_every_benchmark_has_help(benchmarks, bench, capsys):
    for group, name in benchmarks:
        with pytest.raises(SystemExit) as stop:
            bench(group, name, "--help")
        assert stop.value.code == 0
        assert capsys.readouterr().out.startswith("usage: ")


@pytest.mark.parametrize("words", ["nothing", "speed nothing", "speed comparison", "peers pgds"])
def test_what_is_no_benchmark_is_refused(bench, words):
    with pytest.raises(SystemExit, match=f"there is no benchmark '{words}'"):
        bench(*words.split())


def test_the_docs_name_benchmarks_and_files_that_exist(benchmarks):
    pages = [ROOT / "Makefile", *ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]
    text = "\n".join(page.read_text("utf-8") for page in pages)
    commands = set(re.findall(r"-m\s+bench\s+([a-z]\w*)\s+(\w+)", text))
    assert commands
    assert commands <= set(benchmarks)
    assert [
        file for file in re.findall(r"\bbench/[\w/]+\.py", text) if not (ROOT / file).exists()
    ] == []


@pytest.mark.parametrize("adapter", ADAPTERS, ids=lambda file: file.stem)
def test_an_adapter_needs_nothing_of_ours_and_hides_no_peer(adapter):
    packages = set()
    for node in ast.walk(ast.parse(adapter.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = [one.name for one in node.names] if type(node) is ast.Import else [node.module]
            packages |= {name.partition(".")[0] for name in names}
    assert not packages & {"gputensor", "bench", *(file.stem for file in ADAPTERS)}


def test_whole_jobs_leaves_the_choice_of_gputensor_to_its_workers():
    _, imported = python("-c", "import bench.speed.whole_jobs")
    assert "polars" in imported
    assert "gputensor" not in imported
