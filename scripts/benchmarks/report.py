"""Markdown tables, and the figures in them."""

import os
import platform
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks.setting import Setting
from torchcsc import kernel


def table(title: str, note: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    body = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
    return f"### {title}\n\n{note}\n\n{body}"


def figure(value: float) -> str:
    """About three significant digits, with no exponent."""
    return f"{value:,.{0 if value >= 99.95 else 1 if value >= 9.995 else 2}f}"


def duration(seconds: float) -> str:
    return f"{figure(seconds)} s" if seconds >= 1 else f"{figure(seconds * 1e3)} ms"


def megabytes(size: int) -> str:
    return f"{size / 1e6:,.0f} MB"


def ratio(above: float, below: float) -> str:
    return f"{figure(above / below)}×" if below > 0 else "n/a"


def machine(setting: Setting) -> str:
    packages = ", ".join(f"{name} {version(name)}" for name in ("torch", "sporco", "pyfftw"))
    obstacle = kernel.unavailable()
    return (
        f"{_processor()}, {os.cpu_count()} logical cores, "
        f"{psutil.virtual_memory().total / 1e9:.0f} GB; threads: {setting.threads}. "
        f"Python {platform.python_version()}, {packages}."
        + (f" The kernel is unavailable: {obstacle}." if obstacle else "")
        + (" Quick mode: times and memory mean nothing." if setting.quick else "")
    )


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
