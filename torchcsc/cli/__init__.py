"""The ``torchcsc`` command."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

__all__ = ["main"]
_HANG_UP = getattr(signal, "SIGHUP", signal.SIGTERM)  # Windows has none.


class _Terminated(BaseException):
    """Raised with its number on SIGTERM or SIGHUP, as ``KeyboardInterrupt`` is on Ctrl-C."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line on ``argv``, by default the process's, and return the exit status."""
    # Starting takes seconds, and an exception inside torch's import can abort the process.
    with _handling(signal.SIGINT, _unwind if "torch" in sys.modules else _leave):
        from torchcsc.cli.arguments import build_parser

        try:
            options = build_parser().parse_args(argv)
            options.typed = sys.argv[1:] if argv is None else list(argv)
            if options.command == "train":
                from torchcsc.cli import train

                train.build_parser().parse_args(options.arguments, options)
        except SystemExit as stop:  # --help, --version or a usage error, already printed
            return int(stop.code or 0)
        from torchcsc.cli.console import Console
        from torchcsc.cli.demo import run_demo
        from torchcsc.cli.restoring import restore_files

    console = Console(options.quiet)
    command = getattr(options, "run", run_demo if options.command == "demo" else restore_files)
    try:
        with _handling(signal.SIGTERM, _unwind), _handling(_HANG_UP, _unwind), console.reporting():
            command(options, console)
    except KeyboardInterrupt:
        console.error("interrupted")
        return 128 + signal.SIGINT
    except _Terminated as stop:
        console.error("terminated")
        return 128 + stop.args[0]
    return 1 if console.failed else 0


def _leave(number: int, frame: object) -> None:
    print("torchcsc: error: interrupted", file=sys.stderr, flush=True)
    os._exit(128 + number)


def _unwind(number: int, frame: object) -> None:
    """Let ``kill`` or a closed terminal unwind the stack, so that partial files are removed."""
    raise KeyboardInterrupt if number == signal.SIGINT else _Terminated(number)


@contextmanager
def _handling(number: int, handler: Callable[[int, object], None]) -> Iterator[None]:
    ignored = signal.getsignal(number) == signal.SIG_IGN  # as under nohup
    if ignored or threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, previous)
