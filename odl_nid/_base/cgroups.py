"""The limits of this process's Linux control group and of all above it, as under SLURM."""

from contextlib import suppress
from pathlib import Path

_MEMBERSHIP, _ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _folders() -> list[Path]:
    folders = {_ROOT, _ROOT / "memory", _ROOT / "cpu"}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            own = Path(name.lstrip("/"))
            folders |= {_ROOT / controllers / each for each in (own, *own.parents)}
    return sorted(folders)


def _numbers(folder: Path, *names: str) -> list[int]:
    """Return the numbers in some files, or none if one is missing or says "max" or −1."""
    with suppress(OSError, ValueError):
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
        return numbers if min(numbers) > 0 else []
    return []


def memory_limits() -> list[int]:
    names = "memory.max", "memory.high", "memory.limit_in_bytes"
    return [limit for folder in _folders() for name in names for limit in _numbers(folder, name)]


def cpu_quotas() -> list[int]:
    """Return the limits in cores, rounded up."""
    files = ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
    pairs = (_numbers(folder, *names) for folder in _folders() for names in files)
    return [-(-pair[0] // pair[1]) for pair in pairs if len(pair) == 2]
