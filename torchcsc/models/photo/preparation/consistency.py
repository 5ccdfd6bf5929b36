"""Keeping the input wherever a restoration explains the measurement worse than the input does.

What is sharper than the PSF, such as a caption or a subject in focus, cannot be fitted. A robust
data term takes it for outliers, and would erase it.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.models.photo.preparation.observation import Photograph
from torchcsc.models.restorer import Planes
from torchcsc.ops.boundary import dilate
from torchcsc.ops.fourier import convolve
from torchcsc.ops.statistics import local_mean, lowest
from torchcsc.runtime import maybe_any

CELL = 4  # pixels across the squares in which misfits are summed, three by three at a time
MARGIN = 3  # noise variances by which the result may fit worse than the input
# A result that leaves this share of the input's misfit, and so many noise variances, has only
# sharpened what was sharp already.
UNEXPLAINED, FAR_ABOVE_NOISE = 0.3, 20
# Under a PSF wider than this, in pixels, the misfit is high-pass filtered: the network then leaves
# broad errors of brightness, which do not mean that the input was sharp.
WIDE = 40
HALO = 0.0005  # the least share of a lamp's light that a sample of its halo gets
RICHARDSON_LUCY_STEPS = 4
NEIGHBOURS = [(row, column) for row in range(3) for column in range(3) if (row, column) != (1, 1)]


def consistent(photograph: Photograph, restored: Tensor, planes: Planes) -> Tensor:
    """Crop the result from its grid, and keep the input where the result fits clearly worse."""
    given, sharp = planes.images, photograph.observation.window.crop(restored)
    observed = torch.ones_like(given, dtype=torch.bool) if planes.mask is None else planes.mask > 0
    reach = 1 if planes.psf is None else int(max(planes.psf.shape[2:]))
    share = _share_to_keep(photograph, restored, given, observed.expand_as(given), reach)
    return torch.lerp(sharp, given, share * observed)


@torch.no_grad()
def _share_to_keep(
    photograph: Photograph, restored: Tensor, given: Tensor, observed: Tensor, reach: int
) -> Tensor:
    """Return the input's blending weight ``(B, 1, H, W)``."""
    (problem, window, guess, *_), degradation = photograph.observation, photograph.degradation
    tone, blur = photograph.tone, problem.data.blur
    bottom, top, noise = (
        x.view(-1, 1, 1, 1) for x in (degradation.bottom, degradation.top, degradation.noise())
    )
    precision, target = observed / noise, given.minimum(top)
    if photograph.lamps is not None:
        # Nobody knows how bright a clipped lamp is, so its halo cannot be expected to fit.
        precision = precision * window.crop(~dilate(convolve(photograph.lamps, blur) > HALO, 2))
    untouched = tone.linearise(window.pad(given)).where(window.pad(observed), guess)

    def misfit(light: Tensor) -> Tensor:
        """Measure a scene again, and return each cell's squared error in variances of the noise."""
        measured = tone.encode(window.crop(convolve(light, blur)))
        error = (measured.minimum(top) - target) * precision
        if reach > WIDE:
            error = error - local_mean(error, (WIDE // 2 + 1,) * 2)
        return _robust_mean(error.square().mean(1, keepdim=True))

    def excess(stored: Tensor, unclipped: Tensor) -> Tensor:
        """Return the larger ratio of misfit to limit. Above 1, the input fits better."""
        return torch.maximum(
            stored / (theirs + MARGIN), unclipped / (UNEXPLAINED * theirs + FAR_ABOVE_NOISE)
        )

    # The result is judged as it will be stored, and also unclipped: an inexact PSF drives pure
    # colours out of range, which is no sign that they were sharp.
    is_linear = degradation.gamma.view(-1, 1, 1, 1) > 1
    light = tone.linearise(restored)
    stored = restored.clamp(bottom, top.where(~is_linear, torch.inf))
    theirs = misfit(untouched)
    ratio = excess(misfit(tone.linearise(stored)), misfit(light))
    if blur is not None and not tone.is_straight() and maybe_any(ratio > 1, wait=True):
        lit = misfit(_with_brighter_lamps(photograph, light))
        ratio = ratio.minimum(excess(lit, lit)).where(is_linear, ratio)
    share = (4 * (ratio - 1)).clamp(0, 1)
    share = _around(functional.max_pool2d(share, 3, 1, 1))  # It reaches a little beyond the cells.
    share = functional.interpolate(share, scale_factor=float(CELL), mode="bilinear")
    return share[..., : given.shape[2], : given.shape[3]]


def _with_brighter_lamps(photograph: Photograph, light: Tensor) -> Tensor:
    """Fit the light to the measurement by a few steps of Richardson (1972) and Lucy (1974).

    The network is trained not to care how far above white a lamp is, so small lamps are too dim to
    explain their trails. These steps multiply, and so soon make up for that; but they keep light
    positive, and so cannot explain what is sharp. A clipped sample is only a lower bound.
    """
    data = photograph.observation.problem.data
    blur, observed, darkest = data.blur, data.weight > 0, lowest(data.signal, data.weight)
    assert blur is not None
    floor = photograph.degradation.noise().view(-1, 1, 1, 1)
    light, measured = ((x - darkest).relu() + floor for x in (light, data.signal))
    for _ in range(RICHARDSON_LUCY_STEPS):
        ratio = measured / convolve(light, blur).maximum(floor)
        counts = observed & ~(photograph.clipped & (ratio < 1))
        light = light * convolve(ratio.where(counts, 1), blur.conj())
    return light - floor + darkest


def _robust_mean(misfit: Tensor) -> Tensor:
    """Average around each cell, with no pixel counting for more than two of its neighbours do.

    So stuck pixels stay removed, even in pairs, but a small bird or a star is kept.
    """
    (height, width), padded = misfit.shape[2:], functional.pad(misfit, (1, 1, 1, 1))
    first = second = torch.zeros_like(misfit)
    for row, column in NEIGHBOURS:
        other = padded[..., row : row + height, column : column + width]
        first, second = first.maximum(other), second.maximum(first.minimum(other))
    return _around(functional.avg_pool2d(misfit.minimum(second), CELL, ceil_mode=True))


def _around(cells: Tensor) -> Tensor:
    return local_mean(cells, (3, 3))
