"""What the present call may do with a tensor: read its values, overwrite it, round it."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

Setting = tuple[str, str]  # a back end and an operation, each of which has a float32 precision


def has_values(*tensors: Tensor) -> bool:
    """Return whether the values of these tensors can be read.

    They cannot for meta and fake tensors, or while torch compiles, transforms or captures a graph.
    """
    if torch.compiler.is_compiling() or is_transformed(*tensors):
        return False
    if any(type(tensor) not in (Tensor, nn.Parameter) or tensor.is_meta for tensor in tensors):
        return False
    return not any(map(is_captured, tensors))


def is_captured(tensor: Tensor) -> bool:
    """Return whether work on the tensor is being captured in a CUDA graph."""
    if torch.compiler.is_compiling():
        return False
    return tensor.is_cuda and torch.cuda.is_current_stream_capturing()


def is_transformed(*tensors: Tensor) -> bool:
    """Under ``torch.func``, ``torch.jit.trace`` or forward-mode differentiation."""
    if torch.compiler.is_compiling():
        return False
    transforming = torch._C._are_functorch_transforms_active() or torch.jit.is_tracing()
    return transforming or has_tangent(*tensors)


def has_tangent(*tensors: Tensor) -> bool:
    return any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)


def maybe_any(flags: Tensor, wait: bool = False) -> bool:
    """Return whether any flag is set, or True if they cannot be read. It serves to skip idle work.

    Reading waits for a GPU, so there they are read only with ``wait``, where that saves much work.
    """
    return not ((wait or flags.is_cpu) and has_values(flags)) or bool(flags.any())


def records_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def may_overwrite(*tensors: Tensor) -> bool:
    """Return whether to work in place, which on a CPU avoids costly page faults."""
    return tensors[0].is_cpu and has_values(*tensors) and not records_gradient(*tensors)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if device.type == "meta":
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half precision is widened, since cuFFT refuses it at most sizes."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def has_float64(device: torch.device) -> bool:
    """False for Apple's MPS, and for any other device that refuses that type as it does."""
    try:
        torch.empty(0, device=device, dtype=torch.float64)
    except TypeError:
        return False
    return True


def converted(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Move a tensor and change its dtype, which is done on the CPU if it comes or goes there.

    Some versions of torch answer a copy from Apple's MPS into float64 with zeros. A copy in the
    other direction has such a copy as its gradient.
    """
    return tensor.to(dtype).to(device) if tensor.is_cpu else tensor.to(device).to(dtype)


def full_precision(device: torch.device, convolutions: bool = False) -> AbstractContextManager[Any]:
    """Compute in the tensors' own precision: without autocast, and matrix products without TF32.

    TF32 keeps 10 bits, which ruins the inverses that predict the border. ``convolutions`` turns it
    off for those too. cuDNN uses it by default, which suits networks but keeps a solve from
    converging.
    """
    if torch.compiler.is_compiling() or device.type in ("meta", "mps"):
        return without_autocast(device)
    backend = "mkldnn" if device.type in ("cpu", "xpu") else "cuda"
    settings = [(backend, "matmul"), (backend, "conv")][: 1 + convolutions]
    if all(_precision(setting) == "none" for setting in settings):
        return without_autocast(device)
    return _OVERRIDES.held(device, settings)


class _Overrides:
    """Changes to torch's float32 precision, which are undone when the last call needing them ends.

    All threads share those settings, so a call that put back what it had found would restore
    another call's change.
    """

    def __init__(self) -> None:
        self.lock, self.calls = threading.Lock(), 0
        self.originals: dict[Setting, str] = {}

    @contextmanager
    def held(self, device: torch.device, settings: list[Setting]) -> Iterator[None]:
        with self.lock:
            self.calls += 1
        try:
            with self.lock:
                for setting in settings:
                    self._override(setting)
            with without_autocast(device):
                yield
        finally:
            with self.lock:
                self.calls -= 1
                while self.originals and not self.calls:
                    setting, original = self.originals.popitem()
                    if _precision(setting) == "ieee":  # Otherwise the user has set it since.
                        torch._C._set_fp32_precision_setter(*setting, original)

    def _override(self, setting: Setting) -> None:
        """Change the setting that this one inherits from, and this one only if that is not enough.

        A setting that is written stops inheriting, and cuDNN's default cannot be written back.
        """
        if (found := _precision(setting)) in ("none", "ieee"):
            return
        parent = ("generic", "all") if setting[1] == "all" else (setting[0], "all")
        if setting != parent and _precision(parent) == found:
            self._override(parent)
        elif setting == ("cuda", "conv") and _precision(parent) == "none":
            self._write(parent)
        if _precision(setting) != "ieee":
            self._write(setting)

    def _write(self, setting: Setting) -> None:
        self.originals[setting] = _precision(setting)
        torch._C._set_fp32_precision_setter(*setting, "ieee")


def _precision(setting: Setting) -> str:
    # The attributes of torch.backends call the same, but do not reach every setting.
    return torch._C._get_fp32_precision_getter(*setting)


_OVERRIDES = _Overrides()


def weights_folder() -> Path:
    """Return the folder of the shipped weights: inside an installed package, or else beside it."""
    package = Path(__file__).parent
    return package / "weights" if (package / "weights").is_dir() else package.parent / "weights"
