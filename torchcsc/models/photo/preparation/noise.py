"""Estimating an image's noise, band by band, and the misfit that a wrong PSF leaves."""

from functools import reduce
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcsc.models.photo.preparation.windows import PATCH, Windows
from torchcsc.ops.colour import opponent
from torchcsc.ops.fourier import (
    convolve,
    hann_window,
    invert,
    laplacian_response,
    periodogram,
    power,
    spectrum,
    transform,
)
from torchcsc.ops.statistics import per_sample
from torchcsc.ops.tone import ToneCurve
from torchcsc.runtime import maybe_any

LEVELS = 7
LEAST_LEVEL = 5e-4  # in working units
NEVER = 1e9  # a level that no sample reaches
RINGS = 5  # of DCT frequencies in a patch
SNR_BINS = 9
NOISE_OVER_NEAREST = 10  # White noise is about 3 times its difference from the nearest neighbour.
STATISTICS = 9 * SNR_BINS + 8 * RINGS + 7


class Degradation(NamedTuple):
    """The parameters of each image's degradation, in working units. All tiles share them.

    Attributes:
        levels: ``(batch, LEVELS)``: the standard deviation of the noise in brightness at low,
            middle and high frequencies, the same in colour, and the misfit from a wrong PSF.
        stated: ``(batch,)``, 1 if the caller gave the level and 0 if it was estimated.
        gamma, black, white: ``(batch,)``, the tone curve that undoes the encoding.
        top: ``(batch,)``, the level from which samples may be clipped.
        bottom: ``(batch,)``, the level at which the result will be clipped from below.
    """

    levels: Tensor
    stated: Tensor
    gamma: Tensor
    black: Tensor
    white: Tensor
    top: Tensor
    bottom: Tensor

    @classmethod
    def of_white_noise(cls, noise: Tensor) -> Self:
        levels = torch.stack([noise] * (LEVELS - 1) + [0 * noise], dim=1).clamp_min(LEAST_LEVEL)
        return cls.estimated(levels)._replace(stated=torch.ones_like(noise))

    @classmethod
    def estimated(cls, levels: Tensor) -> Self:
        """Build the parameters for these levels, with no tone curve and no clipping."""
        one = torch.ones_like(levels[:, 0])
        return cls(levels, 0 * one, one, -one, one, NEVER * one, -NEVER * one)

    def replaced(self, where: Tensor, other: "Degradation") -> "Degradation":
        """Take the values of ``other`` for the images at which ``where`` is true."""
        pairs = zip(other, self, strict=True)
        return Degradation(*(torch.where(per_sample(where, a), a, b) for a, b in pairs))

    def noise(self) -> Tensor:
        """Return one level for each image: that of the bands which deblurring amplifies."""
        return (self.levels[:, :2].square().mean(1) + 0.1 * self.levels[:, 6].square()).sqrt()

    def tone(self) -> ToneCurve:
        gamma, black, white = (x.view(-1, 1, 1, 1) for x in (self.gamma, self.black, self.white))
        return ToneCurve(gamma if maybe_any(gamma != 1, wait=True) else 1, black, white)


def bands(like: Tensor) -> Tensor:
    """Return the shares ``(3, *frequencies)`` of the low, middle and high band."""
    return _soft_bins((laplacian_response(like) + 1e-3).log() / 1.5 + 1, 3)


def true_levels(noise: Tensor, misfit: Tensor) -> Tensor:
    """Compute ``Degradation.levels`` from the noise and the misfit of a simulation."""
    shares = bands(noise)
    energy = _brightness_and_colour(power(transform(opponent(noise), 2)))
    variance = torch.einsum("bchw,jhw->bcj", energy, shares) / shares.sum((1, 2))
    variance = variance.flatten(1) / (noise.shape[2] * noise.shape[3])
    variance = torch.cat([variance, misfit.square().mean((1, 2, 3))[:, None]], dim=1)
    return (variance + LEAST_LEVEL**2).sqrt()


def perceptron(inputs: int) -> nn.Sequential:
    """Return a network from so many features to one value for each level."""
    first, second = nn.Linear(inputs, 128), nn.Linear(128, 96)
    return nn.Sequential(first, nn.SiLU(), second, nn.SiLU(), nn.Linear(96, LEVELS))


