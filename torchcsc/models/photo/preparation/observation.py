"""A photograph on its padded grid, as the light that was blurred."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.models.photo.preparation.defects import clipped, remove_defects
from torchcsc.models.photo.preparation.noise import Degradation
from torchcsc.models.photo.preparation.surroundings import (
    inpainted,
    predict_samples,
    predict_surroundings,
)
from torchcsc.models.restorer import Planes
from torchcsc.ops.boundary import Window, dilate, fill_holes
from torchcsc.ops.fourier import convolve, fast_size, spectrum
from torchcsc.ops.sampling import Sampling, sampling_on
from torchcsc.ops.statistics import channel_means
from torchcsc.ops.tone import ToneCurve
from torchcsc.runtime import maybe_any
from torchcsc.solvers.arguments import Observation
from torchcsc.solvers.data_term import DataTerm
from torchcsc.solvers.objective import Problem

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
    lamps: Tensor | None = None  # from 0 to 1: how surely the scene itself is white or brighter

    def unreliable(self) -> Tensor:
        return (self.observation.problem.data.weight == 0) | self.suspect

    def with_guess(self, guess: Tensor) -> "Photograph":
        return self._replace(observation=self.observation._replace(guess=guess))


def observe(planes: Planes, periodic: bool = False) -> Photograph:
    """Pad prepared planes to their grid, linearise them, and predict the samples that are hidden.

    ``periodic`` images need no padding, which only a simulation can arrange.
    """
    window = _window(planes, CELL, (1,), periodic)
    photograph, holes = _repaired(planes, window)
    light, noise = photograph.observation.guess, photograph.degradation.noise()
    guess = predict_surroundings(light, photograph.unreliable(), window, planes.psf, noise, holes)
    return photograph.with_guess(guess)


def observe_from_mean(planes: Planes, periodic: bool = False) -> Photograph:
    """Do the same about each channel's mean, which keeps a constant exactly, and find the lamps.

    The grid's lengths may have a factor of 7, which leaves less padding.
    """
    if planes.pattern is not None:
        return _observe_samples(planes, planes.pattern, periodic)
    window = _window(planes, CELL, (1, 7), periodic)
    photograph, holes = _repaired(planes, window)
    photograph, mean, light = _about_mean(photograph, planes)
    noise = photograph.degradation.noise()
    guess = predict_surroundings(light, photograph.unreliable(), window, planes.psf, noise, holes)
    if planes.psf is None and holes is not None:
        guess = inpainted(guess, holes, noise)
    return _with_lamps(photograph.with_guess(mean + guess))


def _observe_samples(planes: Planes, pattern: Tensor, periodic: bool) -> Photograph:
    """Observe the regular pattern of samples that an operator keeps. The mask includes it."""
    window = _window(planes, math.lcm(CELL, pattern.shape[1]), (1, 7), periodic)
    if len(pattern) == 3 and not periodic:  # The network sees every mosaic as RGGB.
        red = divmod(int(pattern[0].argmax()), 2)
        window = window._replace(offset=(window.offset[0] - red[0], window.offset[1] - red[1]))
        pattern = pattern.roll(red, (1, 2))
    padded = window.pad(planes.images)
    photograph = _on_grid(planes, padded, window, sampling_on(pattern, padded))
    photograph, mean, light = _about_mean(photograph, planes)
    given = photograph.observation.problem.data.mtf_squared(), photograph.degradation.noise()
    guess = predict_samples(light, photograph.unreliable(), window, *given, pattern)
    return _with_lamps(photograph.with_guess(mean + guess))


def _window(planes: Planes, cell: int, factors: tuple[int, ...], periodic: bool) -> Window:
    """Return the images' place on a grid of cells, of a fast length times one of ``factors``."""
    size = tuple(planes.images.shape[2:])
    if periodic:
        return Window(size, (0, 0), size)
    reach = (1, 1) if planes.psf is None else planes.psf.shape[2:]
    lengths = (n + k - 1 + cell for n, k in zip(size, reach, strict=True))
    steps = [factor * cell // 2 for factor in factors]
    grid = tuple(min(step * fast_size(-(-length // step)) for step in steps) for length in lengths)
    # Whole cells come before the image, so that they lie alike on every tile.
    offset = tuple((g - n + cell) // (2 * cell) * cell for g, n in zip(grid, size, strict=True))
    return Window(size, offset, grid)


def _repaired(planes: Planes, window: Window) -> tuple[Photograph, Tensor | None]:
    """Fill in holes and hot pixels, and mirror the images. Also return the holes on the grid."""
    holes = None if planes.mask is None else (planes.mask == 0).expand_as(planes.images)
    images, mask = remove_defects(planes.images, planes.mask, planes.psf)
    if holes is not None:
        images = fill_holes(images * ~holes, (~holes).to(images.dtype), SWEEPS)
    photograph = _on_grid(planes._replace(images=images, mask=mask), window.mirror(images), window)
    return photograph, None if holes is None else window.pad(holes)


def _on_grid(
    planes: Planes, padded: Tensor, window: Window, sampling: Sampling | None = None
) -> Photograph:
    """Linearise the padded images, which are also the first guess, and mark what is clipped."""
    assert planes.mask is not None
    images, degradation = planes.images, Degradation(*planes.extras)
    tone, noise = degradation.tone(), degradation.noise()
    blur = None if planes.psf is None else spectrum(planes.psf, window.grid)
    light, weight = tone.linearise(padded), window.pad(planes.mask.square().expand_as(images))
    high = window.pad(clipped(images, degradation.top.view(-1, 1, 1, 1)))
    # In linear light a clipped lamp may be any number of times brighter, and its rim is steep.
    suspect = dilate(high, 2) & (degradation.gamma.view(-1, 1, 1, 1) > 1) & (blur is not None)
    lattice = sampling if sampling is not None and sampling.is_lattice() else None
    data = DataTerm(light, weight, blur, sampling=sampling, lattice=lattice)
    observation = Observation(Problem((), data, light.new_zeros(1, 1)), window, light, True, noise)
    precision = 1 / (tone.slope(padded) * noise.view(-1, 1, 1, 1))
    start = torch.zeros_like(images[..., :1, :1])
    return Photograph(observation, high, suspect, precision, degradation, tone, start)


def _about_mean(photograph: Photograph, planes: Planes) -> tuple[Photograph, Tensor, Tensor]:
    """Start from each channel's mean. Also return that as light, and the light without it."""
    start = channel_means(planes.images, planes.mask)
    mean = photograph.tone.linearise(start)
    return photograph._replace(start=start), mean, photograph.observation.guess - mean


def _with_lamps(photograph: Photograph) -> Photograph:
    """Mark as lamps the pixels that spread nearly all their light to clipped samples."""
    data = photograph.observation.problem.data
    if data.blur is None or photograph.tone.is_straight() or not maybe_any(photograph.suspect):
        return photograph
    flags = (photograph.clipped & photograph.suspect).to(data.signal.dtype)
    covered = convolve(flags, data.blur.detach().conj())
    return photograph._replace(lamps=((covered - LAMP[0]) / (LAMP[1] - LAMP[0])).clamp(0, 1))
