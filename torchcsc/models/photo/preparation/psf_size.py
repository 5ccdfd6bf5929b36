"""Correcting a PSF's size, which is what people most often guess wrongly.

Shakes, lines and disks leave dark lines in an image's spectrum, whose spacing tells their size.
A Gaussian leaves next to none.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.models.photo.preparation.noise import Degradation
from torchcsc.models.photo.preparation.windows import Windows
from torchcsc.ops.fourier import invert, laplacian_response, periodogram, power, spectrum
from torchcsc.ops.pairs import as_complex
from torchcsc.ops.sampling import cubic_kernel

STEP, STEPS = 0.025, 7  # of the log zoom, and their number to each side
LEAST_EVIDENCE = 5  # by which another size must agree better
# With these two, none of 280 exact PSFs was resized on simulated pairs; without them 17 were.
STRONG_EVIDENCE = 9
LEAST_RIPPLES = 800
SHORTEST_LAG = 7  # pixels; shorter ones hold the spectrum's slope, which the scene shares in


class Zoom(NamedTuple):
    """The size that fits each image best, as a factor on that of its PSF."""

    factor: Tensor  # 1 unless another size is clearly better
    evidence: Tensor  # by how much it agrees better
    ripples: Tensor  # the energy of the cepstrum that the given PSF predicts above the noise

    def if_strong(self) -> Tensor:
        """Return the factor, or 1 where the scene's periodic detail could pass for the ripples."""
        return self.factor.where(
            (self.evidence > STRONG_EVIDENCE) & (self.ripples > LEAST_RIPPLES), 1
        )


def estimate_zoom(windows: Windows, degradation: Degradation) -> Zoom:
    assert windows.psf is not None
    count, psf = windows.batch, windows.psf.detach()
    grey = windows.images.detach().mean(1, keepdim=True)
    observed = periodogram(grey).unflatten(0, (count, -1)).mean(1)
    noise = degradation.levels.detach()[:, :2].square().mean(1).view(-1, 1, 1, 1)
    zooms = (STEP * torch.arange(-STEPS, STEPS + 1, device=psf.device, dtype=psf.dtype)).exp()
    laplacian = laplacian_response(grey) + 0.002
    signal = power(spectrum(zoomed(psf, zooms.expand(count, -1)), grey.shape[2:])) / laplacian
    low = (laplacian < 0.3).to(laplacian.dtype)
    heights = (observed / (signal + noise / 0.003) + 1e-9).log()
    signal = signal * ((heights * low).sum((2, 3), keepdim=True) / low.sum()).exp()
    found, expected = (
        _cepstrum(x * laplacian, grey) for x in (observed + 0.3 * noise, signal + noise)
    )
    ripples = expected.square().sum((2, 3))
    agreement = (found * expected).sum((2, 3)) / (ripples + 30).sqrt()
    gain, best = (agreement - agreement[:, STEPS, None]).max(1)
    clear = (gain > LEAST_EVIDENCE) & ((best - STEPS).abs() > 1)
    return Zoom(torch.where(clear, zooms[best], 1), gain, ripples[:, STEPS])


def zoomed(psf: Tensor, zooms: Tensor) -> Tensor:
    """Enlarge ``(batch, 1, …)`` about its origin by each of ``(batch, n)``, on a wider canvas."""

    def matrices(size: int) -> Tensor:
        margin = math.ceil(size / 2 * math.expm1(STEP * STEPS))
        index = torch.arange(size + 2 * margin, device=psf.device, dtype=psf.dtype) - size // 2
        return cubic_kernel((index[:, None] - margin) / zooms[..., None, None] - index[:size])

    wider = matrices(psf.shape[2]) @ psf @ matrices(psf.shape[3]).mT
    return wider / wider.sum((2, 3), keepdim=True)


def _cepstrum(energy: Tensor, like: Tensor) -> Tensor:
    """Return the cepstrum of a power spectrum, without its short lags."""
    grid, logs = like.shape[2:], energy.log()
    indices = (torch.arange(n, device=like.device, dtype=like.dtype) for n in grid)
    down, across = (x.minimum(len(x) - x) / SHORTEST_LAG for x in indices)
    weights = (down[:, None] ** 2 + across**2).square().clamp_max(1) * math.prod(grid) ** 0.5
    return invert(as_complex(logs, torch.zeros_like(logs)), grid) * weights
