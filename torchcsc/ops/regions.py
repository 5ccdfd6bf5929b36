"""Parts of an image, given as a rectangle or as a mask."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

Region = tuple[int, int, int, int] | Tensor  # left, top, width and height, or booleans (H, W)
LEAST_FEATHER = 4  # pixels
FEATHER = 0.06  # of the region's shorter side


def as_region(region: Any) -> Region:
    """Check a user's four numbers, or a mask that is true inside the region."""
    array = np.asarray(region.cpu() if isinstance(region, Tensor) else region)
    if array.shape == (4,) and array.dtype.kind in "iu" and array.min() >= 0 and array[2:].all():
        left, top, width, height = array.tolist()
        return left, top, width, height
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise ValueError(
            "a region must be (left, top, width, height) in whole pixels, with a width and a "
            f"height, or a mask (H, W); got {region if array.size <= 4 else array.shape}"
        )
    if not array.max() > 0:
        raise ValueError("the region's mask marks no pixel; white or true is inside")
    return torch.from_numpy(array > array.max() / 2)


def inside(region: Region, height: int, width: int) -> Tensor:
    """Return booleans ``(height, width)``, which are true in the region."""
    if isinstance(region, Tensor):
        if region.shape != (height, width):
            raise ValueError(
                f"the image is {width}×{height}, but the region's mask is "
                f"{region.shape[1]}×{region.shape[0]}"
            )
        return region
    left, top, across, down = region
    if left + across > width or top + down > height:
        raise ValueError(
            f"the region of {across}×{down} at {left},{top} reaches beyond the "
            f"{width}×{height} image"
        )
    flags = torch.zeros(height, width, dtype=torch.bool)
    flags[top : top + down, left : left + across] = True
    return flags


def bounds(flags: Tensor, margin: int = 0) -> tuple[slice, slice]:
    """Return the rows and columns of the least rectangle around what is true, with a margin."""
    rows, columns = (flags.any(axis).nonzero().flatten().tolist() for axis in (1, 0))
    down, across = (slice(max(x[0] - margin, 0), x[-1] + 1 + margin) for x in (rows, columns))
    return down, across


def cropped(images: Tensor, mask: Tensor | None, flags: Tensor) -> tuple[Tensor, Tensor | None]:
    """Crop images and their mask to a region. What lies outside it becomes missing."""
    area = bounds(flags)
    mask = None if mask is None else mask.expand_as(images)[..., *area]
    images, flags = images[..., *area], flags[area]
    if not flags.all():
        within = flags.to(images)
        images, mask = images * within, within.expand_as(images) * (1 if mask is None else mask)
    if mask is not None and not (mask > 0).flatten(2).any(2).all():
        raise ValueError("every pixel of the region is missing")
    return images, mask


def soft_edged(flags: Tensor) -> Tensor:
    """Return weights over a region's bounds, which rise from 0 at its edge to 1 inside it.

    The frame of the image is no edge.
    """
    from scipy import ndimage

    near = flags[bounds(flags, 1)]
    if near.all():
        return torch.ones(near.shape)
    depth = torch.from_numpy(ndimage.distance_transform_edt(near.numpy())).float()[bounds(near)]
    feather = min(max(LEAST_FEATHER, FEATHER * min(depth.shape)), float(depth.max()))
    return (torch.pi / 2 * (depth / feather).clamp_max(1)).sin().square()
