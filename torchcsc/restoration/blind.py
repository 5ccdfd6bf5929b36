"""Restoring images whose blur is unknown, each with the PSF that is estimated from it."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchcsc.models.restorer import BlurEstimate, Estimates, Planes, joined
from torchcsc.physics import VaryingBlur
from torchcsc.progress import Progress, progress_within
from torchcsc.psf.blind.estimate import Search, find_blur
from torchcsc.restoration.operators import planes_for

SEARCH_SHARE = 0.3  # of the progress bar
SHARP_STRENGTH = 0.75  # for denoising an image that shows no blur
Restore = Callable[[Planes, float, Progress | None], tuple[Tensor, Estimates]]


def restore_blindly(
    restore: Restore,
    planes: Planes,
    search: Search,
    device: torch.device,
    progress: Progress | None,
) -> tuple[Tensor, Estimates]:
    """Return the restored images and their estimates.

    ``restore`` takes one image with its PSF, a factor on the strength, and the progress callback.
    The search runs on ``device``.
    """
    if planes.images.ndim > 4:
        raise ValueError(
            "the PSF of a volume cannot be estimated; measure it, or use microscope_psf"
        )
    count, results, estimates = len(planes.images), [], []
    for index in range(count):
        one = planes.tile(slice(index, index + 1))
        searching, restoring = (
            progress_within(progress, (index + start) / count, (index + end) / count)
            for start, end in ((0, SEARCH_SHARE), (SEARCH_SHARE, 1))
        )
        blur = find_blur(one.images, one.mask, search, searching, device)
        if blur.advice is not None:
            warnings.warn(blur.advice, stacklevel=2)
        sharp, estimated = _restored(restore, one, blur, restoring)
        results.append(sharp)
        estimates.append(estimated._replace(blurs=(blur,)))
    return torch.cat(results), joined(estimates)


def _restored(
    restore: Restore, planes: Planes, blur: BlurEstimate, progress: Progress | None
) -> tuple[Tensor, Estimates]:
    """Undo the blur, or only denoise a sharp image, or only fill the holes of any other."""
    if blur.psf_grid is not None:
        return restore(planes_for(VaryingBlur(blur.psf_grid), planes), blur.strength, progress)
    if blur.outcome != "not found":
        strength = SHARP_STRENGTH if blur.outcome == "sharp" else blur.strength
        return restore(planes._replace(psf=blur.psf), strength, progress)
    if planes.mask is not None:
        return planes.images.where(planes.mask > 0, restore(planes, 1, progress)[0]), Estimates()
    if progress is not None:
        progress(1.0)
    return planes.images, Estimates()
