"""The matrix ``E`` of the x-step, which is C×C at each frequency whatever the filter count.

The matrix inversion lemma makes it so (Wohlberg, 2014; Šorel and Šroubek, 2016).
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.ops.fourier import invert, last_axes, power, spectrum
from torchcsc.ops.pairs import as_complex
from torchcsc.ops.scales import Scales

FEW_CHANNELS = 4  # Up to here, products of matrices are faster elementwise.
CORRELATE = (functional.conv1d, functional.conv2d, functional.conv3d)


def is_small(kernel: tuple[int, ...]) -> bool:
    """Return whether the filters are small enough for direct convolution to rival FFTs."""
    return math.prod(kernel) <= 49


def gram(scales: Scales, kappa: Tensor, grid: tuple[int, ...], groups: int = 1) -> Tensor:
    """Return ``E = Σ_m κ_m D_m D_mᴴ``, as ``(batch, C, C / groups, *frequencies)``.

    Groups make it block diagonal, and each row holds only its block. Blocks of one are real.
    """
    kappas = kappa.split([len(scale) for scale in scales], dim=1)
    parts = [_scale_gram(*pair, grid, groups) for pair in zip(scales, kappas, strict=True)]
    return sum(parts[1:], parts[0])


def gram_of_spectra(spectra: Tensor, kappa: Tensor, groups: int = 1) -> Tensor:
    """Compute ``E`` from the filters' spectra ``(batch or 1, M, C / groups, *frequencies)``."""
    weighted = kappa.view(*kappa.shape, *[1] * (spectra.ndim - 2)) * spectra
    weighted, spectra = (x.unflatten(1, (groups, -1)) for x in (weighted, spectra))
    return torch.einsum("bgmc...,bgmd...->bgcd...", weighted, spectra.conj()).flatten(1, 2)


def _scale_gram(filters: Tensor, kappa: Tensor, grid: tuple[int, ...], groups: int) -> Tensor:
    if filters.shape[1] > FEW_CHANNELS and is_small(filters.shape[2:]) and len(kappa):
        return _small_filters_gram(filters, kappa, grid, groups)
    # Summing autocorrelations on a small grid leaves one large FFT instead of one per filter.
    # A lone filter kappas nothing by that, and a wide smooth one would lose its stop band to
    # rounding.
    lags = tuple(2 * k - 1 for k in filters.shape[2:])
    direct = len(filters) == groups or any(lag > n for lag, n in zip(lags, grid, strict=True))
    spectra = spectrum(filters, grid if direct else lags)
    single = filters.shape[1] == 1
    if single:
        powers = power(spectra).unflatten(0, (groups, -1))
        total = torch.einsum("bgm,gm...->bg...", kappa.unflatten(1, (groups, -1)), powers)
    else:
        total = gram_of_spectra(spectra[None], kappa, groups)
    if direct:
        return total
    total = as_complex(total, torch.zeros_like(total)) if single else total
    correlation = invert(total, lags).roll([lag // 2 for lag in lags], last_axes(len(grid)))
    total = spectrum(correlation, grid)
    return total.real.clamp_min(0) if single else total


def _small_filters_gram(
    filters: Tensor, kappa: Tensor, grid: tuple[int, ...], groups: int
) -> Tensor:
    """Compute ``E`` from the few lags of small filters, which is faster than by FFTs.

    In memory the frequencies come first, as the solver wants them.
    """
    channels, kernel = filters.shape[1], filters.shape[2:]
    weighted = kappa.view(len(kappa), 1, -1, *[1] * len(grid)) * filters.transpose(0, 1)
    columns = filters.unflatten(0, (groups, -1)).transpose(1, 2).flatten(0, 1)
    lags = CORRELATE[len(grid) - 1](
        weighted.flatten(0, 1), columns, padding=[k - 1 for k in kernel], groups=groups
    )
    taps = lags.reshape(len(kappa), channels, groups, channels, -1).transpose(1, 2).flatten(1, 3)
    total = tap_spectra(taps.mT, lags.shape[2:], grid).mT
    return total.unflatten(1, (-1, channels)).unflatten(3, (*grid[:-1], -1))


def tap_spectra(taps: Tensor, kernel: tuple[int, ...], grid: tuple[int, ...]) -> Tensor:
    """Transform many small kernels ``(..., taps, count)`` into ``(..., frequencies, count)``."""
    impulses = torch.eye(taps.shape[-2], device=taps.device, dtype=taps.dtype).view(-1, *kernel)
    return spectrum(impulses, grid).flatten(1).T @ as_complex(taps, torch.zeros_like(taps))
