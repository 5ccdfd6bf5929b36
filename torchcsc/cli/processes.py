"""This process's device and, under ``torchrun``, its share of the work."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
from torch import distributed


def rank_and_count() -> tuple[int, int]:
    """Return this process's rank and the number of processes, from the environment."""
    rank, count = os.environ.get("RANK"), os.environ.get("WORLD_SIZE")
    if rank is None or count is None:
        return 0, 1
    if not (rank.isdecimal() and count.isdecimal() and int(rank) < int(count)):
        raise ValueError(f"expected 0 <= RANK < WORLD_SIZE, got {rank!r} and {count!r}")
    return int(rank), int(count)


def under_torchrun() -> bool:
    """Return whether other processes surely exist. Many cluster shells set RANK without any."""
    return rank_and_count()[1] > 1 and "TORCHELASTIC_RUN_ID" in os.environ


def choose_device(name: str | None) -> torch.device:
    """Return the device that ``--device`` names, after checking that it works."""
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
def process_group() -> Iterator[None]:
    """Under ``torchrun``, join the other processes, and wait for them at the end.

    ``torchrun`` kills them all as soon as one exits with a failure, so without this one bad file
    would cost the others their shares.
    """
    if under_torchrun():
        distributed.init_process_group("gloo", timeout=timedelta(days=7))
    yield
    if under_torchrun():
        distributed.barrier()
        distributed.destroy_process_group()


def true_in_all(value: bool) -> bool:
    """Wait for all processes, and return whether ``value`` is true in every one."""
    values = [False] * distributed.get_world_size()
    distributed.all_gather_object(values, value)
    return all(values)


def among_processes(work: Callable[[list[Any]], Iterable[Any]], items: list[Any]) -> list[Any]:
    """Let each process work on its share. The first returns all results, and the others none."""
    rank, count = rank_and_count()
    shares: list[Any] = [None] * count
    own = None
    try:
        own = list(work(items[rank::count]))
    finally:  # The first process waits for an answer, and None means failure.
        distributed.gather_object(own, None if rank else shares)
    if rank == 0 and None in shares:
        raise ValueError(f"process {shares.index(None)} failed on its share")
    return [] if rank else [shares[n % count][n // count] for n in range(len(items))]
