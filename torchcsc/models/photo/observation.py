"""A photograph on its padded grid, as the light that was blurred."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.models.photo.defects import clipped, remove_defects
from torchcsc.models.photo.noise import Degradation
from torchcsc.models.photo.surroundings import inpainted, predict_samples, predict_surroundings
from torchcsc.ops.boundary import Window, dilate, fill_holes
from torchcsc.ops.fourier import convolve, fast_size, spectrum
from torchcsc.ops.sampling import sampling_on
from torchcsc.ops.statistics import channel_means
from torchcsc.ops.tone import ToneCurve
from torchcsc.runtime import maybe_any
from torchcsc.solvers.arguments import Observation
from torchcsc.solvers.problem import Problem

CELL = 8  # pixels under one position of the coarsest features
LAMP = (0.8, 0.97)  # the clipped share of a pixel's PSF at which it may be, and surely is, a lamp
SWEEPS = 12  # of the smoothing of holes, at each level of their pyramid


class Photograph(NamedTuple):
    """The observation in linear light, and maps ``(batch, channels, *grid)`` of its reliability."""

    observation: Observation
    clipped: Tensor  # true where a sample is only a lower bound
    suspect: Tensor  # true where a sample would ring if it were trusted
    precision: Tensor  # one over the standard deviation of the noise
    degradation: Degradation
    tone: ToneCurve
    start: Tensor  # (batch, channels, 1, 1): the constant image that the first stage improves
    lamps: Tensor | None  # from 0 to 1: how surely the scene itself is white or brighter


def observe(
    images: Tensor,
    mask: Tensor | None,
    psf: Tensor | None,
    degradation: Degradation,
    *,
    sparse: bool,
    pattern: Tensor | None = None,
    periodic: bool = False,
) -> Photograph:
    """Pad images to their grid, linearise them, and predict the samples that are hidden.

    Args:
        images, mask, psf, degradation: In working units.
        sparse: Prepare for a model that adds nothing to the codes. It starts from each channel's
            mean, which keeps constants exactly, and is shown where clipped lamps lie.
        pattern: On the CPU, one period of the samples that an operator keeps. The mask includes it.
        periodic: The images need no padding, which only a simulation can arrange.
    """
    window, pattern = _window(images, psf, pattern, periodic, sparse)
    tone, noise = degradation.tone(), degradation.noise()
    blur = None if psf is None else spectrum(psf, window.grid)
    start = channel_means(images, mask) if sparse else torch.zeros_like(images[..., :1, :1])
    holes = None if mask is None else (mask == 0).expand_as(images)
    if pattern is None:
        images, mask = remove_defects(images, mask, psf)
        if holes is not None:
            images = fill_holes(images * ~holes, (~holes).to(images.dtype), SWEEPS)
    assert mask is not None
    weight = window.pad(mask.square().expand_as(images))
    padded = window.mirror(images) if pattern is None else window.pad(images)
    light, level = tone.linearise(padded), tone.linearise(start) if sparse else start
    high = window.pad(clipped(images, degradation.top.view(-1, 1, 1, 1)))
    # In linear light a clipped lamp may be any number of times brighter, and its rim is steep.
    suspect = dilate(high, 2) & (degradation.gamma.view(-1, 1, 1, 1) > 1) & (blur is not None)
    unreliable, sampling = (weight == 0) | suspect, None
    if pattern is None:
        holes = None if holes is None else window.pad(holes)
        guess = level + predict_surroundings(light - level, unreliable, window, psf, noise, holes)
        if sparse and psf is None and holes is not None:
            guess = level + inpainted(guess - level, holes, noise)
    else:
        guess = level + predict_samples(light - level, unreliable, window, blur, noise, pattern)
        sampling = sampling_on(pattern, light)
    problem = Problem((), light, weight, light.new_zeros(1, 1), blur, sampling=sampling)
    precision = 1 / (tone.slope(padded) * noise.view(-1, 1, 1, 1))
    observation = Observation(problem, window, guess, True, noise)
    lamps = None
    if sparse and blur is not None and not tone.is_straight() and maybe_any(suspect):
        # A pixel is a lamp if nearly all that it spreads its light to is clipped.
        covered = convolve((high & suspect).to(light.dtype), blur.detach().conj())
        lamps = ((covered - LAMP[0]) / (LAMP[1] - LAMP[0])).clamp(0, 1)
    return Photograph(observation, high, suspect, precision, degradation, tone, start, lamps)


def _window(
    images: Tensor, psf: Tensor | None, pattern: Tensor | None, periodic: bool, tight: bool
) -> tuple[Window, Tensor | None]:
    """Return the images' place on a fast grid of whole cells, and the pattern as it lies there.

    The lengths of a ``tight`` grid may have a factor of 7, which leaves less padding.
    """
    size = tuple(images.shape[2:])
    if periodic:
        return Window(size, (0, 0), size), pattern
    cell = CELL if pattern is None else math.lcm(CELL, pattern.shape[1])
    reach = (1, 1) if psf is None else psf.shape[2:]
    lengths = (n + k - 1 + cell for n, k in zip(size, reach, strict=True))
    steps = (cell // 2, 7 * cell // 2) if tight else (cell // 2,)
    grid = tuple(min(step * fast_size(-(-length // step)) for step in steps) for length in lengths)
    # Whole cells come before the image, so that they lie alike on every tile.
    offset = tuple((g - n + cell) // (2 * cell) * cell for g, n in zip(grid, size, strict=True))
    if pattern is not None and len(pattern) == 3:  # The network sees every mosaic as RGGB.
        red = divmod(int(pattern[0].argmax()), 2)
        offset, pattern = (offset[0] - red[0], offset[1] - red[1]), pattern.roll(red, (1, 2))
    return Window(size, offset, grid), pattern
