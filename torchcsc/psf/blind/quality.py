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
from torchcsc.models.photo.preparation.noise import bands
from torchcsc.ops.boundary import dilate
from torchcsc.ops.differences import gradients
from torchcsc.ops.fourier import convolve, periodogram, power, spectrum
from torchcsc.ops.statistics import local_mean
from torchcsc.psf.blind.deconvolution import View, extrapolate, l0_deconvolution, tikhonov
from torchcsc.psf.blind.shapes import radius

WIDTH = 64  # of the features that are pooled over the image
POOLS = 3  # Each weighs the places in its own way, since one sharp edge can disprove a blur.
NOISE_FLOORS = (1e-2, 1e-3)  # under which the zeros of a squared MTF are expected to vanish
DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))  # of the first and second differences
CELL = 16  # pixels under one position of the coarsest features
LEAST_NORM = 0.02
MOMENTS = 46
STATISTICS = MOMENTS + 6 * len(NOISE_FLOORS) + 2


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


class Evidence(NamedTuple):
    """What the estimator sees of each PSF. Maps have a PSF's patches one after the other.

    Attributes:
        maps: Three pairs of gradients, two residuals, the change, and where samples are unusable.
        cells: ``(count × patches, MOMENTS, rows, columns)``, log norms of those in each cell.
        statistics: ``(count, STATISTICS)``, those norms over all patches, and spectral features.
    """

    maps: Tensor
    cells: Tensor
    statistics: Tensor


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
        )
        self.from_cells = nn.Sequential(
            nn.Conv2d(MOMENTS, WIDTH, 1), nn.SiLU(), nn.Conv2d(WIDTH, WIDTH, 1)
        )
        self.context, self.attention = Residual(WIDTH), nn.Linear(WIDTH, POOLS)
        self.mlp = nn.Sequential(
            nn.Linear(POOLS * WIDTH + STATISTICS, 96),
            nn.SiLU(),
            nn.Linear(96, 64),
            nn.SiLU(),
            nn.Linear(64, len(Quality._fields)),
        )

    def forward(self, evidence: Evidence) -> Quality:
        maps, cells, statistics = evidence
        features = self.cnn(maps.contiguous(memory_format=torch.channels_last))
        features = self.context(features + 4 * self.from_cells(cells))
        features = features.permute(0, 2, 3, 1).reshape(len(statistics), -1, WIDTH)
        features = features.to(statistics.dtype).asinh()
        pooled = (3 * self.attention(features)).softmax(1).mT @ features
        outputs = self.mlp(torch.cat([pooled.flatten(1), statistics], dim=1))
        gain, odds, error = outputs.to(statistics.dtype).unbind(1)
        return Quality(4 * gain, 3 * odds, 6 * error - 8)


def evidence_for(view: View, psfs: Tensor) -> Evidence:
    """Deconvolve each patch with each of ``psfs``, ``(count, h, w)``, and describe the results."""
    each = psfs.repeat_interleave(len(view.images), 0)
    images, unusable = (x.repeat(len(psfs), 1, 1, 1) for x in (view.images, view.unusable))
    observed, window = extrapolate(View(images, unusable, view.shrink), each)
    blur = spectrum(each[:, None], window.grid)
    deconvolve = tikhonov(observed, blur)
    smooth, detailed = deconvolve(0.03, None), deconvolve(0.002, None)
    sparse = l0_deconvolution(deconvolve, smooth, [2, 8, 32])
    residuals = 60 * (observed - convolve(sparse, blur)), 100 * (observed - convolve(smooth, blur))
    others = torch.cat([*residuals, 10 * (smooth - observed)], dim=1)
    versions = 30 * torch.cat([observed, smooth, detailed], dim=1)
    edges = gradients(versions).unflatten(1, (2, -1)).transpose(1, 2).flatten(1, 2)
    maps = softsign(window.crop(torch.cat([edges, others], dim=1)))

    usable, directions = (~dilate(unusable)).to(images.dtype), []
    for shift in DIRECTIONS:
        step = versions.roll(shift, (2, 3)) - versions
        pair = torch.cat([step, step.roll(shift, (2, 3)) - step], dim=1)
        directions.append(_moments(window.crop(pair) * usable))
    directed, undirected = torch.stack(directions), _moments(window.crop(others) * usable)

    def overall(moments: Tensor) -> Tensor:
        return moments.unflatten(-4, (len(psfs), -1)).mean((-4, -2, -1))[..., None, None]

    whole = _log_norms(overall(directed), overall(undirected)).flatten(1)
    statistics = torch.cat([_spectral_statistics(view.images, psfs), whole], dim=1)
    maps = torch.cat([maps, unusable.to(maps.dtype)], dim=1)
    return Evidence(maps, _log_norms(directed, undirected), statistics)


def _moments(maps: Tensor) -> Tensor:
    """Return each cell's mean magnitude, square and fourth power, as three groups of channels."""
    squares = maps.square()
    powers = maps.abs(), squares, squares.square()
    # Pooling the rows first is several times as fast as pooling both axes at once.
    rows = (x[:, :, : x.shape[2] // CELL * CELL].unflatten(2, (-1, CELL)).mean(3) for x in powers)
    return functional.avg_pool2d(torch.cat(list(rows), dim=1), (1, CELL))


def _log_norms(directed: Tensor, undirected: Tensor) -> Tensor:
    """Turn moments into log norms, of which only the first depends on the contrast.

    Of the directions, on the first axis of ``directed``, the weakest and the strongest are kept.
    """
    parts = []
    for moments in (directed.amin(0), directed.amax(0), undirected):
        for order, each in zip((1, 2, 4), moments.chunk(3, dim=1), strict=True):
            parts.append((each + LEAST_NORM**order).log() / order)
    logs = torch.cat(parts, dim=1)
    contrast = parts[4][:, 1:2]  # the L2 norm of the smooth version's strongest gradient
    return torch.cat([contrast / 2, logs - contrast + 0.5], dim=1)


def _spectral_statistics(images: Tensor, psfs: Tensor) -> Tensor:
    """Regress the ripples of the image's log spectrum on those of each PSF, in three bands."""

    def ripples(energy: Tensor) -> Tensor:
        logs = local_mean(energy.log().roll(energy.shape[1] // 2, 1), (13, 13))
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
