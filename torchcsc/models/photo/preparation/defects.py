"""Samples that do not show the blurred scene: holes, stuck pixels and clipped highlights."""

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.ops.boundary import dilate, fill_holes
from torchcsc.runtime import maybe_any

SHARPEST_PEAK = 0.21  # Under a PSF with a higher peak, a star could pass for a stuck pixel.


def remove_defects(
    images: Tensor, mask: Tensor | None, psf: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the images with holes and hot pixels filled in, and a mask that hides both."""
    if mask is None:
        mask = torch.ones_like(images)
    else:
        mask = mask.expand_as(images)
        images = _filled(images, mask)
    if psf is not None and min(images.shape[2:]) > 1:
        stuck = _hot_pixels(images.detach()) & (psf.amax((2, 3), keepdim=True) < SHARPEST_PEAK)
        if maybe_any(stuck, wait=True):
            mask = mask * ~stuck
            images = _filled(images, mask)
    return images, mask


def clipped(images: Tensor, top: Tensor) -> Tensor:
    """Mark the samples from ``top`` up, and close the gaps that noise leaves among them."""
    high = images >= top
    return ~dilate(~dilate(high)) if maybe_any(high) else high


def _filled(images: Tensor, mask: Tensor) -> Tensor:
    observed = (mask > 0).to(images.dtype)
    return fill_holes(images * observed, observed)


def _hot_pixels(images: Tensor) -> Tensor:
    """Mark samples that depart from a local quadratic far more than their neighbours do."""
    padded = functional.pad(images, (1, 1, 1, 1), mode="reflect")
    departure = padded.diff(n=2, dim=2).diff(n=2, dim=3).abs() / 4
    around = functional.pad(departure, (3, 3, 3, 3), mode="replicate")
    for axis in (2, 3):
        shifts = [around.narrow(axis, shift, images.shape[axis]) for shift in range(7)]
        around = sum(shifts[1:], shifts[0])
    return departure > around * (5 / 49) + 0.02
