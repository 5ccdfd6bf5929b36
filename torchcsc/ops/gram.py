"""The linear system of the x-step, which is C×C at each frequency whatever the filter count.

The matrix inversion lemma makes it so (Wohlberg, 2014; Šorel and Šroubek, 2016).
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.ops.fourier import (
    invert,
    last_axes,
    multiplicity,
    power,
    spectrum,
    transform,
)
from torchcsc.ops.inverse import positive_inverse
from torchcsc.ops.pairs import as_complex
from torchcsc.ops.scales import Scales
from torchcsc.runtime import has_values, records_gradient

FEW_CHANNELS = 4  # Up to here, products of matrices are faster elementwise.
CORRELATE = (functional.conv1d, functional.conv2d, functional.conv3d)


def is_small(kernel: tuple[int, ...]) -> bool:
    """Whether direct convolution can rival FFTs."""
    return math.prod(kernel) <= 49


def gram(scales: Scales, gain: Tensor, grid: tuple[int, ...], groups: int = 1) -> Tensor:
    """Return ``E = Σ_m gain_m D_m D_mᴴ``, as ``(batch, C, C / groups, *frequencies)``.

    Groups make it block diagonal, and each row holds only its block. Blocks of one are real.
    """
    gains = gain.split([len(scale) for scale in scales], dim=1)
    parts = [_scale_gram(*pair, grid, groups) for pair in zip(scales, gains, strict=True)]
    return sum(parts[1:], parts[0])


def gram_of_spectra(spectra: Tensor, gain: Tensor, groups: int = 1) -> Tensor:
    """Compute ``E`` from the filters' spectra ``(batch or 1, M, C / groups, *frequencies)``."""
    weighted = gain.view(*gain.shape, *[1] * (spectra.ndim - 2)) * spectra
    weighted, spectra = (x.unflatten(1, (groups, -1)) for x in (weighted, spectra))
    return torch.einsum("bgmc...,bgmd...->bgcd...", weighted, spectra.conj()).flatten(1, 2)


