"""Where the kernels can run, and the trial that they must pass before ``"auto"`` takes them."""

import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchcsc.runtime import full_precision, has_values

Trial = Callable[[torch.device], Iterable[tuple[Tensor, Tensor]]]  # results, and plain torch's
Function = TypeVar("Function", bound=Callable[..., Any])
DEVICE_TYPE = "cuda"
TOLERANCE = 1e-4  # of a result's norm
_verdicts: dict[tuple[Trial, torch.device], bool] = {}
_failed: set[torch.device] = set()


def _untraced(function: Function) -> Function:
    """Do what ``torch.compiler.assume_constant_result`` does, without importing the compiler."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


@_untraced
def obstacle(device: torch.device) -> str | None:
    """Return why the kernels cannot take tensors on the device, or None if they can."""
    if device.type in (DEVICE_TYPE, "meta") or os.environ.get("TRITON_INTERPRET") == "1":
        return None
    return f"it needs CUDA, or TRITON_INTERPRET=1, and the signal is on {device}"


def is_verified(trial: Trial, like: Tensor) -> bool:
    """Return whether the kernels have passed the trial on the device of ``like``.

    The trial runs once, and never while a CUDA graph is captured. An exported program gets no
    kernel, so that it runs without this package.
    """
    if like.device.type != DEVICE_TYPE or torch.compiler.is_exporting():
        return False
    return _verdict(trial, like.device, torch.compiler.is_compiling() or has_values(like))


def random_tensors(device: torch.device, *shapes: tuple[int, ...]) -> list[Tensor]:
    """Return inputs for a trial, without disturbing the caller's random numbers."""
    options: Any = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float32}
    return [torch.randn(shape, device="cpu", **options).to(device) for shape in shapes]


@_untraced
def _verdict(trial: Trial, device: torch.device, may_run: bool) -> bool:
    if may_run and (trial, device) not in _verdicts and device not in _failed:
        fault = _fault(trial, device)
        _verdicts[trial, device] = fault is None
        if fault is not None:
            _failed.add(device)
            warnings.warn(
                f"the fused Triton kernels are not used on {device}, so plain torch does their "
                f"work more slowly: {fault}",
                stacklevel=2,
            )
    return _verdicts.get((trial, device), False)


def _fault(trial: Trial, device: torch.device) -> str | None:
    try:
        with torch.no_grad(), full_precision(device, convolutions=True):
            for found, expected in trial(device):
                error = float((found - expected).norm() / expected.norm())
                if not error < TOLERANCE:
                    return f"they differ from it by {error:.1e} on a small case"
    except Exception as error:  # Whatever the cause, plain torch can do the work.
        return str(error.__cause__ or error).strip().partition("\n")[0] or repr(error)
    return None
