"""Clocks, peak memory, and the fresh processes in which memory is measured."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import psutil
import torch

from benchmarks.setting import Setting

T = TypeVar("T")


class Run(NamedTuple):
    """What a solver did."""

    backend: str
    seconds: float  # the median iteration
    memory: int  # bytes at the peak, above the level before; meaningful in a fresh process
    objective: float
    density: float  # the share of codes that are not zero


class Laps:
    """A solver's callback, which times its iterations from the end of the first."""

    def __init__(self) -> None:
        self.marks: list[float] = []

    def __call__(self, _: object) -> None:
        self.marks.append(time.perf_counter())

    def median(self) -> float:
        return statistics.median(after - before for before, after in pairwise(self.marks))


def timed(work: Callable[[], object], repeats: int = 1) -> float:
    """The median time of ``work``."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def interleaved(setting: Setting, *works: Callable[[], object], rounds: int = 5) -> list[float]:
    """The least time of each, taking turns so that a busy spell slows them all alike."""
    times = [[timed(work) for work in works] for _ in range(setting.pick(rounds, 1))]
    return [min(column) for column in zip(*times, strict=True)]


def resident() -> int:
    return psutil.Process().memory_info().rss


def peak_resident() -> int:
    # On Linux, getrusage would count the peak of the process that started this one.
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else ():
        if line.startswith("VmHWM:"):
            return int(line.split()[1]) * 1024
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def in_fresh_process(setting: Setting, function: Callable[..., T], *arguments: Any) -> T:
    """Quick mode saves the imports by using one such process for everything."""
    if setting.quick:
        return _shared_process(setting.threads).submit(function, *arguments).result()
    with _process(setting.threads) as process:
        return process.submit(function, *arguments).result()


def _process(threads: int) -> ProcessPoolExecutor:
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context, torch.set_num_threads, (threads,))


_shared_process = cache(_process)
