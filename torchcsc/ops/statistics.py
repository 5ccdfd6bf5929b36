"""Statistics of each image's observed samples, of shape ``(batch, 1, 1, …)``, and local means."""

import torch
from torch import Tensor
from torch.nn import functional

CLIPPING = 0.015  # Samples this near to the top of their range may be clipped.


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """Append axes of size 1, to broadcast against ``like``."""
    return values.reshape(*values.shape, *[1] * (like.ndim - values.ndim))


def magnitude(x: Tensor) -> Tensor:
    """Return each sample's largest magnitude, or 1 for zeros, without a gradient.

    Dividing by it first keeps sums of squares within the range of float32, in any units.
    """
    peak = x.detach().abs().amax(tuple(range(1, x.ndim)), keepdim=True)
    return peak.where(peak >= torch.finfo(peak.dtype).tiny, 1)


def average(images: Tensor, mask: Tensor | None) -> Tensor:
    axes = tuple(range(1, images.ndim))
    if mask is None:
        return images.mean(axes, keepdim=True)
    observed = (mask > 0).expand_as(images)
    return (images * observed).sum(axes, keepdim=True) / observed.sum(axes, keepdim=True)


def channel_means(images: Tensor, mask: Tensor | None) -> Tensor:
    """Return ``(batch, channels, 1, …)``, with zero for a channel that has no observed sample."""
    axes = tuple(range(2, images.ndim))
    if mask is None:
        return images.mean(axes, keepdim=True)
    observed = (mask > 0).expand_as(images)
    return (images * observed).sum(axes, True) / observed.sum(axes, True).clamp_min(1)


def highest(images: Tensor, mask: Tensor | None) -> Tensor:
    observed = images if mask is None else torch.where(mask > 0, images, -torch.inf)
    return observed.amax(tuple(range(1, images.ndim)), keepdim=True)


def lowest(images: Tensor, mask: Tensor | None) -> Tensor:
    observed = images if mask is None else torch.where(mask > 0, images, torch.inf)
    return observed.amin(tuple(range(1, images.ndim)), keepdim=True)


def saturation_level(images: Tensor, mask: Tensor | None, tolerance: float = 0) -> Tensor:
    """Return the highest value less ``tolerance`` times the range; a constant image has none."""
    low, high = lowest(images, mask), highest(images, mask)
    return torch.where(high > low, high - tolerance * (high - low), torch.inf)


def local_mean(images: Tensor, size: tuple[int, int]) -> Tensor:
    """Average over a window of odd ``size`` around each pixel, as far as it lies in the image.

    On a CPU, sums of shifted views are many times as fast as ``avg_pool2d`` at a stride of 1.
    """
    if not images.is_cpu:
        padding = size[0] // 2, size[1] // 2
        return functional.avg_pool2d(images, size, 1, padding, count_include_pad=False)

    def sums(x: Tensor) -> Tensor:
        padded = functional.pad(x, (size[1] // 2,) * 2 + (size[0] // 2,) * 2)
        for axis in (-2, -1):
            first, *rest = (padded.narrow(axis, n, x.shape[axis]) for n in range(size[axis]))
            padded = sum(rest, first)
        return padded

    return sums(images) / sums(images.new_ones(images.shape[-2:]))