class NoiseEstimator(nn.Module):
    """Estimates ``Degradation.levels`` from statistics of an image and of its PSF."""

    def __init__(self) -> None:
        super().__init__()
        self.mlp = perceptron(STATISTICS)

    def forward(self, features: Tensor) -> Tensor:
        """Return ``(batch, LEVELS)``, for statistics on any device."""
        levels = self.log_levels(features.to(next(self.buffers()))).exp().to(features)
        return levels.clamp(LEAST_LEVEL, 1.0)

    def log_levels(self, features: Tensor) -> Tensor:
        return self.mlp(features) + 2 * features[:, :1] - 5


def statistics(windows: Windows) -> Tensor:
    """Return features ``(batch, STATISTICS)`` of order one; the first is a rough log noise."""
    logs, varied = _patch_energies(windows)
    holes = (windows.mask == 0).to(logs.dtype).reshape(windows.batch, -1).mean(1)
    spectral = _spectral_energies(windows)
    return _features(windows, _smoothest(logs, varied), 1 - varied.mean(1), holes, *spectral)


def robust_statistics(windows: Windows) -> Tensor:
    """Return the same features, with each pixel counted by its weight as evidence."""
    weight, count = windows.weight, windows.batch
    smoothest, flat = smoothest_energies(windows)
    near = functional.avg_pool2d(weight, 5, 1, 2).square()
    holes = _mean((windows.mask == 0).to(weight.dtype), near, count)
    energy, share = _spectral_energies(windows)
    # What is no evidence has next to no energy at high frequencies.
    coverage = (weight * hann_window(weight).square()).sum((1, 2, 3)).view(count, -1).mean(1)
    energy = energy - (coverage + 0.01).log().view(-1, 1, 1)
    return _features(windows, smoothest, flat, holes, energy, share)


def smoothest_energies(windows: Windows) -> tuple[Tensor, Tensor]:
    """Return the log energies of the smoothest patches of evidence, and the share of flat ones."""
    logs, varied = _patch_energies(windows)
    shares = functional.avg_pool2d(windows.weight, PATCH, 5).view(windows.batch, -1)
    smoothest = _smoothest(logs, varied**3 * (shares.square() + 1e-6))
    return smoothest, 1 - _mean(varied, shares, windows.batch)


def _features(
    windows: Windows, smoothest: Tensor, flat: Tensor, holes: Tensor, energy: Tensor, share: Tensor
) -> Tensor:
    images, rough = windows.images, smoothest[:, 0, 2, 1:3].mean(1, keepdim=True)
    occupied = (share / (share + 2e-4)).unsqueeze(1)
    features = [
        rough / 4 + 2.5,
        (smoothest.flatten(1) - rough) / 4,
        ((energy - rough[..., None]) / 4 * occupied).flatten(1),
        (share + 1e-4).log() / 4 + 1,
        flat[:, None],
        _blockiness(opponent(images), windows.batch),
        (holes[:, None] + 1e-4).sqrt(),
        torch.full_like(rough, images.shape[1] == 1),
        torch.full_like(rough, 64 / max(min(images.shape[2:]), 48)),
    ]
    return torch.cat(features, dim=1)


def most_noise(windows: Windows) -> Tensor:
    """Return a bound ``(batch, 1)`` on the noise, which is zero for a drawing in flat colours.

    Noise makes a pixel differ from all its neighbours, and hatching, however fine, does not.
    """
    padded = functional.pad(windows.original, (1, 1, 1, 1), mode="reflect")
    shifts = [(1, 0), (0, 1), (1, 1), (1, -1), (-1, 0), (0, -1), (-1, -1), (-1, 1)]
    differences = ((padded.roll(shift, (2, 3)) - padded).abs().amax(1) for shift in shifts)
    nearest = reduce(torch.minimum, differences)[:, None, 1:-1, 1:-1]
    patches = functional.avg_pool2d(nearest, PATCH).view(windows.batch, -1)
    return (NOISE_OVER_NEAREST * patches.amax(1, keepdim=True)).clamp_min(LEAST_LEVEL)


