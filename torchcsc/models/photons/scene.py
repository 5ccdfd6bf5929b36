"""Restoring one image of counts: its point sources, then its extended light, then their flux."""

from torch import Tensor

from torchcsc.models.photons.exposure import FAINT, Exposure, SmoothFields
from torchcsc.models.photons.network import PhotonCSC
from torchcsc.models.photons.sources import half_maximum_widths, point_sources

BRIGHTEST = 5e4  # photons of extended light; no PSF is known well enough to trust more
PSF_ERROR = 0.05  # the relative error that is assumed of a point source's blurred light
FLUX_STEPS = 3
FLUX_SPACING = 12  # pixels between the nodes of the smooth factor on the extended light


def restored_scene(
    network: PhotonCSC, counts: Tensor, mask: Tensor | None, psf: Tensor, floor: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the sharp light above ``floor``, and the counts that are expected of it.

    ``counts`` has the shape ``(1, 1, *size)``. ``floor`` ``(1,)`` is the part of each count that
    belongs to no object.
    """
    exposure = Exposure(counts, mask, psf)
    crop = exposure.window.crop
    points, rest = point_sources(exposure, psf)
    glare = exposure.blurred(points)
    # Under a source, its shot noise and the error of the PSF hide the extended light.
    variance = rest + glare + (PSF_ERROR * glare).square()
    visible, trust = rest / variance, (rest + glare) / variance
    weight, remainder = crop(exposure.weight * visible), counts - crop(glare)
    del rest, glare, variance
    scale = BRIGHTEST / ((remainder - floor) * weight).max().clamp_min(BRIGHTEST)
    extended = network.on_grid(scale * remainder, weight, psf, scale * floor) / scale
    extended = _without_rings(extended, visible, half_maximum_widths(psf))
    scene = _flux_matched(exposure, points, extended, floor, trust)
    return crop(scene), crop(exposure.blurred(scene)) + floor


def _without_rings(extended: Tensor, visible: Tensor, widths: list[int]) -> Tensor:
    """Raise the extended light to the level of its surroundings, as far as a source hides it."""
    trust = visible**4
    fields = SmoothFields(extended, [1.5 * n for n in widths])
    around = fields.harmonic_mean(extended + 1, trust) - 1
    return extended + (1 - trust) * (around - extended).relu()


def _flux_matched(
    exposure: Exposure, points: Tensor, extended: Tensor, floor: Tensor, trust: Tensor
) -> Tensor:
    """Add the two parts, after Richardson-Lucy steps that make them explain the counts locally.

    The steps act on each sample of the points, but only on a smooth factor on the extended light,
    whose noise they would otherwise bring back.
    """
    fields = SmoothFields(extended, [FLUX_SPACING] * (extended.ndim - 2))
    for _ in range(FLUX_STEPS):
        expected = exposure.blurred(points + extended) + floor
        points = points * (1 + exposure.gradient(expected) / exposure.coverage).clamp(0.2, 5)
        rise = fields.sums(extended * exposure.gradient(expected, exposure.weight * trust))
        change = rise / (fields.sums(extended * exposure.coverage) + FAINT)
        extended = extended * fields.field(1 + change.clamp(-0.5, 1))
    return points + extended
