"""Amounts of memory: reading, printing, and refusing what would not fit."""

import math
import re

import psutil

from odl_nid._base.cgroups import memory_limits

_PREFIXES = " KMGT"

_TRIFLE = 64 << 20  # Asking the system takes longer than filling so many bytes.


def parse_bytes(given: float | str) -> int:
    """Read a number of bytes, or text such as ``500M`` or ``1.5 GB``."""
    match = re.fullmatch(r"([\d.]+(?:E\+?\d+)?)\s*(?:([KMGT])I?)?B?", str(given).strip().upper())
    try:
        amount = float(match[1]) * 1024 ** _PREFIXES.index(match[2] or " ") if match else 0
    except ValueError:
        amount = 0
    if not 1 <= amount < math.inf:
        raise ValueError(f"memory must be an amount such as 500M or 4G, got {given!r}")
    return int(amount)


def format_bytes(amount: float) -> str:
    power = min(int(math.log(max(amount, 1), 1024)), len(_PREFIXES) - 1)
    return f"{amount / 1024**power:.4g} {_PREFIXES[power].strip()}B"


def memory_limit() -> int:
    """Return the machine's memory, or this job's share of it."""
    return min([psutil.virtual_memory().total, *memory_limits()])


def available_memory() -> int:
    """Return the bytes that this process could still take, within any container or ulimit."""
    amounts = [psutil.virtual_memory().available]
    amounts.append(memory_limit() - psutil.Process().memory_info().rss)
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            amounts.append(limit - process.memory_info().vms)
    return int(min(amounts))


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse ``what`` before anything is allocated for it."""
    if needed > _TRIFLE and needed > (available := available_memory()):
        raise MemoryError(
            f"{what} needs about {format_bytes(needed)} of memory, but "
            f"{format_bytes(available)} is available; {remedy}"
        )
