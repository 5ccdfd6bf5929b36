"""Test and time torchcsc on a GPU, and print one report in Markdown.

It runs from a bare checkout in under eight minutes. Each part has a process of its own, so one
that fails or hangs does not stop the rest. docs/gpu.md explains the report.
"""

import argparse
import os
import platform
import subprocess
import sys
import time
from importlib import import_module, metadata
from pathlib import Path

import psutil
import torch

ROOT = Path(__file__).parents[1]
sys.path.insert(1, str(ROOT))

from benchmarks.device import SECTIONS  # noqa: E402
from benchmarks.setting import Setting  # noqa: E402

SECONDS, TEST_SECONDS = 460, 260  # for all parts, and for the tests among them
TESTS = ("tests/devices", "--confcutdir=tests/devices", "-p", "no:cacheprovider", "-W", "ignore")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ", ".join(["tests", *SECTIONS])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {parts}; default: all")
    parser.add_argument(
        "--device",
        default="cuda",
        help="cuda (default), mps, or simulated to rehearse at tiny sizes",
    )
    parser.add_argument("--alone", action="store_true", help="time in this process, to profile it")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"tests", *SECTIONS}:
        parser.error(f"unknown part {unknown.pop()!r}; expected any of {parts}")
    if arguments.device == "simulated":
        os.environ["TRITON_INTERPRET"] = "1"
    elif not torch.get_device_module(arguments.device).is_available():
        parser.error(f"torch finds no {arguments.device} device; rehearse with DEVICE=simulated")
    return arguments


def machine(device: str) -> str:
    name = torch.cuda.get_device_name() if device == "cuda" else device
    found = {x.name.lower(): x.version for x in metadata.distributions() if x.name}
    versions = (f"{x} {found.get(x, 'missing')}" for x in ("torch", "triton", "sporco"))
    return f"{name}. Python {platform.python_version()}, {', '.join(versions)}."


def test_command() -> list[str]:
    line = [sys.executable, "-m", "pytest", *TESTS, "-q", "--tb=short", "-rfEs"]
    if any(metadata.distributions(name="pytest-xdist")):
        line += ["-n", str(min(os.cpu_count() or 1, 6)), "--dist", "worksteal"]
    return line


def run_part(name: str, device: str, seconds: float) -> bool:
    """Print what the part gives, and return whether all of it worked."""
    line = [sys.executable, __file__, name, "--alone", "--device", device]
    environment = os.environ | {"TORCHCSC_TEST_DEVICE": device, "PYTHONUNBUFFERED": "1"}
    if name == "tests":
        line, environment["OMP_NUM_THREADS"] = test_command(), "2" if device == "cuda" else "1"
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "cwd": ROOT}
    with subprocess.Popen(line, env=environment, text=True, **options) as process:  # type: ignore[call-overload]
        try:
            output = process.communicate(timeout=seconds)[0]
        except subprocess.TimeoutExpired:
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
            process.kill()
            output = f"{process.communicate()[0]}\nstopped after {seconds:.0f} s"
    is_table = name != "tests" and process.returncode == 0
    print(f"\n{output.strip()}" if is_table else f"\n### {name}\n\n```text\n{output.strip()}\n```")
    return process.returncode == 0 and "| failed: " not in output


def main() -> int:
    arguments, end = parse_arguments(), time.monotonic() + SECONDS
    if arguments.alone:
        rehearsal = arguments.device == "simulated"
        if rehearsal:
            import_module("tests.devices.simulated").register()
        setting = Setting(rehearsal, None, torch.get_num_threads(), f"{arguments.device}:0")
        print("\n\n".join(SECTIONS[name](setting) for name in arguments.parts or SECTIONS))
        return 0
    print(machine(arguments.device))
    parts, failed = arguments.parts or ["tests", *SECTIONS], []
    for done, name in enumerate(parts):
        # A part may use twice its share of the time that is left, so that later ones get some.
        left = end - time.monotonic()
        seconds = TEST_SECONDS if name == "tests" else 2 * left / (len(parts) - done + 1)
        sys.stdout.flush()
        if not run_part(name, arguments.device, min(seconds, left)):
            failed.append(name)
    print(f"\nThese parts failed: {', '.join(failed)}." if failed else "\nAll parts worked.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
