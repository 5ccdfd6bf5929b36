"""How well a PSF explains an image's power spectrum.

Edges hardly tell a disk from a Gaussian, but a disk's zeros leave dark rings in the spectrum.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.ops.boundary import dilate
from torchcsc.ops.fourier import convolve, laplacian_response, periodogram, power, spectrum
from torchcsc.psf.blind.deconvolution import View, extrapolate

SECTORS, RINGS = 6, 40
LOWEST, HIGHEST = 0.02, 0.33  # cycles per pixel; compression removes higher frequencies


def log_spectrum_residuals(images: Tensor, psfs: list[Tensor], radius: float) -> Tensor:
    """Return the mean squared residual of the binned log periodogram under each PSF.

    The model is the squared MTF times a power law, whose amplitude depends on the direction, plus
    white noise. ``images`` is ``(patches, 1, H, W)``, and ``radius`` that of the PSFs, roughly.
    """
    grid, energy = images.shape[2:], periodogram(images).mean((0, 1)).cpu()
    frequency, angle = polar_frequencies(grid, energy.device)
    highest = min(HIGHEST, 1.2 / radius)
    used = (frequency > LOWEST) & (frequency < highest)
    sector = (angle * (SECTORS / torch.pi)).round() % SECTORS
    bins = (sector * RINGS + (frequency * (RINGS / highest)).floor())[used].long()

    def bin_sum(values: Tensor) -> Tensor:
        return torch.bincount(bins, values[used], SECTORS * RINGS).view(SECTORS, RINGS)

    counts = bin_sum(torch.ones_like(frequency))

    def log_mean(values: Tensor) -> Tensor:
        return (bin_sum(values) / counts.clamp_min(1) + 1e-9).log()

    observed = log_mean(energy * grid.numel())
    weights = counts.clamp_max(30) / counts.clamp_max(30).sum()
    squared_mtf = torch.stack([log_mean(power(spectrum(psf.to(energy), grid))) for psf in psfs])
    slopes = torch.linspace(1.5, 3.9, 9, dtype=energy.dtype).view(-1, 1, 1, 1)
    signal = squared_mtf[:, None, None] - slopes * log_mean(frequency) * counts.sign()
    offsets = torch.linspace(-1.5, 1.5, 13, dtype=energy.dtype).view(-1, 1, 1)
    noise = observed[counts > 0].quantile(0.05) + offsets
    signal = signal + (observed - signal)[..., : RINGS // 3].median(-1, keepdim=True).values
    for _ in range(6):  # Gauss-Newton steps for the power law's amplitude in each sector
        residual, share = observed - torch.logaddexp(signal, noise), (signal - noise).sigmoid()
        step = (weights * share * residual).sum(-1) / ((weights * share.square()).sum(-1) + 1e-4)
        signal = signal + step[..., None]
    return (weights * residual.square()).sum((-1, -2)).flatten(1).amin(1)


def unexplained_detail(view: View, psf: Tensor) -> Tensor:
    """Return the RMS of the fine detail that the PSF cannot have passed, less that of the noise.

    Noise is about as strong everywhere, and detail is not, so the quieter cells measure the noise.
    """
    observed, window = extrapolate(view, psf)
    laplacian, squared_mtf = laplacian_response(observed), power(spectrum(psf, window.grid))
    band = (-laplacian * 0.7**2 / 2).exp() - (-laplacian * 2**2 / 2).exp()  # two Gaussians
    stopped = 0.01 * laplacian / (squared_mtf + 0.01 * laplacian)
    residual = window.crop(convolve(observed, band * stopped)) * ~dilate(view.unusable, 2)
    cells = functional.avg_pool2d(residual.square(), 16, ceil_mode=True).flatten().cpu()
    return (cells.quantile(0.75) - 4 * cells.quantile(0.25)).relu().sqrt()


def polar_frequencies(grid: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the modulus, in cycles per pixel, and the angle of each frequency of ``rfft2``."""
    down = torch.fft.fftfreq(grid[0], device=device, dtype=torch.float32)[:, None]
    across = torch.fft.rfftfreq(grid[1], device=device, dtype=torch.float32)
    return torch.hypot(down, across), torch.atan2(across, down)
