"""Finding the frame around a picture, such as a scan's margin or a video's black bars.

It was added after the blur, so it hides the scene as a mask does, and is no part of it.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.models.photo.preparation.windows import WINDOW
from torchcsc.models.restorer import Estimates, Planes, Restore
from torchcsc.runtime import has_values

# The step at a frame's edge is so many times the steps in the picture, and the frame's variation.
SHARP_EDGE, FLAT = 4, 12


def restore_in_frame(restore: Restore, planes: Planes) -> tuple[Tensor, Estimates]:
    """Call ``restore`` with any frame around a blurred picture masked, and put that frame back."""
    images, mask = planes.images, planes.mask
    if planes.psf is None or planes.pattern is not None or not has_values(images):
        return restore(planes)
    frame = frame_of(images)
    if mask is not None:  # Holes stay holes, and some of every channel must stay observed.
        observed = mask > 0
        frame = frame & observed & (observed & ~frame).flatten(2).any(2)[..., None, None]
    if not frame.any():
        return restore(planes)
    mask = ~frame * (images.new_ones(()) if mask is None else mask)
    sharp, estimates = restore(planes._replace(images=images * ~frame, mask=mask))
    return images.where(frame, sharp), estimates


def frame_of(images: Tensor) -> Tensor:
    """Mark ``(batch, 1, H, W)`` the flat outer rows and columns that end in a sharp edge."""
    rows, columns = (_flat_rows(x) for x in (images.detach(), images.detach().mT))
    return (rows[:, :, None] | columns[:, None, :])[:, None]


def _flat_rows(images: Tensor) -> Tensor:
    """Return ``(batch, rows)``, which is true at the rows of a frame at the top or the bottom.

    Of a wide image, only about as many columns are looked at as a window has.
    """
    count, images = images.shape[2], images[..., :: max(images.shape[3] // WINDOW, 1)]
    index = torch.arange(count, device=images.device)
    return (index < _depth(images)) | (index >= count - _depth(images.flip(2)))


def _depth(images: Tensor) -> Tensor:
    """Count the rows up to the last sharp edge in the upper half that has only flat rows above it.

    The edge must be sharp in most of the columns that change there, which that of a caption is not.
    The row after it may mix the frame and the picture, so that counts too if it steps again.
    """
    half = max((images.shape[2] - 3) // 2, 0)
    top, steps = images[:, :, :half], images[:, :, : half + 3].diff(dim=2).abs().mean(1)
    # Noise differs as much from its neighbour as from the row's mean, and blurred detail does not.
    spread = (top - top.mean(3, keepdim=True)).abs() - (top - top.roll(1, 3)).abs()
    spread = spread.mean((1, 3)).cummax(1).values
    edge, mixed, after = (steps[:, n : n + half] for n in range(3))
    mixed, after = mixed.mean(2), after.mean(2)
    sharp = edge > torch.maximum(SHARP_EDGE * after, FLAT * spread)[..., None]
    rows = torch.arange(1, half + 1, device=images.device) + (mixed > SHARP_EDGE * after)
    depths = rows * (2 * sharp.sum(2) > (edge > 0).sum(2))
    return functional.pad(depths, (1, 0)).amax(1, keepdim=True)
