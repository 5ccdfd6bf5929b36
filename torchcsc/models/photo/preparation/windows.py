"""The windows of an image from which its noise, gamma and PSF size are estimated."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.models.photo.preparation.defects import remove_defects
from torchcsc.models.restorer import Planes
from torchcsc.ops.boundary import Window
from torchcsc.ops.colour import luma
from torchcsc.ops.differences import gradients
from torchcsc.ops.fourier import convolve, power, spectrum
from torchcsc.ops.sampling import sample_planes
from torchcsc.ops.statistics import local_mean
from torchcsc.runtime import maybe_any

WINDOW = 256
PATCH = 8
STOP_BAND = 0.002  # A PSF counts as stopping the frequencies of which it passes less power.
SHARP = 0.02  # the least energy in the stop band of a sharp part, over that of its gradients
ABOVE_NOISE = 8  # and over the stop band's usual energy


class Windows(NamedTuple):
    """Parts of ``batch`` images, as a larger batch in which each image's parts are consecutive."""

    images: Tensor  # with holes and hot pixels filled in
    mask: Tensor  # zero at those
    batch: int
    original: Tensor  # the images before their sharp parts were blurred
    weight: Tensor  # how far each pixel is evidence
    psf: Tensor | None  # (batch or 1, 1, *kernel): the blur that they show
    gathered: bool = False  # whether they hold the samples of a pattern, moved together

    def for_each(self, values: Tensor) -> Tensor:
        """Repeat each image's values for its windows."""
        values = values.expand(self.batch, *values.shape[1:])
        return values.repeat_interleave(len(self.images) // self.batch, 0)


def sample_windows(planes: Planes) -> Windows:
    """Cut evenly spread windows from the images, in which all pixels count alike."""
    parts, psf = (
        _windows(planes.images),
        None if planes.psf is None else planes.psf.to(planes.images),
    )
    weight = parts.new_ones(()).expand_as(parts[:, :1])
    windows = Windows(parts, weight, len(planes.images), parts, weight, psf)
    mask = None if planes.mask is None else _windows(planes.mask.to(parts))
    parts, mask = remove_defects(parts, mask, None if psf is None else windows.for_each(psf))
    return windows._replace(images=parts, mask=mask, original=parts)


def robust_windows(planes: Planes) -> Windows:
    """Cut windows in which holes are no evidence, and neither is what is too sharp for the PSF.

    That may be a caption, a margin's edge or a subject in focus. It is blurred so that it fits.
    """
    windows = sample_windows(_gathered(planes))._replace(gathered=planes.pattern is not None)
    parts = windows.images
    weight = (windows.mask > 0).to(parts.dtype).mean(1, keepdim=True)
    if windows.psf is None:
        return windows._replace(weight=weight)
    psf = windows.for_each(windows.psf)
    blurred = convolve(parts, spectrum(psf, parts.shape[2:]))
    grey = luma(parts).detach(), luma(blurred).detach()
    sharp = _sharp_parts(*grey, weight, psf.detach(), windows.batch)
    return windows._replace(images=torch.lerp(parts, blurred, sharp), weight=weight * (1 - sharp))


def _gathered(planes: Planes) -> Planes:
    """Gather the samples that a pattern keeps into small images, which show no blur."""
    images, mask, pattern = planes.images, planes.mask, planes.pattern
    if pattern is None or mask is None:
        return planes
    size = tuple(images.shape[2:])
    whole = Window(size, (0, 0), tuple(n + -n % pattern.shape[1] for n in size))
    images, mask = (sample_planes(whole.pad(x.expand_as(images)), pattern) for x in (images, mask))
    if len(pattern) == 3:  # Red, one of the two greens, and blue.
        images, mask = (torch.cat([x[:, :2], x[:, 3:]], dim=1) for x in (images, mask))
    return Planes(images, mask if maybe_any(mask == 0) else None, None, None)


def edge_taper(images: Tensor, psf: Tensor, reaches: float = 1) -> Tensor:
    """Return weights that fall to zero at the border.

    A window that fades into its own circular blur by these weights does not ring.
    """
    rows, columns = (
        (torch.arange(n, device=images.device, dtype=images.dtype) + 0.5) / (reaches * (k / 2 + 2))
        for n, k in zip(images.shape[2:], psf.shape[2:], strict=True)
    )
    return torch.outer(*(x.minimum(x.flip(0)).clamp_max(1) for x in (rows, columns)))


def _sharp_parts(
    grey: Tensor, blurred: Tensor, observed: Tensor, psf: Tensor, count: int
) -> Tensor:
    """Return a smooth map that is 1 where there is much detail in the PSF's stop band."""
    # Holes and clipped or painted areas have no noise, and must not count as usual.
    varied = observed * (gradients(grey) != 0).any(1, keepdim=True)
    taper = edge_taper(grey, psf)
    grey = torch.lerp(blurred, grey, taper)
    stop_band = STOP_BAND / (power(spectrum(psf, grey.shape[2:])) + STOP_BAND)
    energies = [convolve(grey, stop_band).square(), gradients(grey).square().sum(1, keepdim=True)]
    cells = functional.avg_pool2d(torch.cat([*energies, varied], dim=1), 4, ceil_mode=True)
    cells = local_mean(cells, (3, 3))
    stopped, detail, varied = cells.split(1, 1)
    usual = _quantile(stopped.reshape(count, -1), varied.reshape(count, -1) ** 2, 0.4)
    usual = usual.repeat_interleave(len(grey) // count).view(-1, 1, 1, 1)
    excess = stopped / (SHARP * detail + ABOVE_NOISE * usual + 1e-7)
    sharp = functional.max_pool2d((excess - 1).clamp(0, 1), 5, 1, 2)
    sharp = local_mean(sharp, (3, 3))
    sharp = functional.interpolate(sharp, scale_factor=4.0, mode="bilinear")
    return sharp[..., : grey.shape[2], : grey.shape[3]]


def _quantile(values: Tensor, weights: Tensor, share: float) -> Tensor:
    """Return the weighted quantile of each row."""
    values, order = values.sort(1)
    totals = weights.gather(1, order).cumsum(1)
    return values.gather(1, (totals < share * totals[:, -1:]).sum(1, keepdim=True))[:, 0]


def _windows(images: Tensor) -> Tensor:
    """Cut up to 3×3 evenly spread windows from each image, and mirror a tiny one."""
    parts = [images]
    for axis in (2, 3):
        size = images.shape[axis]
        if size < 2 * PATCH:
            lengths = [2 * PATCH if other == axis else parts[0].shape[other] for other in (2, 3)]
            window = Window(tuple(parts[0].shape[2:]), (0, 0), tuple(lengths))
            parts = [window.mirror(part) for part in parts]
        elif size > 1.25 * WINDOW:
            count = min(-(-size // WINDOW), 3)
            inset = max(size - count * WINDOW, 0) // (2 * count)
            starts = [inset + (size - WINDOW - 2 * inset) * k // (count - 1) for k in range(count)]
            parts = [part.narrow(axis, start, WINDOW) for part in parts for start in starts]
    return torch.stack(parts, dim=1).flatten(0, 1)
