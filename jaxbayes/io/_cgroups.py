"""The memory limits that Linux's control groups put on this process, as SLURM and Docker do."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
# By the type of the file system: version 2, and version 1.
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


def memory_limits() -> Iterator[int]:
    """In bytes, of its own group and each above it. SLURM limits a job, and runs tasks below it."""
    for kind, group in _own_groups():
        for root, mounted_at in _mounts(kind):
            # A container mounts only a part of the tree, and may not be told where it is in that.
            own = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            for folder in own, *own.parents:
                # A group with no limit has no such file, or "max" in it.
                with suppress(OSError, ValueError):
                    yield int((mounted_at / folder / _LIMIT_FILES[kind]).read_text())


def _own_groups() -> Iterator[tuple[str, PurePosixPath]]:
    """The type and path of each that can limit memory. A line is `number:controllers:path`."""
    for line in _lines("cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            yield "cgroup" if controllers else "cgroup2", PurePosixPath(path)


def _mounts(kind: str) -> Iterator[tuple[PurePosixPath, Path]]:
    """For each mount of this type, the group that is its root, and the folder where that lies."""
    for line in _lines("mountinfo"):
        mount, _, system = line.partition(" - ")
        if system.startswith(f"{kind} "):
            root, folder = mount.split()[3:5]
            yield PurePosixPath(root), Path(folder)


def _lines(name: str) -> list[str]:
    """Of one of the process's files. Other systems than Linux have none."""
    try:
        return (_PROCESS / name).read_text(errors="replace").splitlines()
    except OSError:
        return []
