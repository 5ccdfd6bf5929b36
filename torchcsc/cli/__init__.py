"""The ``torchcsc`` command."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torchcsc.cli.arguments import build_parser
from torchcsc.cli.console import Console
from torchcsc.cli.demo import run_demo
from torchcsc.cli.restoring import restore_files

__all__ = ["main"]


class _Terminated(BaseException):
    """To SIGTERM what ``KeyboardInterrupt`` is to Ctrl-C."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line on ``argv``, by default the process's, and return the exit status."""
    try:
        options = build_parser().parse_args(argv)
    except SystemExit as stop:  # --help, --version or a usage error, already printed
        return int(stop.code or 0)
    console = Console(options.quiet)
    command = run_demo if options.command == "demo" else restore_files
    try:
        with _unwinding_on_termination(), console.reporting():
            command(options, console)
    except KeyboardInterrupt:
        console.error("interrupted")
        return 128 + signal.SIGINT
    except _Terminated:
        console.error("terminated")
        return 128 + signal.SIGTERM
    return 1 if console.failed else 0


@contextmanager
def _unwinding_on_termination() -> Iterator[None]:
    """Let ``kill`` and job schedulers unwind the stack, so that partial files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def stop(number: int, frame: object) -> None:
        raise _Terminated

    previous = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
