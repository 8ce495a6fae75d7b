"""How much more memory this process may take: the least that the machine, its containers and `ulimit` leave."""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class _Files(NamedTuple):
    """What a version of Linux's control groups calls things."""

    limits: tuple[str, ...]
    usage: str
    reclaimable: tuple[str, ...]  # keys of memory.stat: cached files count as used, but give way


_VERSIONS = {
    "cgroup": _Files(("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
    "cgroup2": _Files(("memory.max", "memory.high"), "memory.current", ("inactive_file", "active_file")),
}
_USUAL_MOUNTS = (("cgroup2", "/", "/sys/fs/cgroup"), ("cgroup", "/", "/sys/fs/cgroup/memory"))


def free_memory() -> float:
    """In bytes."""
    import psutil

    return max(0.0, min(float(psutil.virtual_memory().available), room_in_groups(), _room_in_address_space()))


def room_in_groups(root: Path = Path("/")) -> float:
    """The limit of each group above the process binds it too."""
    return min((_room_in(folder, files) for folder, files in _groups(root)), default=math.inf)


def _room_in_address_space() -> float:
    import psutil

    if not hasattr(psutil, "RLIMIT_AS"):  # the system does not enforce it
        return math.inf
    process = psutil.Process()
    used = process.memory_info()
    pairs = ((process.rlimit(psutil.RLIMIT_AS)[0], used.vms), (process.rlimit(psutil.RLIMIT_DATA)[0], used.data))
    return min((float(limit - taken) for limit, taken in pairs if limit != psutil.RLIM_INFINITY), default=math.inf)


def _groups(root: Path) -> Iterator[tuple[Path, _Files]]:
    own = _own_groups(root)
    for version, top, mount_point in _mounts(root) or _USUAL_MOUNTS:
        group = own.get(version, PurePosixPath(top))
        below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        for level in (below, *below.parents):
            yield root / mount_point.lstrip("/") / level, _VERSIONS[version]


def _own_groups(root: Path) -> dict[str, PurePosixPath]:
    groups = {}
    for line in _read(root / "proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
    return groups


def _mounts(root: Path) -> list[tuple[str, str, str]]:
    """Each one's version, the group at its top (in a container, often its own), and where it is mounted."""
    mounts = []
    for line in _read(root / "proc/self/mountinfo").splitlines():
        places, _, kind = line.partition(" - ")
        match places.split(), kind.split():
            case [_, _, _, top, mount_point, *_], ["cgroup2", *_]:
                mounts.append(("cgroup2", top, mount_point))
            case [_, _, _, top, mount_point, *_], ["cgroup", *_, options] if "memory" in options.split(","):
                mounts.append(("cgroup", top, mount_point))
    return mounts


def _room_in(folder: Path, files: _Files) -> float:
    limit = min(_bytes(_read(folder / name), math.inf) for name in files.limits)
    if limit == math.inf:
        return limit
    statistics = dict(line.partition(" ")[::2] for line in _read(folder / "memory.stat").splitlines())
    reclaimable = sum(_bytes(statistics.get(key, ""), 0.0) for key in files.reclaimable)
    return limit - max(0.0, _bytes(_read(folder / files.usage), 0.0) - reclaimable)


def _bytes(text: str, otherwise: float) -> float:
    return float(text) if text.strip().isdecimal() else otherwise


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape")
    except OSError:
        return ""
