"""This process's device and, under ``torchrun``, its share of the work."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

import torch


def rank_and_count() -> tuple[int, int]:
    """Which of how many processes this is."""
    rank, count = os.environ.get("RANK"), os.environ.get("WORLD_SIZE")
    if rank is None or count is None:
        return 0, 1
    if not (rank.isdecimal() and count.isdecimal() and int(rank) < int(count)):
        raise ValueError(f"expected 0 <= RANK < WORLD_SIZE, got {rank!r} and {count!r}")
    return int(rank), int(count)


def choose_device(name: str | None) -> torch.device:
    """The device that ``--device`` names, once it is known to work."""
    if name is None:
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cuda" and torch.cuda.is_available():
        name = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % torch.cuda.device_count()}"
    try:
        with warnings.catch_warnings(action="ignore"):
            torch.ones(1, device=name).cpu()
    except Exception as error:  # each back end fails with a type of its own
        reason = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(f"--device {name} cannot be used: {reason}") from error
    return torch.device(name)


@contextmanager
def finishing_together() -> Iterator[None]:
    """Wait for the other processes after the block.

    ``torchrun`` kills them all as soon as one exits with a failure, so without this one bad file
    would cost the others their shares.
    """
    yield
    rank, count = rank_and_count()
    if count == 1 or "TORCHELASTIC_RUN_ID" not in os.environ:
        return
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    keys = [f"torchcsc/{attempt}/done/{other}" for other in range(count)]
    # The process that hosts the store may leave first, and only does so when all are done.
    with suppress(torch.distributed.DistError):
        store, _, _ = next(torch.distributed.rendezvous("env://", timeout=timedelta(days=7)))
        store.set(keys[rank], "")
        store.wait(keys)
