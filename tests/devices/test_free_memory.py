"""Free host memory, under made-up cgroup trees and real resource limits."""

import sys

import pytest
import torch

from torch_reuse._data import host_memory
from torch_reuse._data.devices import free_memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's files")
CPU, MIB = torch.device("cpu"), 1 << 20


def v1(limit, used):
    stat = f"rss 1\ntotal_cache {500 * MIB}\ntotal_rss {used * MIB}\ntotal_rss_huge 7\n"
    return {"memory.limit_in_bytes": limit * MIB if limit else 2**63 - 4096, "memory.stat": stat}


def v2(limit, used):
    stat = f"anon {(used - 1) * MIB}\nfile {500 * MIB}\nshmem {MIB}\nanon_thp 7\n"
    return {"memory.max": limit * MIB if limit else "max", "memory.stat": stat}


@pytest.mark.parametrize("group", [v1, v2])
@pytest.mark.parametrize(
    "mounted, levels, expected",
    [
        ("/", {"": (0, 9), "job": (0, 9), "job/step": (0, 9)}, 4000),
        ("/", {"job": (0, 300), "job/step": (900, 100)}, 800),
        ("/", {"job": (1000, 300), "job/step": (900, 100)}, 700),
        ("/", {"job": (9000, 300), "job/step": (0, 100)}, 4000),
        ("/job", {"": (1000, 50), "step": (600, 50)}, 550),
        ("/elsewhere", {"": (1000, 50)}, 950),
    ],
)
def test_the_tightest_group_decides(tmp_path, monkeypatch, group, mounted, levels, expected):
    kind, line = ("cgroup", "4:cpu,memory:") if group is v1 else ("cgroup2", "0::")
    files = {
        "proc/meminfo": f"MemTotal:  9999999 kB\nMemAvailable:    {4000 << 10} kB\n",
        "proc/self/cgroup": f"5:pids:/other\n{line}/job/step\n",
        "proc/self/mountinfo": f"3 2 0:3 {mounted} {tmp_path}/groups rw shared:9 - {kind} c rw\n",
    }
    for level, sizes in levels.items():
        files |= {f"groups/{level}/{name}": text for name, text in group(*sizes).items()}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(host_memory, "_PROC", str(tmp_path / "proc"))
    assert free_memory(CPU) == expected * MIB


@pytest.mark.parametrize("name, usage", [("RLIMIT_DATA", "VmData"), ("RLIMIT_AS", "VmSize")])
def test_a_limit_of_the_process_counts(name, usage):
    resource = pytest.importorskip("resource")
    kind = getattr(resource, name)
    with open("/proc/self/status") as lines:
        used = next(int(line.split()[1]) << 10 for line in lines if line.startswith(usage))
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (used + 200 * MIB, before[1]))
    try:
        free = free_memory(CPU)
    finally:
        resource.setrlimit(kind, before)
    assert 180 * MIB < free < 220 * MIB
