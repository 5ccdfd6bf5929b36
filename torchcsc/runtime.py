"""What the present call may do with a tensor: read its values, overwrite it, round it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad


def has_values(*tensors: Tensor) -> bool:
    """False for meta and fake tensors, and while torch compiles, captures or transforms."""
    if torch.compiler.is_compiling() or is_transformed(*tensors):
        return False
    if any(type(tensor) not in (Tensor, nn.Parameter) or tensor.is_meta for tensor in tensors):
        return False
    return not (any(x.is_cuda for x in tensors) and torch.cuda.is_current_stream_capturing())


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


def full_precision(wanted: bool = True) -> AbstractContextManager[None]:
    """Without TF32, which cuDNN uses by default, and whose 10 bits keep a solve from converging."""
    return _without_tf32() if wanted and not torch.compiler.is_compiling() else nullcontext()


@contextmanager
def _without_tf32() -> Iterator[None]:
    convolutions: Any = getattr(torch.backends.cudnn, "conv")  # noqa: B009 - it has no stub
    before, convolutions.fp32_precision = convolutions.fp32_precision, "ieee"
    try:
        yield
    finally:
        convolutions.fp32_precision = before
