"""Load the kernel that came with the wheel, or else compile it on first use and cache it."""

import contextlib
import ctypes
import functools
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import tempfile
import threading
import warnings
from pathlib import Path

import torch

from torchcsc.kernel.abi import open_library
from torchcsc.kernel.flags import FLAGS

SOURCES = Path(__file__).parent / "csrc"
BUILT = Path(__file__).parent / "built"  # Only a wheel has this folder.
TIMEOUT = 300  # seconds for one run of the compiler


class BuildError(RuntimeError):
    """The kernel cannot be compiled or loaded here."""


class _CompileError(BuildError):
    """The compiler rejected the source, so another attempt would fail too."""


_lock = threading.Lock()
_outcome: ctypes.CDLL | str | None = None


def _renew_lock() -> None:
    # A child forked while another thread compiles would inherit a lock that nobody releases.
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def library() -> ctypes.CDLL:
    """Return the loaded kernel. A process tries to build it once, and remembers a failure."""
    global _outcome
    with _lock:
        if _outcome is None:
            try:
                _outcome = build()
            except Exception as error:  # Whatever the cause, torch.fft can do the work.
                _outcome = str(error) or repr(error)
    if isinstance(_outcome, str):
        raise BuildError(_outcome)
    return _outcome


def unavailable() -> str | None:
    """Return why the kernel cannot be compiled or loaded, or None if it can. Never raise."""
    try:
        library()
    except BuildError as error:
        return str(error)
    return None


def ready() -> bool:
    """Return whether the kernel loads, and warn the user if it does not."""
    if reason := unavailable():
        report(reason)
    return reason is None


@functools.cache
def report(reason: str) -> None:
    """Warn that the kernel is missing, once for each user and reason."""
    try:
        name = hashlib.sha256(reason.encode(errors="replace")).hexdigest()[:24]
        (_cache_folder() / f"said-{name}").touch(exist_ok=False)
    except FileExistsError:
        return
    except OSError:
        pass
    warnings.warn(
        f"the fast CPU kernel is not built, so work takes 2 to 10 times as long: {reason}. "
        "It needs GCC or Clang, on the path or named in CXX. This is said once",
        stacklevel=2,
    )


def build() -> ctypes.CDLL:
    """Load the kernel for this CPU from the wheel or the cache, or compile it into the cache."""
    if not os.environ.get("TORCHCSC_CXXFLAGS"):
        for instructions in (torch.backends.cpu.get_cpu_capability(), "DEFAULT"):
            with contextlib.suppress(OSError):
                return open_library(BUILT / f"{instructions}.so")
    command, macros = _target(_compiler())
    name = f"kernel-{_fingerprint(command, macros)}.so"
    try:
        return _load_or_compile(command, _cache_folder() / name)
    except OSError:
        # The cache is read-only or full.
        with tempfile.TemporaryDirectory(prefix="torchcsc-", ignore_cleanup_errors=True) as folder:
            return _load_or_compile(command, Path(folder) / name)


def _compiler() -> list[str]:
    if chosen := shlex.split(os.environ.get("CXX", "")):
        return chosen
    for name in ("c++", "g++", "clang++"):
        if path := shutil.which(name):
            return [path]
    raise BuildError("no C++ compiler found: install g++ or clang++, or name one in CXX")


def _target(compiler: list[str]) -> tuple[list[str], str]:
    """Return the compile command for this CPU, and the macros that identify compiler and CPU."""
    chosen = os.environ.get("TORCHCSC_CXXFLAGS")
    choices = [shlex.split(chosen)] if chosen else [["-march=native"], ["-mcpu=native"], []]
    for flags in choices:
        try:
            macros = _run([*compiler, *flags, "-dM", "-E", "-x", "c++", os.devnull])
        except BuildError as error:
            failure = error
        else:
            return [*compiler, *FLAGS, *flags], macros
    raise failure


def _fingerprint(command: list[str], macros: str) -> str:
    digest = hashlib.sha256(repr((command, sorted(macros.splitlines()))).encode())
    for source in sorted([*SOURCES.glob("*.h"), *SOURCES.glob("*.cpp")]):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:24]


def _cache_folder() -> Path:
    root = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if not root.is_absolute():
        raise OSError(f"no user cache folder: {root} is not an absolute path")
    folder = root / "torchcsc"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def _load_or_compile(command: list[str], path: Path) -> ctypes.CDLL:
    with contextlib.suppress(OSError):
        return _load(path)
    failure = path.with_suffix(".failed")
    if failure.exists():
        raise BuildError(f"{failure.read_text('utf-8')}; delete {failure} to try again")
    # Compiled aside and renamed, so that processes that race here only ever see whole files.
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder) / path.name
        try:
            _run([*command, str(SOURCES / "kernel.cpp"), "-o", str(draft)])
            loaded = _load(draft)
        except (_CompileError, OSError) as error:
            # The loader's message starts with the file's path, which is another in every process.
            reason = re.sub(rf".*{re.escape(path.name)}", "it does not load", str(error))
            failure.write_text(reason, "utf-8")
            raise BuildError(f"{reason}; delete {failure} to try again") from None
        with draft.open("rb") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    return loaded


def _load(path: Path) -> ctypes.CDLL:
    """Load a kernel, or else a copy of it, since its file system may not allow code to run."""
    try:
        return open_library(path)
    except OSError:
        with tempfile.TemporaryDirectory(prefix="torchcsc-", ignore_cleanup_errors=True) as folder:
            return open_library(Path(shutil.copy(path, folder)))


def _run(command: list[str]) -> str:
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=TIMEOUT,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise BuildError(f"cannot run the C++ compiler {command[0]}: {error}") from error
    if done.returncode:
        lines = done.stderr.splitlines() or [f"exit status {done.returncode}"]
        reason = next((line for line in lines if "error" in line), lines[-1])
        kind = _CompileError if done.returncode > 0 else BuildError
        raise kind(f"the C++ compiler {command[0]} failed: {reason}")
    return done.stdout
