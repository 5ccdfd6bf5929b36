"""Separating stars and beads from the rest of a scene, as in Lucy's two-channel method (1994).

A point source is sharper than any prior for extended objects allows. Restored together with them
it draws light from its surroundings, which leaves a dark ring and the wrong flux.
"""

import math
from itertools import product

import torch
from torch import Tensor

from torchcsc.models.photons.exposure import FAINT, Exposure, SmoothFields
from torchcsc.models.photons.profiles import with_gaussian_profiles
from torchcsc.ops.fourier import convolve
from torchcsc.runtime import has_values

ITERATIONS = 36
BACKGROUND_SPACING = 20  # pixels between the nodes of the smooth background
SPARSITY = 3.0  # λ for faint samples, in standard deviations of their gradient
SIGNIFICANCE = 25.0  # The least flux of a source, in standard deviations.
ISOLATION = 16.0  # How many times brighter a source is than any structure that runs through it.
FWHM_TO_SIGMA = 1 / 2.355
WIDEST = 12  # pixels of a PSF's full width at half maximum that are allowed for


def half_maximum_widths(psf: Tensor) -> list[int]:
    """Return the full width at half maximum of one PSF along each axis, in whole pixels."""
    if not has_values(psf):
        return [3] * (psf.ndim - 2)
    bright = (psf >= psf.max() / 2)[0, 0]
    counts = [bright.movedim(axis, 0).flatten(1).any(1).sum() for axis in range(bright.ndim)]
    return [min(max(count, 2), WIDEST) for count in torch.stack(counts).tolist()]


def point_sources(exposure: Exposure, psf: Tensor) -> tuple[Tensor, Tensor]:
    """Return one image's isolated, significant points of light, and the counts that the rest give.

    Both are on the exposure's grid.
    """
    widths, sharpness = half_maximum_widths(psf), psf.square().sum().sqrt()
    sparse, background = _sparse_fit(exposure, sharpness)
    expected = exposure.blurred(sparse + background)
    # A matched filter measures a point's flux to within this.
    deviation = (expected + 1).sqrt() / sharpness / exposure.coverage.sqrt()
    sigmas = [FWHM_TO_SIGMA * width for width in widths]
    smoothing = _gaussian_response(sparse, sigmas)
    smooth = convolve(sparse, smoothing).clamp_min(0)
    flux = smooth * math.prod(math.sqrt(2 * math.pi * (sigma**2 + 0.4)) for sigma in sigmas)
    peaks = _isolated_peaks(smooth, widths) * _ramp(flux / (SIGNIFICANCE * deviation))
    # At the frame, a fibre that leaves it would pass for a point.
    inside = convolve(exposure.window.pad(torch.ones_like(exposure.window.crop(sparse))), smoothing)
    peaks = peaks * (inside > 0.8 * inside.max())
    radii = [max(n // 3 + 2, 3) for n in widths]
    support = _dilated(peaks, radii)
    # Whatever extended light a source lies on belongs to the rest.
    fields = SmoothFields(sparse, [1.5 * n for n in widths])
    pedestal = fields.harmonic_mean(smooth + 1, 1 - support) - 1
    points = (sparse - pedestal).relu() * support
    rest = (expected - exposure.blurred(points)).clamp_min(0) + 0.1
    # A close pair has one peak at the PSF's resolution, but two here.
    summits = (points >= _dilated(points, [1] * len(radii))) & (points > deviation + 1)
    if has_values(points) and len(places := summits[0, 0].nonzero()):
        points = with_gaussian_profiles(exposure, points, expected, places, radii)
    return points, rest


def _sparse_fit(exposure: Exposure, sharpness: Tensor) -> tuple[Tensor, Tensor]:
    """Explain the counts by few bright samples on a smooth background, and return those two.

    The steps are Richardson-Lucy's, with the momentum of Nesterov (1983) on their logarithms, and
    with the reweighted ℓ1 penalty of Candès, Wakin and Boyd (2008), which spares bright samples.
    """
    counts, weight, coverage = exposure.counts.clamp_min(0), exposure.weight, exposure.coverage
    fields = SmoothFields(counts, [BACKGROUND_SPACING] * (counts.ndim - 2))
    # Bright sources hardly raise a geometric mean.
    nodes = (fields.sums(weight * counts.log1p()) / (fields.sums(weight) + 1e-12)).expm1() + FAINT
    background, node_coverage = fields.field(nodes), fields.sums(coverage)
    excess = exposure.back_projected(weight * counts) - background * coverage
    sparse = excess.relu() + 0.1 * background.sqrt()
    step, node_step = torch.zeros_like(sparse), torch.zeros_like(nodes)
    for iteration in range(ITERATIONS):
        momentum = iteration / (iteration + 3)
        step, node_step = momentum * step, momentum * node_step
        ahead = sparse * step.exp()
        expected = exposure.blurred(ahead + fields.field(nodes * node_step.exp()))
        gradient = exposure.gradient(expected)
        noise = (expected + 0.1).sqrt()
        penalty = SPARSITY * sharpness * noise / (noise + ahead).square()
        step = (step + _log_factor(gradient / coverage) - penalty).clamp(-1, 1)
        node_step = (node_step + _log_factor(fields.sums(gradient) / node_coverage)).clamp(-1, 1)
        sparse, nodes = sparse * step.exp() + 1e-4, nodes * node_step.exp() + 1e-6
    return sparse, fields.field(nodes)


def _log_factor(change: Tensor) -> Tensor:
    return (1 + change).clamp(0.2, 5).log()


def _isolated_peaks(smooth: Tensor, widths: list[int]) -> Tensor:
    """Return a map that is 1 at the peak of each point source, and less at doubtful ones.

    The sparse fit breaks fibres and surfaces into beads too. Smoothed to the PSF's width they join
    again, and then go on to both sides of a peak, whereas a neighbouring star lies on one side.
    """
    axes, through = tuple(range(2, smooth.ndim)), torch.zeros_like(smooth)
    for direction in product((-1, 0, 1), repeat=len(axes)):
        if direction > (0,) * len(axes):
            length = math.hypot(*direction)
            shifts = [round(x / length * (n + 2)) for x, n in zip(direction, widths, strict=True)]
            sides = smooth.roll(shifts, axes), smooth.roll([-n for n in shifts], axes)
            through = through.maximum(torch.minimum(*sides))
    isolated = _ramp(smooth / (ISOLATION * through + FAINT))
    return (smooth >= _dilated(smooth, [1] * len(axes))) * isolated


def _ramp(ratio: Tensor) -> Tensor:
    """Rise from 0 at two thirds to 1 at one, so that a small change has a small effect."""
    return (3 * ratio - 2).clamp(0, 1)


def _dilated(image: Tensor, radii: list[int]) -> Tensor:
    for axis, radius in enumerate(radii, start=2):
        for _ in range(radius):
            image = image.maximum(image.roll(1, axis)).maximum(image.roll(-1, axis))
    return image


def _gaussian_response(like: Tensor, sigmas: list[float]) -> Tensor:
    """Return the transfer function of the discrete Gaussian, which is never negative in space."""
    exponent = like.new_zeros(())
    for axis, (size, sigma) in enumerate(zip(like.shape[2:], sigmas, strict=True)):
        count = size // 2 + 1 if axis == len(sigmas) - 1 else size
        angle = torch.arange(count, device=like.device, dtype=like.dtype) * (2 * torch.pi / size)
        exponent = exponent.unsqueeze(-1) + sigma**2 * (angle.cos() - 1)
    return exponent.exp()
