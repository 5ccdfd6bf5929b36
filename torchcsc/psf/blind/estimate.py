"""Blind estimation of an image's PSF, with a warning where none can be estimated."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.progress import Progress
from torchcsc.psf.blind.agreement import unevenly_blurred
from torchcsc.psf.blind.deconvolution import View
from torchcsc.psf.blind.evidence import log_spectrum_residuals
from torchcsc.psf.blind.families import ParametricPSF, detect_disk, fit_family
from torchcsc.psf.blind.grey import working_grey
from torchcsc.psf.blind.likelihood import maximise_likelihood, negative_log_likelihood
from torchcsc.psf.blind.multistart import multistart_search
from torchcsc.psf.blind.pyramid import WIDEST_BLUR, view_of
from torchcsc.psf.blind.shapes import mismatch, radius, reach, resampled
from torchcsc.runtime import full_precision

SMALLEST_IMAGE = 40
SHARP = 0.75  # Sharp photographs give estimates of up to this RMS radius.
WIDE = 7  # A real blur above this radius shows in the binned spectrum; a long object does not.
# The largest mismatch at which a parametric PSF replaces the estimate; true ones have half of it.
TOLERANCES = {"gaussian": 1.2e-4, "disk": 4e-4, "motion": 4e-4}
TINY = "{}×{} pixels are too few to estimate a blur from, so none is removed"
FLAT = "there are no edges to estimate a blur from, so none is removed"
UNEVEN = (
    "parts of the image disagree about the blur, as with a moving subject or shallow focus, so "
    "little or none is removed; crop to the subject, or give --psf-region"
)


class Search(NamedTuple):
    """A request to estimate the PSF, accepted wherever a PSF is."""

    family: str | None = None
    size: int | None = None
    region: tuple[int, int, int, int] | None = None  # left, top, width, height


class Found(NamedTuple):
    psf: Tensor  # 1×1 for no blur
    name: str | None = None  # as ``--psf`` takes it
    doubt: str | None = None  # a warning for the user


@torch.no_grad()
def find_blur(
    image: Tensor,
    mask: Tensor | None,
    wanted: Search,
    progress: Progress | None = None,
    device: torch.device | None = None,
) -> Found:
    """Estimate the PSF of one validated image ``(1, channels, height, width)``.

    The search runs on ``device``, by default the image's. The PSF is on the image's device.
    """
    image, device = image.detach(), device or image.device
    if wanted.region is not None:
        area = _area(wanted.region, *image.shape[2:])
        image, mask = image[area], None if mask is None else mask.expand_as(image)[area]
    identity, (height, width) = torch.ones(1, 1, device=image.device), image.shape[2:]
    if min(height, width) < SMALLEST_IMAGE:
        return Found(identity, None, TINY.format(width, height))
    with full_precision(image.device), full_precision(device):
        grey, unusable = (x.to(device) for x in working_grey(image, mask))
        if _featureless(grey):
            return Found(identity, None, FLAT)
        psf = multistart_search(grey, unusable, wanted.size or WIDEST_BLUR, progress)
        view = view_of(grey, unusable, 1, max(psf.shape))
        warning = UNEVEN if wanted.region is None and unevenly_blurred(grey) else None
        if wanted.family is None and (radius(psf) < SHARP or not _is_significant(view, psf)):
            return Found(identity, None, warning)
        fit = _parametric_fit(psf, wanted.family, view.images)
        psf = maximise_likelihood(view, psf) if fit is None else fit.psf.to(psf)
    psf, widest = psf.to(image.device), wanted.size or 2 * WIDEST_BLUR
    if fit is not None and max(psf.shape) <= widest:
        return Found(psf, fit.name, warning)
    size = [2 * min(int(n) + 2, (widest - 1) // 2) + 1 for n in reach(psf)]
    return Found(resampled(psf, 1, size), None, warning)


def _is_significant(view: View, psf: Tensor) -> bool:
    """Return whether the PSF explains the view's spectrum clearly better than no blur does."""
    identity = resampled(psf.new_ones(1, 1), 1, list(psf.shape))
    size = max(float(radius(psf)), 1)
    blurred, sharp = log_spectrum_residuals(view.images, [psf, identity], size)
    clipped = view.unusable.float().mean() > 0.01  # The rims of clipped lights look sharp.
    if radius(psf) > WIDE and sharp < 1.05 * blurred and not clipped:
        return False
    if sharp > 1.2 * blurred:
        return True
    return negative_log_likelihood(view, identity) > negative_log_likelihood(view, psf) + 0.005


def _parametric_fit(psf: Tensor, family: str | None, patches: Tensor) -> ParametricPSF | None:
    """Return the best fit in ``family``, or without one any fit that matches ``psf`` closely."""
    if family in (None, "disk") and (disk := detect_disk(patches, psf)):
        return disk
    if family is not None:
        return fit_family(family, psf)
    best = min((fit_family(name, psf) for name in TOLERANCES), key=lambda fit: fit.mismatch)
    tolerance = TOLERANCES[best.name.partition(":")[0]]
    return best if mismatch(psf, best.psf.to(psf)) < tolerance else None


def _featureless(grey: Tensor) -> bool:
    """Return whether the image is only noise or a ramp, which downsampling leaves flat."""

    def laplacian_energy(shrink: int) -> Tensor:
        small = functional.avg_pool2d(grey, shrink)
        return small.diff(n=2, dim=2).square().mean() + small.diff(n=2, dim=3).square().mean()

    coarse = max(min(grey.shape[2:]) // 48, 8)
    return bool(laplacian_energy(coarse) < 0.15 * laplacian_energy(coarse // 4) + 1e-5)


def _area(region: tuple[int, int, int, int], height: int, width: int) -> tuple:
    left, top, across, down = region
    if left + across > width or top + down > height:
        raise ValueError(
            f"the region of {across}×{down} at {left},{top} reaches beyond the "
            f"{width}×{height} image"
        )
    return ..., slice(top, top + down), slice(left, left + across)
