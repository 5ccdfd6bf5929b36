"""Taking apart the images that one set of units and one colour model would not suit."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcsc.models.restorer import Estimates, Options, Planes, joined
from torchcsc.ops.boundary import dilate
from torchcsc.runtime import has_values

Restore = Callable[[Planes], tuple[Tensor, Estimates]]
EXTREME = 40  # An image with a sample so many robust deviations from its median has outliers.
OUTLIER = 12  # Around that sample, the outliers begin at so many.
PRECISION = 0.003  # of a restoration, as a share of the largest outlier


def restore_in_layers(
    restore: Restore, planes: Planes, options: Options
) -> tuple[Tensor, Estimates]:
    """Restore grey that is stored as RGB in one channel, and outliers apart from the rest."""
    images, mask = planes.images, planes.mask
    if not has_values(images):
        return restore(planes)
    each = [planes.tile(slice(index, index + 1)) for index in range(len(images))]
    if len(each) > 1:
        if not any(_is_grey(x) or _outliers(x, options) is not None for x in each):
            return restore(planes)
        results, estimates = zip(
            *(restore_in_layers(restore, x, options) for x in each), strict=True
        )
        return torch.cat(results), joined(estimates)
    if _is_grey(planes):
        grey = planes._replace(images=images[:, :1], mask=None if mask is None else mask[:, :1])
        sharp, found = restore_in_layers(restore, grey, options)
        return sharp.repeat(1, 3, 1, 1), found
    outliers = _outliers(planes, options)
    if outliers is None:
        return restore(planes)
    hidden = dilate(outliers)
    rest = ~hidden * (images.new_ones(()) if mask is None else mask)
    without = planes._replace(images=images * ~hidden, mask=rest.expand_as(images))
    sharp, found = restore_in_layers(restore, without, options)
    # In the units of the outliers, small differences from the rest are only error.
    excess = restore(planes)[0] - sharp
    error = PRECISION * (images - sharp).detach().abs().mul(hidden).max()
    return sharp + hidden * excess.where(excess.abs() > error, 0), found


def _is_grey(planes: Planes) -> bool:
    maps = [x for x in (planes.images, planes.mask) if x is not None and x.shape[1] == 3]
    same = all(torch.equal(x[:, :2], x[:, 1:]) for x in maps)
    return planes.images.shape[1] == 3 and same


def _outliers(planes: Planes, options: Options) -> Tensor | None:
    """Mark the pixels of one image that lie farthest outside its usual range, and their halos."""
    images = planes.images.detach()
    observed = (
        torch.ones_like(images[:, :1], dtype=torch.bool) if planes.mask is None else planes.mask > 0
    )
    if options.white == 255 or (images.min() >= -1) & (images.max() <= 2):
        return None  # These are the values of an ordinary picture, however they are spread.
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
    # Lesser outliers would drown in the error of the largest, so they wait for the next layer.
    largest = distance > (10 * PRECISION * distance.max()).maximum(EXTREME * deviation)
    reach = 2 if planes.psf is None else max(planes.psf.shape[-2:]) // 2 + 2
    outliers = (distance > OUTLIER * deviation) & dilate(largest, reach)
    return outliers if (observed & ~dilate(outliers)).flatten(2).any(2).all() else None
