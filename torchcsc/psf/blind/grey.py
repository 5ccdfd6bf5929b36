"""The grey image from which a blur is estimated."""

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.models.units import CONTRAST
from torchcsc.ops.boundary import fill_holes
from torchcsc.ops.colour import luma
from torchcsc.ops.statistics import CLIPPING, saturation_level


def working_grey(image: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the standardised luma of ``(1, C, H, W)``, and where it is missing or clipped."""
    missing = torch.zeros_like(image[:, :1], dtype=torch.bool)
    if mask is not None:
        missing = (mask == 0).expand_as(image).any(1, keepdim=True)
    # The search amplifies rounding, so bytes are first scaled exactly as a tensor of them would be.
    grey = luma(image / 255 if image.max() > 2 else image).contiguous()
    if missing.any():
        grey = fill_holes(grey * ~missing, (~missing).to(grey.dtype))
    # Lamps are clipped far above the rest of the scene; white paper is not.
    low, high, mean = grey.min(), grey.max(), grey.mean()
    clipped = (grey >= saturation_level(grey, None, CLIPPING)) & (high - mean > 0.3 * (high - low))
    grey = grey - mean
    spread = 1.2 * grey.abs().mean() + torch.finfo(grey.dtype).tiny
    return (grey * (CONTRAST / spread)).float(), missing | clipped


def is_featureless(grey: Tensor) -> bool:
    """Return whether the image is only noise or a ramp, which downsampling leaves flat."""

    def laplacian_energy(shrink: int) -> Tensor:
        small = functional.avg_pool2d(grey, shrink)
        return small.diff(n=2, dim=2).square().mean() + small.diff(n=2, dim=3).square().mean()

    coarse = max(min(grey.shape[2:]) // 48, 8)
    return bool(laplacian_energy(coarse) < 0.15 * laplacian_energy(coarse // 4) + 1e-5)
