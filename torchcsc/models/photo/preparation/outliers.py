"""Restoring extreme values in a pass of their own, and grey stored as RGB as one channel."""

import torch
from torch import Tensor

from torchcsc.models.restorer import Estimates, Options, Planes, Restore, joined
from torchcsc.ops.boundary import dilate
from torchcsc.ops.statistics import highest, lowest
from torchcsc.runtime import has_values

EXTREME = 40  # An image with a sample so many robust deviations from its median has outliers.
OUTLIER = 12  # Around that sample, the outliers begin at so many.
PRECISION = 0.003  # of a restoration, as a share of the largest outlier


def restore_apart(restore: Restore, planes: Planes, options: Options) -> tuple[Tensor, Estimates]:
    """Call ``restore`` on the whole batch, or on each part of an image that needs its own units."""
    images, mask = planes.images, planes.mask
    if not has_values(images):
        return restore(planes)
    grey = _is_grey(planes)
    if not (grey | _exceeds_usual_range(images, options)).any():
        return restore(planes)
    each = [planes.tile(slice(index, index + 1)) for index in range(len(images))]
    if len(each) > 1:
        if not grey.any() and all(_outliers(x, options) is None for x in each):
            return restore(planes)
        results, estimates = zip(*(restore_apart(restore, x, options) for x in each), strict=True)
        return torch.cat(results), joined(estimates)
    if grey.any():
        single = planes._replace(images=images[:, :1], mask=None if mask is None else mask[:, :1])
        sharp, found = restore_apart(restore, single, options)
        return sharp.repeat(1, 3, 1, 1), found
    outliers = _outliers(planes, options)
    if outliers is None:
        return restore(planes)
    hidden = dilate(outliers)
    rest = ~hidden * (images.new_ones(()) if mask is None else mask)
    without = planes._replace(images=images * ~hidden, mask=rest.expand_as(images))
    sharp, found = restore_apart(restore, without, options)
    # In the units of the outliers, small differences from the rest are only error.
    excess = restore(planes)[0] - sharp
    error = PRECISION * (images - sharp).detach().abs().mul(hidden).max()
    return sharp + hidden * excess.where(excess.abs() > error, 0), found


def _is_grey(planes: Planes) -> Tensor:
    """Mark the RGB images whose channels are equal, and have equal masks."""
    grey = planes.images.new_full(
        planes.images.shape[:1], planes.images.shape[1] == 3, dtype=torch.bool
    )
    for maps in (planes.images, planes.mask):
        if maps is not None and maps.shape[1] == 3:
            grey = grey & (maps[:, :2] == maps[:, 1:]).flatten(1).all(1)
    return grey


def _exceeds_usual_range(images: Tensor, options: Options) -> Tensor:
    """Mark the images that may have outliers. Those of 8 bits, or from −1 to 2, have none."""
    exceeds = (lowest(images, None) < -1) | (highest(images, None) > 2)
    return exceeds.flatten() & (options.white != 255)


def _outliers(planes: Planes, options: Options) -> Tensor | None:
    """Mark the pixels of one image that lie farthest outside its usual range, and their halos."""
    images = planes.images.detach()
    observed = (
        torch.ones_like(images[:, :1], dtype=torch.bool) if planes.mask is None else planes.mask > 0
    )
    if not _exceeds_usual_range(images, options):
        return None
    stride = 1 if images[0, 0].numel() < 2**20 else 5  # This meets every phase of a pattern.
    sample = images[..., ::stride, ::stride]
    sample = sample[observed.expand_as(images)[..., ::stride, ::stride]]
    if not len(sample):
        return None
    median = sample.median()
    deviation = (sample - median).abs().kthvalue(len(sample) * 3 // 5 + 1).values
    distance = ((images - median).abs_() * observed).amax(1, keepdim=True)
    if not distance.max() > EXTREME * deviation > 0:
        return None
    # Lesser outliers would drown in the error of the largest, so they wait for the next pass.
    largest = distance > (10 * PRECISION * distance.max()).maximum(EXTREME * deviation)
    reach = 2 if planes.psf is None else max(planes.psf.shape[-2:]) // 2 + 2
    outliers = (distance > OUTLIER * deviation) & dilate(largest, reach)
    return outliers if (observed & ~dilate(outliers)).flatten(2).any(2).all() else None
