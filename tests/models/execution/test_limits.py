"""The memory that a process may take, under control groups and ulimit."""

import resource
import sys

import psutil
import pytest
import torch

import gputensor as gt
from gputensor.models.execution import memory
from gputensor.models.execution.memory import available_bytes

CPU = torch.device("cpu")
V2 = "0::/batch/job", "", "memory.max", "anon 300\nfile 9000\nshmem 20"
V1 = "4:cpu,memory:/batch/job", "memory", "memory.limit_in_bytes", "total_rss 300\ntotal_shmem 20"


@pytest.fixture
def groups(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    memory._limit_files.cache_clear()
    yield tmp_path
    memory._limit_files.cache_clear()


@pytest.mark.parametrize("limited", ["", "batch", "batch/job"])
@pytest.mark.parametrize(("membership", "root", "name", "held"), [V2, V1], ids=["v2", "v1"])
def test_the_limit_of_any_group_above_the_process_counts(
    groups, membership, root, name, held, limited
):
    (groups / "cgroup").write_text(f"9:name=systemd:/\n{membership}\n")
    for group in ("", "batch", "batch/job"):
        (folder := groups / root / group).mkdir(exist_ok=True)
        (folder / name).write_text("1000\n" if group == limited else "max\n")
        (folder / "memory.stat").write_text(held)
    assert available_bytes(CPU) == 680
    with pytest.raises(gt.InputError, match=r"has 0\.7 kB free"):
        gt.PGDS(rank=3).fit([[1, 2, 3], [3, 2, 1]], seed=0)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("kind", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_ulimit_counts(kind, used):
    kind = getattr(resource, kind)
    before, room = resource.getrlimit(kind), 2 * 10**8
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), used) + room, before[1]))
    try:
        free = available_bytes(CPU)
    finally:
        resource.setrlimit(kind, before)
    assert free == pytest.approx(room, rel=0.05)
