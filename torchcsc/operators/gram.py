"""The linear system of the x-step, which is C×C at each frequency whatever the filter count."""

import torch
from torch import Tensor

from torchcsc.operators.fourier import invert, last_axes, power, spectrum, transform
from torchcsc.operators.scales import Scales


def gram(scales: Scales, gain: Tensor, grid: tuple[int, ...]) -> Tensor:
    """``E = Σ_m gain_m D_m D_mᴴ``: ``(batch, C, C, *frequencies)``, real when ``C = 1``."""
    gains = gain.split([len(scale) for scale in scales], dim=1)
    parts = [_scale_gram(scale, part, grid) for scale, part in zip(scales, gains, strict=True)]
    return sum(parts[1:], parts[0])


def _scale_gram(filters: Tensor, gain: Tensor, grid: tuple[int, ...]) -> Tensor:
    # Summing autocorrelations on a small grid leaves one large FFT instead of one per filter.
    # A lone filter gains nothing by that, and a wide smooth one would lose its stop band to
    # rounding.
    lags = tuple(2 * k - 1 for k in filters.shape[2:])
    direct = len(filters) == 1 or any(lag > n for lag, n in zip(lags, grid, strict=True))
    spectra = spectrum(filters, grid if direct else lags)
    single = filters.shape[1] == 1
    if single:
        total = torch.tensordot(gain, power(spectra), 1).unsqueeze(1)
    else:
        weighted = gain.view(*gain.shape, *[1] * (len(grid) + 1)) * spectra
        total = torch.einsum("bmc...,md...->bcd...", weighted, spectra.conj())
    if direct:
        return total
    total = torch.complex(total, torch.zeros_like(total)) if single else total
    correlation = invert(total, lags).roll([lag // 2 for lag in lags], last_axes(len(grid)))
    total = spectrum(correlation, grid)
    return total.real.clamp_min(0) if single else total


class GramSolver:
    """Applies ``(ridge + E)⁻¹`` to ``(batch, C, *grid)``; ``ridge`` is ``(batch or 1,)``."""

    def __init__(self, gram: Tensor, ridge: Tensor) -> None:
        channels = gram.shape[1]
        if channels == 1:
            self.inverse = 1 / (ridge.view(-1, *[1] * (gram.ndim - 1)) + gram)
        else:
            identity = torch.eye(channels, device=gram.device, dtype=ridge.dtype)
            matrices = gram.flatten(3).permute(0, 3, 1, 2) + ridge.view(-1, 1, 1, 1) * identity
            # inv_ex does not wait for the device; the matrices are positive definite.
            self.inverse = torch.linalg.inv_ex(matrices).inverse
            if channels <= 4:  # Products of tiny matrices are faster elementwise.
                self.inverse = self.inverse.permute(0, 2, 3, 1).contiguous()
                self.inverse = self.inverse.unflatten(3, gram.shape[3:])

    def __call__(self, x: Tensor) -> Tensor:
        channels, grid = x.shape[1], x.shape[2:]
        x = transform(x, len(grid))
        if channels == 1:
            return invert(x * self.inverse[:, 0], grid)
        if channels <= 4:
            return invert((self.inverse * x.unsqueeze(1)).sum(2), grid)
        solved = torch.einsum("bfcd,bdf->bcf", self.inverse, x.flatten(2))
        return invert(solved.reshape(x.shape), grid)
