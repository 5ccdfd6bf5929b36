"""No-reference quality assessment: how well a PSF explains an image, judged after restoring.

The idea is that of Liu, Wang, Cho, Finkelstein and Rusinkiewicz (2013), who scored deblurred
images by chosen features. Here a network looks at the restored image, at what is left unexplained
when that is blurred again, and at whether the PSF's zeros show in the image's spectrum.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcsc.models.blocks import Residual, softsign
from torchcsc.models.photo.noise import bands
from torchcsc.ops.differences import gradients
from torchcsc.ops.fourier import convolve, periodogram, power, spectrum
from torchcsc.psf.blind.deconvolution import View, extrapolate, l0_deconvolution, tikhonov
from torchcsc.psf.blind.shapes import radius

WIDTH = 64  # of the features that are pooled over the image
POOLS = 3  # Each weighs the places in its own way, since one sharp edge can disprove a blur.
NOISE_FLOORS = (1e-2, 1e-3)  # under which the zeros of a squared MTF are expected to vanish


class Quality(NamedTuple):
    """Predictions with one value for each PSF.

    Attributes:
        gain: The dB by which restoring with the PSF improves the image.
        odds: The log odds that it improves the image at all.
        error: What the PSF's own error adds to the result, in dB of the scene's detail. For no
            blur, this tells how blurred the image is.
    """

    gain: Tensor
    odds: Tensor
    error: Tensor


class QualityEstimator(nn.Module):
    kind = "quality"  # as stored files call it

    def __init__(self) -> None:
        super().__init__()
        self.cnn = nn.Sequential(
            nn.Conv2d(10, 24, 4, stride=2, padding=1),
            nn.ReLU(),
            nn.Conv2d(24, 32, 4, stride=2, padding=1),
            Residual(32),
            nn.Conv2d(32, 48, 2, stride=2),
            Residual(48),
            nn.Conv2d(48, WIDTH, 2, stride=2),
            Residual(WIDTH),
        )
        self.attention = nn.Linear(WIDTH, POOLS)
        statistics = 6 * len(NOISE_FLOORS) + 2
        self.mlp = nn.Sequential(
            nn.Linear(POOLS * WIDTH + statistics, 96),
            nn.SiLU(),
            nn.Linear(96, 64),
            nn.SiLU(),
            nn.Linear(64, len(Quality._fields)),
        )

    def forward(self, maps: Tensor, statistics: Tensor) -> Quality:
        """Judge several PSFs by their ``restorations`` and ``spectral_statistics``."""
        features = self.cnn(maps.contiguous(memory_format=torch.channels_last))
        features = features.permute(0, 2, 3, 1).reshape(len(statistics), -1, WIDTH)
        features = features.to(statistics.dtype).asinh()
        pooled = (3 * self.attention(features)).softmax(1).mT @ features
        outputs = self.mlp(torch.cat([pooled.flatten(1), statistics], dim=1))
        gain, odds, error = outputs.to(statistics.dtype).unbind(1)
        return Quality(4 * gain, 3 * odds, 6 * error - 8)


def restorations(view: View, psfs: Tensor) -> Tensor:
    """Deconvolve each patch with each PSF, and return the maps that the network looks at.

    They are three pairs of gradients, two residuals, the change, and where samples are unusable.
    """
    each = psfs.repeat_interleave(len(view.images), 0)
    images, unusable = (x.repeat(len(psfs), 1, 1, 1) for x in (view.images, view.unusable))
    observed, window = extrapolate(View(images, unusable, view.shrink), each)
    blur = spectrum(each[:, None], window.grid)
    deconvolve = tikhonov(observed, blur)
    smooth, detailed = deconvolve(0.03, None), deconvolve(0.002, None)
    sparse = l0_deconvolution(deconvolve, smooth, [2, 8, 32])
    edges = (30 * gradients(x) for x in (observed, smooth, detailed))
    residuals = 60 * (observed - convolve(sparse, blur)), 100 * (observed - convolve(smooth, blur))
    maps = window.crop(torch.cat([*edges, *residuals, 10 * (smooth - observed)], dim=1))
    return torch.cat([softsign(maps), unusable.to(maps.dtype)], dim=1)


def spectral_statistics(images: Tensor, psfs: Tensor) -> Tensor:
    """Regress the ripples of the image's log spectrum on those of each PSF, in three bands."""

    def ripples(energy: Tensor) -> Tensor:
        logs = energy.log().roll(energy.shape[1] // 2, 1)
        for size in ((13, 1), (1, 13)):
            padding = size[0] // 2, size[1] // 2
            logs = functional.avg_pool2d(logs, size, 1, padding, count_include_pad=False)
        return energy.log() - logs.roll(-(energy.shape[1] // 2), 1)

    found, shares = ripples(periodogram(images).mean(0) + 1e-8), bands(images)
    shares = (shares / shares.sum((1, 2), keepdim=True)).flatten(1).T
    mtf_squared, columns = power(spectrum(psfs, images.shape[2:])), []
    for floor in NOISE_FLOORS:
        expected = ripples(mtf_squared + floor)
        agreement, energy = ((x * expected).flatten(1) @ shares for x in (found, expected))
        columns += [2 * agreement / (energy + 0.03), 2 * (energy + 1e-6).sqrt()]
    sizes = [(radius(psf) + 1).log() - 1 for psf in psfs], [-x.max().log() / 2 - 1 for x in psfs]
    return torch.cat([*columns, *(torch.stack(x)[:, None] for x in sizes)], dim=1)
