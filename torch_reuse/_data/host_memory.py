"""How much more memory this process may take: from the machine, its cgroups and its rlimits."""

from __future__ import annotations

import functools
import mmap
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROC = "/proc"
# For each kind of cgroup mount: the file with the limit, and the entries of memory.stat that
# cannot be reclaimed. The group's plain usage would count the page cache too.
_CGROUPS = {
    "cgroup2": ("memory.max", ("anon", "shmem")),
    "cgroup": ("memory.limit_in_bytes", ("total_rss", "total_shmem")),
}
_UNLIMITED = 1 << 60  # cgroup v1 has no word for it


def free_host_memory() -> int | None:
    """The least room under any limit, in bytes. None where the platform does not say."""
    least = min([*_in_machine(), *_in_cgroups(), *_in_process()], default=None)
    return None if least is None else max(least, 1)  # callers take 0 for unknown


def _read(path: str) -> str:
    """Empty if there is no such file. Every fit comes here, and ``open`` takes twice as long."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            return os.fsdecode(os.read(descriptor, 1 << 14))
        finally:
            os.close(descriptor)
    except OSError:
        return ""


def _entry(text: str, name: str) -> int:
    """The number on the line that begins with ``name``, or 0."""
    return int(f"\n{text}".partition(f"\n{name} ")[2].partition("\n")[0].strip(" kB") or 0)


def _in_machine() -> Iterator[int]:
    if available := _entry(_read(f"{_PROC}/meminfo"), "MemAvailable:"):
        yield available << 10
    elif hasattr(os, "sysconf"):
        yield os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE


def _in_cgroups() -> Iterator[int]:
    for folder, kind in _limited_cgroups(_PROC):
        if (limit := _limit(folder, kind)) is not None:
            usage = _read(f"{folder}/memory.stat")
            yield limit - sum(_entry(usage, name) for name in _CGROUPS[kind][1])


def _limit(folder: str, kind: str) -> int | None:
    text = _read(f"{folder}/{_CGROUPS[kind][0]}").strip()
    return int(text) if text.isdigit() and int(text) < _UNLIMITED else None


@functools.cache
def _limited_cgroups(proc: str) -> list[tuple[str, str]]:
    """The folder and the kind of each group with a limit, from the process's own to the root."""
    try:
        groups, mounts = (
            os.fsdecode(Path(proc, "self", name).read_bytes()) for name in ("cgroup", "mountinfo")
        )
    except OSError:
        return []
    own = {
        "cgroup2": re.search(r"^0::(.*)", groups, re.M),
        "cgroup": re.search(r"^\d+:[^:]*\bmemory\b[^:]*:(.*)", groups, re.M),
    }
    found = []
    for root, mount, kind in re.findall(r"^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) ", mounts, re.M):
        path = PurePosixPath(match[1] if (match := own[kind]) else root)
        # A container sees only its own part of the tree, mounted as the root.
        inside = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
        found += [(f"{mount}/{level}", kind) for level in (inside, *inside.parents)]
    return [group for group in found if _limit(*group) is not None]


def _in_process() -> Iterator[int]:
    if sys.platform == "linux":
        import resource

        # Each limit, and the place of its usage in statm.
        for kind, place in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY and (pages := _read(f"{_PROC}/self/statm").split()):
                yield limit - int(pages[place]) * mmap.PAGESIZE
