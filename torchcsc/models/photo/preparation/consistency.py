"""Keeping the input wherever a restoration explains the measurement worse than the input does.

What is sharper than the PSF, such as a caption or a subject in focus, cannot be fitted. A robust
data term takes it for outliers, and would erase it.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.models.photo.preparation.observation import Photograph
from torchcsc.models.restorer import Planes
from torchcsc.ops.boundary import dilate
from torchcsc.ops.differences import gradients
from torchcsc.ops.fourier import convolve
from torchcsc.ops.statistics import local_mean
from torchcsc.runtime import has_values, maybe_any

CELL = 4  # pixels across the squares in which misfits are summed, three by three at a time
MARGIN = 3  # noise variances by which the result may fit worse than the input
# A result that leaves this share of the input's misfit, and so many noise variances, has only
# sharpened what was sharp already.
UNEXPLAINED, FAR_ABOVE_NOISE = 0.3, 20
HALO = 0.0005  # the least share of a lamp's light that a sample of its halo gets
GROSS = 50  # A squared residual of so many noise variances is masked out for a second pass.
RINGING = 0.06  # the share of the largest misfit nearby, below which one counts as its ringing
NARROW = 0.4  # A narrow PSF leaves this share of its light within one pixel of its origin.
ASYMMETRY = 0.1  # the most light by which a symmetric PSF differs from its mirror images
RIM = 3  # pixels along the frame
NEIGHBOURS = [(row, column) for row in range(3) for column in range(3) if (row, column) != (1, 1)]
Restore = Callable[[Planes], tuple[Photograph, Tensor]]  # It returns the result on the padded grid.


def consistent(restore: Restore, planes: Planes) -> Tensor:
    """Restore the planes, and keep the input where the result fits the measurement clearly worse.

    A gross misfit rings far across the image, so it is masked out for a second pass. So is a flat
    area within the PSF's width of it, since what is left of a margin would still not fit.
    """
    (given, mask, psf, *_), (photograph, restored) = planes, restore(planes)
    weight = torch.ones_like(given[:, :1]) if mask is None else mask
    share, gross = _share_to_keep(photograph, restored, given, weight, psf)
    if has_values(gross) and gross.any():
        reach = 1 if psf is None else max(psf.shape[2:])
        gross = gross.masked_fill(dilate(gross >= 1, reach) & _flat(given), 1)
        rest = weight * (gross < 1)
        usable = (rest > 0).flatten(2).any(2).all(1).view(-1, 1, 1, 1)
        rest = rest.where(usable, weight)
        photograph, restored = restore(planes._replace(mask=rest))
        share = gross.maximum(_share_to_keep(photograph, restored, given, rest, psf)[0])
    return torch.lerp(photograph.observation.window.crop(restored), given, share * (weight > 0))


@torch.no_grad()
def _share_to_keep(
    photograph: Photograph, restored: Tensor, given: Tensor, mask: Tensor, psf: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the input's blending weight and a mask of gross misfits, each ``(B, 1, H, W)``."""
    (problem, window, guess, *_), degradation = photograph.observation, photograph.degradation
    tone = photograph.tone
    bottom, top, noise, gamma = (
        x.view(-1, 1, 1, 1)
        for x in (degradation.bottom, degradation.top, degradation.noise(), degradation.gamma)
    )
    precision = (mask > 0) / noise
    target = given.minimum(top)

    if photograph.lamps is not None:
        # Nobody knows how bright a clipped lamp is, so its halo cannot be expected to fit.
        halo = dilate(convolve(photograph.lamps, problem.data.blur) > HALO, 2)
        precision = precision * window.crop(~halo)

    def misfit(light: Tensor) -> Tensor:
        """Measure a scene again, and return its squared error in variances of the noise."""
        measured = tone.encode(window.crop(convolve(light, problem.data.blur)))
        return ((measured.minimum(top) - target) * precision).square().mean(1, keepdim=True)

    # The result is judged as it will be stored, but a lamp needs its light to explain its halo.
    stored = restored.clamp(bottom, top.where(gamma == 1, torch.inf))
    result, seen = tone.linearise(stored), window.pad((mask > 0).expand_as(given))
    untouched = tone.linearise(window.pad(given)).where(seen, guess)
    own = misfit(result)
    ours, unclipped = _robust_mean(own), _robust_mean(misfit(tone.linearise(restored)))
    theirs = _robust_mean(misfit(untouched))
    # An inexact PSF drives pure colours out of range. That is no sign that they were sharp.
    ratio = torch.maximum(
        ours / (theirs + MARGIN), unclipped / (UNEXPLAINED * theirs + FAR_ABOVE_NOISE)
    )
    worse = unclipped * (ratio > 1)
    # The ringing around a gross misfit fits badly too, but far less so.
    in_rows = functional.max_pool2d(worse, (1, 25), 1, (0, 12))
    gross = worse > (RINGING * functional.max_pool2d(in_rows, (25, 1), 1, (12, 0))).clamp_min(GROSS)
    share = _spread((4 * (ratio - 1)).clamp(0, 1), given)
    if psf is not None and maybe_any(suited := _suits_mirroring(psf), wait=True):
        mirrored = (misfit(window.mirror(window.crop(x))) for x in (result, untouched))
        share = share.maximum(suited * _share_at_frame(own, *mirrored))
    return share, _spread(gross.to(ratio), given)


