"""The limits of batch systems and containers, on files that stand in for theirs."""

import pytest

from dolfinx_sl_ma._base import memory
from helpers import WORLD, parallel, solved, square

V2 = "30 1 0:26 {root} {mount} rw shared:4 - cgroup2 cgroup2 rw"
V1 = "31 1 0:27 {root} {mount} rw - cgroup cgroup rw,memory"
SYSTEMS = {
    "a job's limit above its step": (
        (V2, "/", "0::/job/step"),
        {"memory.max": "max", "job/memory.max": "2000", "job/step/memory.max": "max"},
        2000,
    ),
    "memory in use, but for cached files": (
        (V2, "/", "0::/job"),
        {
            "job/memory.max": "2000",
            "job/memory.current": "1900",
            "job/memory.stat": "anon 500\nactive_file 400\ninactive_file 1000",
        },
        1500,
    ),
    "version 1": (
        (V1, "/", "5:cpu,cpuacct:/other\n4:memory:/slurm/job\n0::/"),
        {
            "slurm/memory.limit_in_bytes": "3000",
            "slurm/memory.usage_in_bytes": "1000",
            "other/memory.limit_in_bytes": "1",
        },
        2000,
    ),
    "a container that sees its own group only": (
        (V1, "/docker/abc", "4:memory:/docker/abc"),
        {"memory.limit_in_bytes": "4000"},
        4000,
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_tightest_limit_is_found(tmp_path, name):
    (mountinfo, root, groups), files, expected = SYSTEMS[name]
    files = {f"groups/{path}": text for path, text in files.items()} | {
        "proc/self/mountinfo": mountinfo.format(root=root, mount=tmp_path / "groups"),
        "proc/self/cgroup": groups,
    }
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text + "\n")
    assert min(memory.available_bytes(tmp_path / "proc").values()) == expected


def test_a_system_without_these_files_has_its_physical_memory(tmp_path):
    assert list(memory.available_bytes(tmp_path)) == ["one machine"]


def test_a_limit_on_one_rank_refuses_the_stencil_on_all(monkeypatch):
    monkeypatch.setattr(
        memory, "available_bytes", lambda: {"the job": 1e3} if WORLD.rank == 0 else {}
    )
    with pytest.raises(MemoryError, match="GB of memory in the job") as refusal:
        solved(square(8), f=1, g=0)
    assert isinstance(refusal.value, ValueError)


@parallel
def test_only_ranks_that_share_a_limit_add_up(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: {f"task {WORLD.rank}": 150})
    memory.require_memory(WORLD, 100, "It", "")
    monkeypatch.setattr(memory, "available_bytes", lambda: {"the job": 150})
    with pytest.raises(MemoryError):
        memory.require_memory(WORLD, 100, "It", "")
