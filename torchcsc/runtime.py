"""What the present call may do with a tensor: read its values, overwrite it, allocate more."""

import ctypes
import math
import mmap
import sys
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad


def has_values(*tensors: Tensor) -> bool:
    """False for meta and fake tensors, and while torch compiles, traces or transforms."""
    if torch.compiler.is_compiling() or is_transformed(*tensors):
        return False
    return all(type(tensor) in (Tensor, nn.Parameter) and not tensor.is_meta for tensor in tensors)


def is_transformed(*tensors: Tensor) -> bool:
    """Under ``torch.func``, ``torch.jit.trace`` or forward-mode differentiation."""
    if torch.compiler.is_compiling():
        return False
    transforming = torch._C._are_functorch_transforms_active() or torch.jit.is_tracing()
    return transforming or has_tangent(*tensors)


def has_tangent(*tensors: Tensor) -> bool:
    return any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)


def may_hold(flags: Tensor) -> bool:
    """False only if all flags are, and looking makes nothing wait; for skipping idle work."""
    return not (flags.is_cpu and has_values(flags)) or bool(flags.any())


def records_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if device.type == "meta":
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half precision is widened, since cuFFT refuses it at most sizes."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def untouched_zeros(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Zeros on the CPU that take memory only where they are written, which suits sparse codes."""
    size = math.prod(shape) * like.element_size()
    if size < 2**25 or not hasattr(mmap, "MAP_PRIVATE"):
        return like.new_zeros(shape)
    pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    return torch.frombuffer(pages, dtype=like.dtype).view(shape)


def release_freed_memory() -> None:
    """Hand freed pages back to the system, where the C library can.

    glibc puts small, lasting objects into the holes that freed tensors leave, after which no
    tensor fits there. The process then grows at every iteration although it holds no more.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def free_memory(device: torch.device) -> int | None:
    """Bytes that can still be allocated on the device, or None where that is unknown."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type != "cpu":
        return None
    import psutil

    free = psutil.virtual_memory().available
    # A container's limit does not show in the machine's own figures.
    with suppress(OSError, ValueError):
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
        free = min(free, limit - psutil.Process().memory_info().rss)
    return free


def require_memory(needed: int, device: torch.device, task: str, remedy: str) -> None:
    """Refuse a task before it starts, rather than let the system kill it half way."""
    if needed < 2**28:  # Asking the system would cost more than a small solve does.
        return
    free = free_memory(device)
    if free is not None and needed > free:
        raise MemoryError(
            f"{task} needs about {needed / 1e9:.1f} GB but {device} has {free / 1e9:.1f} GB free; "
            + remedy
        )