def _suits_mirroring(psf: Tensor) -> Tensor:
    """Tell whether each PSF is narrow, and is its own mirror image along both axes."""
    rows, columns = (slice(max(n // 2 - 1, 0), n // 2 + 2) for n in psf.shape[2:])
    narrow = psf[..., rows, columns].sum((2, 3), keepdim=True) > NARROW
    asymmetry = (psf - psf.flip(2)).abs() + (psf - psf.flip(3)).abs()
    return narrow & (asymmetry.sum((2, 3), keepdim=True) < ASYMMETRY)


def _share_at_frame(own: Tensor, mirrored: Tensor, theirs: Tensor) -> Tensor:
    """Return the input's blending weight at the frame, where the mirrored result fits badly.

    The maps are misfits: ``own`` of the result with its predicted surroundings, which the caller
    does not get; ``mirrored`` and ``theirs`` of the result and the input with mirror padding.
    """
    usual, ours, allowed = (local_mean(_cells(x), (7, 7)) for x in (own, mirrored, theirs))
    excess = 1 - ((1.25 * allowed + usual.clamp_min(1)) / ours).sqrt()
    rows, columns = (torch.arange(n, device=own.device, dtype=own.dtype) for n in own.shape[2:])
    depth = rows.minimum(rows.flip(0))[:, None].minimum(columns.minimum(columns.flip(0)))
    return _spread((3 * excess).clamp(0, 1), own) * (2 - 2 * depth / RIM).clamp(0, 1)


def _flat(images: Tensor) -> Tensor:
    """Mark the areas of one colour, which were painted or clipped, up to their edges."""
    varied = (gradients(images.detach()) != 0).any(1, keepdim=True)
    return dilate(~dilate(varied, 2), 3)


def _spread(cells: Tensor, like: Tensor) -> Tensor:
    """Turn values of cells into a smooth map of pixels, which reaches a little beyond them."""
    cells = _around(functional.max_pool2d(cells, 3, 1, 1))
    pixels = functional.interpolate(cells, scale_factor=float(CELL), mode="bilinear")
    return pixels[..., : like.shape[2], : like.shape[3]]


def _robust_mean(misfit: Tensor) -> Tensor:
    """Average around each cell, with no pixel counting for more than two of its neighbours do.

    So stuck pixels stay removed, even in pairs, but a small bird or a star is kept.
    """
    (height, width), padded = misfit.shape[2:], functional.pad(misfit, (1, 1, 1, 1))
    first = second = torch.zeros_like(misfit)
    for row, column in NEIGHBOURS:
        other = padded[..., row : row + height, column : column + width]
        first, second = first.maximum(other), second.maximum(first.minimum(other))
    return _around(_cells(misfit.minimum(second)))


def _cells(pixels: Tensor) -> Tensor:
    return functional.avg_pool2d(pixels, CELL, ceil_mode=True)


def _around(cells: Tensor) -> Tensor:
    return local_mean(cells, (3, 3))