def _patch_energies(windows: Windows) -> tuple[Tensor, Tensor]:
    """Return log DCT energies ``(batch, 2, patches, RINGS)``, and each patch's texture."""
    images, count = opponent(windows.original), windows.batch
    index = torch.arange(PATCH, device=images.device, dtype=images.dtype)
    cosines = functional.normalize(torch.cos(index[:, None] * (index + 0.5) * torch.pi / PATCH))
    rings = _soft_bins((index[:, None] ** 2 + index**2).sqrt().flatten()[1:] / 1.8 - 0.6, RINGS)
    # An odd stride meets a compressed file's blocks at every phase.
    patches = images.unfold(2, PATCH, 5).unfold(3, PATCH, 5).flatten(4).flatten(2, 3)
    energy = (patches @ torch.kron(cosines, cosines)[1:].T).square() @ (rings.T / rings.sum(1))
    energy = _brightness_and_colour(energy).unflatten(0, (count, -1)).transpose(1, 2).flatten(2, 3)
    activity = energy[:, 0, :, :3].mean(2) + 1e-12
    # Clipped or painted areas have no noise, and say nothing about the rest.
    return (energy + 1e-7).log(), activity / (activity + 1e-8)


def _smoothest(logs: Tensor, evidence: Tensor) -> Tensor:
    """Return four averages ``(batch, 2, 4, RINGS)``, with ever more weight on smooth patches."""
    sharpness = torch.arange(4, device=logs.device, dtype=logs.dtype)[:, None] ** 2 * 0.4 - 0.4
    weights = (4 * evidence.log()[:, None] - sharpness * logs[:, :1, :, :3].mean(3)).softmax(2)
    return weights[:, None] @ logs


def _mean(values: Tensor, weight: Tensor, count: int) -> Tensor:
    """Return the weighted mean of the values that belong to each of ``count`` images."""
    weight = (weight + 1e-6).expand_as(values).reshape(count, -1)
    return (values.reshape(count, -1) * weight).sum(1) / weight.sum(1)


def _spectral_energies(windows: Windows) -> tuple[Tensor, Tensor]:
    """Return log energies ``(count, 2, bins)``, and each bin's share of the frequencies.

    Frequencies are binned by band and by how much of the scene the PSF passes. Where it passes
    nothing, all is noise or the PSF's error.
    """
    images, count, psf = opponent(windows.images), windows.batch, windows.psf
    grid, taper = images.shape[2:], hann_window(images)
    energy = _brightness_and_colour(periodogram(images))
    energy = energy.unflatten(0, (count, -1)).mean(1).flatten(2)
    mtf_squared = torch.ones_like(energy[:, 0])
    if psf is not None:  # The taper smooths the spectrum, and so fills in its zeros.
        blur = spectrum(psf, grid)
        overlap = convolve(taper[None, None], transform(taper, 2).conj())
        mtf_squared = mtf_squared * transform(
            invert(blur * blur.conj(), grid) * overlap, 2
        ).real.flatten(1)
    signal = mtf_squared.clamp_min(1e-7) / (laplacian_response(images).flatten() + 0.01)
    snr_bins, shares = _soft_bins(signal.log() / 2 + 7, SNR_BINS), bands(images).flatten(1)
    sizes = torch.einsum("kbf,jf->bkj", snr_bins, shares).flatten(1)
    totals = snr_bins.transpose(0, 1)[:, None] @ (energy[..., None] * shares.T)
    return (totals.flatten(2) / (sizes[:, None] + 1e-6) + 1e-8).log(), sizes / energy.shape[2]


def _blockiness(images: Tensor, count: int) -> Tensor:
    """Measure how much the differences down and across vary with JPEG's period of 8 pixels."""
    features = []
    for axis in (2, 3):
        steps = (images[:, :1].diff(n=3, dim=axis).square() + 1e-5).log().mean(5 - axis)
        steps = steps[..., : steps.shape[-1] // 8 * 8].unflatten(-1, (-1, 8)).mean(-2)
        features.append((steps.var(-1) + 1e-4).sqrt().reshape(count, -1).mean(1))
    return 3 * torch.stack(features, dim=1)


def _brightness_and_colour(energy: Tensor) -> Tensor:
    """Average the two opponent colours. A grey image has its brightness in both channels."""
    colour = energy[:, 1:].mean(1, keepdim=True) if energy.shape[1] > 1 else energy
    return torch.cat([energy[:, :1], colour], dim=1)


def _soft_bins(place: Tensor, count: int) -> Tensor:
    """Return each value's shares of the bins at 0 to ``count − 1``, along a new first axis."""
    centres = torch.arange(count, device=place.device, dtype=place.dtype)
    return (1 - (place.clamp(0, count - 1) - centres.view(-1, *[1] * place.ndim)).abs()).relu()
