"""The kernel's 2-D DFT of many small planes, and matrix products of such spectra."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchcsc.kernel import abi, build

LONGEST_SIDE = 64  # as in ``csrc/spectra.h``


def takes(grid: Sequence[int]) -> bool:
    return len(grid) == 2 and max(grid) <= LONGEST_SIDE


def transform(images: Tensor) -> Tensor:
    """Return ``rfft2`` of float32 ``(batch, C, H, W)``, as ``(frequencies, batch, C)``."""
    batch, channels, height, width = images.shape
    spectra = images.new_empty(height * (width // 2 + 1), batch, channels, dtype=torch.complex64)
    fields = images.resolve_neg(), spectra, batch * channels, height, width, False
    abi.call(build.library().csc_transform, abi.Transform, *fields)
    return spectra


def invert(spectra: Tensor, grid: tuple[int, ...]) -> Tensor:
    """Undo ``transform``."""
    _, batch, channels = spectra.shape
    images = spectra.new_empty(batch, channels, *grid, dtype=torch.float32)
    fields = images, spectra.resolve_conj(), batch * channels, grid[0], grid[1], True
    abi.call(build.library().csc_transform, abi.Transform, *fields)
    return images


def multiply(left: Tensor, right: Tensor, weights: Tensor | None = None) -> Tensor:
    """Return ``left @ right`` for a complex64 matrix at each frequency, times its real weight."""
    assert left.dtype == right.dtype == torch.complex64
    assert right.shape[:2] == left.shape[::2]
    out = torch.empty(*left.shape[:2], right.shape[2], dtype=left.dtype, device=left.device)
    sizes = *left.shape, right.shape[2], *left.stride()
    fields = left.data_ptr(), right.resolve_conj(), weights, out, *sizes, left.is_conj()
    abi.call(build.library().csc_multiply, abi.Product, *fields)
    return out
