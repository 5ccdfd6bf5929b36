"""Ways out of the local minima of dictionary learning: centring filters, and replacing them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchcsc.backends.fourier import correlate
from torchcsc.learning.examples import random_part
from torchcsc.learning.filter_update import Statistics
from torchcsc.ops.fourier import invert, spectrum, transform
from torchcsc.ops.scales import centred, stack_scales, unit_norm

DEAD_SHARE = 0.01  # A filter is dead if it is used less than this share of the mean.
DUPLICATE_CORRELATION = 0.97  # Two filters that correlate more than this are duplicates.
CANDIDATES = 16  # A new filter is the strongest of this many random patches.
TRIALS = 4  # This many new filters may compete with the least used one.
TAPER = 0.2  # When a filter is centred, energy at its ends counts this much less.


class Review:
    """Gathers how the filters are used over several steps, and then revises them.

    Args:
        waveforms: Besides replacing dead filters, centre each on its waveform, and replace
            duplicates and filters that a recurring piece of the residual would beat.
        nonnegative: The codes are non-negative, so a filter does not duplicate its negative.
    """

    use: Tensor
    correlation: Tensor
    energy: Tensor

    def __init__(self, waveforms: bool, nonnegative: bool) -> None:
        self.waveforms, self.nonnegative = waveforms, nonnegative
        self._reset()

    def add(self, codes: Tensor, statistics: Statistics) -> None:
        """Count one minibatch, whose codes are ``(B, M, *grid)``."""
        self.batches += 1
        self.use = self.use + codes.abs().flatten(2).sum((0, 2))
        if self.waveforms:
            self.correlation = self.correlation + statistics.correlation
            self.energy = self.energy + statistics.energy

    def revised(
        self, filters: Sequence[Tensor], residual: Tensor, random: np.random.Generator
    ) -> list[Tensor]:
        """Return new filters, which still need projecting, and start counting afresh.

        ``residual`` is that of the last minibatch, in units of λ.
        """
        use, revised = self.use, [scale.clone() for scale in filters]
        if self.waveforms:
            similar = peak_correlations(filters, use, self.nonnegative)
            use = use.masked_fill(similar > DUPLICATE_CORRELATION, 0)
            mean_residual = self.correlation / self.energy.clamp_min(1e-20)
            around = mean_residual.split([len(scale) for scale in filters])
            revised = [recentred(*pair) for pair in zip(filters, around, strict=True)]
            # What a similar filter could explain as well does not count.
            worth = (use * (1 - similar.square())).masked_fill(_dead(use), torch.inf)
            self._challenge(revised, worth, residual, random)
        replace_dead(revised, use, residual, random)
        self._reset()
        return revised

    def _challenge(
        self, filters: list[Tensor], worth: Tensor, residual: Tensor, random: np.random.Generator
    ) -> None:
        """Overwrite the filter of least worth if a patch of the residual would be used more.

        That frees a filter which has learned one artefact, and spares one for a rare waveform.
        """
        index = int(worth.argmin())
        weakest = [each for scale in filters for each in scale][index]
        patches = [strong_patch(residual, weakest, random) for _ in range(TRIALS)]
        rivals = unit_norm(torch.stack(patches))
        expected = expected_use(rivals, residual, self.nonnegative)
        if self.batches * expected.max() > worth[index]:
            weakest.copy_(rivals[expected.argmax()])

    def _reset(self) -> None:
        self.batches = 0
        self.use = self.correlation = self.energy = torch.zeros(())


def strong_patch(signals: Tensor, like: Tensor, random: np.random.Generator) -> Tensor:
    """Return a patch of ``signals`` that varies much, as a replacement for the filter ``like``.

    If every patch that is tried is constant, the result is ``like`` itself.
    """
    kernel = like.shape[1:]
    drawn = random.integers(len(signals), size=CANDIDATES)
    patches = torch.stack([random_part(signals[index], kernel, random) for index in drawn])
    patches = patches / patches.abs().max().clamp_min(torch.finfo(patches.dtype).tiny)
    variances = patches.flatten(2).var(2, correction=0).sum(1)
    if variances.max() == 0:
        return like
    patch = patches[variances.argmax()]
    return centred(patch.shape[1:], kernel).pad(patch)


def replace_dead(
    filters: Sequence[Tensor], use: Tensor, residual: Tensor, random: np.random.Generator
) -> None:
    """Overwrite each filter that is hardly used with a patch that the others explain badly."""
    dead = _dead(use).split([len(scale) for scale in filters])
    for scale, flags in zip(filters, dead, strict=True):
        for index in flags.nonzero().flatten().tolist():
            scale[index] = unit_norm(strong_patch(residual, scale[index], random)[None])[0]


def expected_use(patches: Tensor, residual: Tensor, nonnegative: bool) -> Tensor:
    """Estimate the sum of the codes that each patch would get as a filter, at λ = 1: ``(M,)``.

    Each stretch of a filter's width counts with its best match. The best three along each axis
    are left out, because the place that the patch was taken from reaches into so many.
    """
    size = residual.shape[2:]
    matches = invert(correlate(spectrum(patches, size), transform(residual, len(size))), size)
    codes = ((matches if nonnegative else matches.abs()) - 1).relu().transpose(0, 1)
    for axis, width in enumerate(patches.shape[2:], start=2):
        width = min(width, codes.shape[axis])
        codes = codes.unfold(axis, width, width).amax(-1)
    return codes.flatten(1).sort(descending=True).values[:, 3 ** len(size) :].sum(1)


def peak_correlations(filters: Sequence[Tensor], use: Tensor, nonnegative: bool) -> Tensor:
    """Return each filter's best correlation, at any shift, with one that is used more: ``(M,)``."""
    stacked = stack_scales(filters)
    grid = [2 * width for width in stacked.shape[2:]]
    spectra = spectrum(stacked, grid)
    best = torch.zeros_like(use)
    for index, own in enumerate(spectra):
        correlations = invert((spectra * own.conj()).sum(1), grid).flatten(1)
        peaks = (correlations if nonnegative else correlations.abs()).amax(1)
        best[index] = peaks.where(use > use[index], 0).max()
    return best


def recentred(filters: Tensor, surroundings: Tensor) -> Tensor:
    """Shift the support of each filter to where its waveform has the most energy.

    A filter that has settled on one end of a waveform gets no gradient that would shift it.

    Args:
        filters: The filters of one scale, ``(M, C, *kernel)``.
        surroundings: The mean residual around each filter's codes, on a canvas ``(M, C, *grid)``
            with the same origin. Beyond the filter's support it shows the rest of the waveform.
    """
    kernel = filters.shape[2:]
    canvas = [min(2 * width, n) for width, n in zip(kernel, surroundings.shape[2:], strict=True)]
    extended = centred(canvas, surroundings.shape[2:]).crop(surroundings).clone()
    centred(kernel, canvas).crop(extended).copy_(filters)
    shifted = []
    for waveform in extended:
        for axis, width in enumerate(kernel, start=1):
            energy = waveform.square().movedim(axis, 0).flatten(1).sum(1)
            taper = 1 - TAPER * torch.linspace(-1, 1, width, device=energy.device).square()
            first = int((energy.unfold(0, width, 1) @ taper).argmax())
            waveform = waveform.narrow(axis, first, width)
        shifted.append(waveform)
    return torch.stack(shifted)


def _dead(use: Tensor) -> Tensor:
    return use <= DEAD_SHARE * use.mean()
