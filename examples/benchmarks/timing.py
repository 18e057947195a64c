"""Measuring time and memory."""

import sys
import time

import numpy as np
import psutil

COMMAND = [sys.executable, "-m", "odl_nid", "reconstruct", "-q", "--overwrite"]


def interleaved(*jobs, rounds: int = 5, seconds: float = 0.1) -> list[float]:
    """Return each job's median time. The jobs take turns, each for at least ``seconds``."""
    times = [[] for _ in jobs]
    for _ in range(rounds):
        for job, found in zip(jobs, times):
            until = time.perf_counter() + seconds
            while (began := time.perf_counter()) < until:
                job()
                found.append(time.perf_counter() - began)
    return [float(np.median(found)) for found in times]


def peak_memory(command: list) -> float:
    """Run a command, and return the largest resident memory seen, in MB."""
    process, peak = psutil.Popen(command), 0
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.005)
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return peak / 2**20


def timed(command: list) -> tuple[float, float]:
    """Run a command, and return its seconds and its peak memory in MB."""
    began = time.perf_counter()
    peak = peak_memory(command)
    return time.perf_counter() - began, peak