def _scale_gram(filters: Tensor, gain: Tensor, grid: tuple[int, ...], groups: int) -> Tensor:
    if filters.shape[1] > FEW_CHANNELS and is_small(filters.shape[2:]) and len(gain):
        return _small_filters_gram(filters, gain, grid, groups)
    # Summing autocorrelations on a small grid leaves one large FFT instead of one per filter.
    # A lone filter gains nothing by that, and a wide smooth one would lose its stop band to
    # rounding.
    lags = tuple(2 * k - 1 for k in filters.shape[2:])
    direct = len(filters) == groups or any(lag > n for lag, n in zip(lags, grid, strict=True))
    spectra = spectrum(filters, grid if direct else lags)
    single = filters.shape[1] == 1
    if single:
        powers = power(spectra).unflatten(0, (groups, -1))
        total = torch.einsum("bgm,gm...->bg...", gain.unflatten(1, (groups, -1)), powers)
    else:
        total = gram_of_spectra(spectra[None], gain, groups)
    if direct:
        return total
    total = as_complex(total, torch.zeros_like(total)) if single else total
    correlation = invert(total, lags).roll([lag // 2 for lag in lags], last_axes(len(grid)))
    total = spectrum(correlation, grid)
    return total.real.clamp_min(0) if single else total


def _small_filters_gram(
    filters: Tensor, gain: Tensor, grid: tuple[int, ...], groups: int
) -> Tensor:
    """Compute ``E`` from the few lags of small filters, which is faster than by FFTs.

    In memory the frequencies come first, as the solver wants them.
    """
    channels, kernel = filters.shape[1], filters.shape[2:]
    weighted = gain.view(len(gain), 1, -1, *[1] * len(grid)) * filters.transpose(0, 1)
    columns = filters.unflatten(0, (groups, -1)).transpose(1, 2).flatten(0, 1)
    lags = CORRELATE[len(grid) - 1](
        weighted.flatten(0, 1), columns, padding=[k - 1 for k in kernel], groups=groups
    )
    count = math.prod(lags.shape[2:])
    impulses = torch.eye(count, device=lags.device, dtype=lags.dtype).view(-1, *lags.shape[2:])
    waves = spectrum(impulses, grid)
    lags = lags.reshape(len(gain), channels, groups, channels, count).transpose(1, 2)
    lags = lags.reshape(len(gain), -1, count).mT
    total = as_complex(*(part.flatten(1).T @ lags for part in (waves.real, waves.imag)))
    return total.mT.unflatten(1, (-1, channels)).unflatten(3, waves.shape[1:])


class GramSolver:
    """Applies ``(ridge + E)⁻¹`` to ``(batch, C, *grid)``; ``ridge`` is ``(batch or 1,)``."""

    def __init__(self, gram: Tensor, ridge: Tensor) -> None:
        self.block, self.matrices = gram.shape[2], None
        if self.block == 1:
            self.inverse = 1 / (ridge.view(-1, *[1] * (gram.ndim - 1)) + gram)
            return
        identity = torch.eye(self.block, device=gram.device, dtype=ridge.dtype)
        # There is a matrix for each frequency and group, in that order.
        rows = gram.flatten(3).permute(0, 3, 1, 2)
        matrices = rows.unflatten(2, (-1, self.block)).flatten(1, 2)
        matrices = matrices + ridge.view(-1, 1, 1, 1) * identity
        if self.block > FEW_CHANNELS and has_values(matrices) and records_gradient(matrices):
            self.matrices, matrices = matrices, matrices.detach()
        self.inverse = positive_inverse(matrices)
        if self.block <= FEW_CHANNELS:
            rows = self.inverse.unflatten(1, (rows.shape[1], -1)).permute(0, 2, 3, 4, 1)
            self.inverse = rows.contiguous().unflatten(4, gram.shape[3:])

    def __call__(self, x: Tensor) -> Tensor:
        grid = x.shape[2:]
        if self.block > FEW_CHANNELS:
            if self.matrices is not None:
                return _Solve.apply(x, self.matrices, self.inverse)
            return _as_images(_applied(self.inverse, _as_rows(x, self.block)), x.shape)
        x = transform(x, len(grid))
        if self.block == 1:
            return invert(x * self.inverse[:, :, 0], grid)
        blocks = x.unflatten(1, (-1, 1, self.block))
        return invert((self.inverse * blocks).sum(3).flatten(1, 2), grid)


class _Solve(torch.autograd.Function):
    """Sends the gradient to the matrices directly, which saves going back through the inverse."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, matrices: Tensor, inverse: Tensor) -> Tensor:
        rows = _applied(inverse, _as_rows(x, inverse.shape[-1]))
        solved = _as_images(rows, x.shape)
        ctx.save_for_backward(matrices, inverse, rows, solved)
        return solved

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        matrices, inverse, rows, solved = ctx.saved_tensors
        grid, block = solved.shape[2:], inverse.shape[-1]
        if torch.is_grad_enabled():  # for a second derivative
            inverse, rows = positive_inverse(matrices), _as_rows(solved, block)
        adjoint = _applied(inverse, _as_rows(grads[0], block))
        half = solved[0, ::block, ..., : grid[-1] // 2 + 1]
        weights = multiplicity(half, grid).expand_as(half).movedim(0, -1)
        weighted = adjoint * -weights.reshape(-1, 1, 1)
        if len(matrices) == 1:
            outer = (weighted.mT @ rows.conj())[None]
        else:
            outer = torch.einsum("fbc,fbd->bfcd", weighted, rows.conj())
        return _as_images(adjoint, solved.shape), outer, None


def _as_rows(x: Tensor, block: int) -> Tensor:
    """Return the spectrum as ``(frequencies · groups, batch, block)``."""
    spectra = transform(x, x.ndim - 2).flatten(2).unflatten(1, (-1, block))
    return spectra.permute(3, 1, 0, 2).contiguous().flatten(0, 1)


def _as_images(rows: Tensor, shape: torch.Size) -> Tensor:
    """Undo ``_as_rows``, for images of this shape."""
    groups, grid = shape[1] // rows.shape[2], shape[2:]
    spectra = rows.unflatten(0, (-1, groups)).permute(2, 1, 3, 0).contiguous().flatten(1, 2)
    return invert(spectra.unflatten(2, (*grid[:-1], grid[-1] // 2 + 1)), grid)


def _applied(inverse: Tensor, rows: Tensor) -> Tensor:
    if len(inverse) == 1:
        return rows @ inverse[0].mT
    return torch.einsum("bfcd,fbd->fbc", inverse, rows)
