"""Joining the other processes that ``torchrun`` started, if it did."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import distributed


class Process(NamedTuple):
    rank: int
    world: int
    device: torch.device


@contextmanager
def join_processes(device: torch.device) -> Iterator[Process]:
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Process(0, 1, device)
        return
    if "MASTER_ADDR" not in os.environ and not distributed.is_initialized():
        raise ValueError("WORLD_SIZE is set but MASTER_ADDR is not; unset it, or use torchrun")
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    ours = not distributed.is_initialized()
    if ours:
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Process(distributed.get_rank(), distributed.get_world_size(), device)
    finally:
        if ours:
            distributed.destroy_process_group()
