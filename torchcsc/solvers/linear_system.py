"""Solving the linear system of the x-step, one frequency at a time."""

from typing import Any

import torch
from torch import Tensor

from torchcsc.backends.matrices import MANY_CHANNELS, RowSpectra
from torchcsc.kernel.spectra import multiply
from torchcsc.ops.fourier import Filter, invert, transform
from torchcsc.ops.gram import FEW_CHANNELS
from torchcsc.ops.inverse import inverse_by_products, positive_inverse
from torchcsc.ops.statistics import per_sample
from torchcsc.runtime import has_values, records_gradient

# Beside larger entries, rounding can swallow a ridge of 1. Only LAPACK notices the negative pivot.
LARGEST_DIAGONAL = 1e5


class GramSolver:
    """Applies ``(ridge + E)⁻¹`` to ``(batch, C, *grid)``; ``ridge`` is ``(batch or 1,)``.

    With ``compiled``, the C++ kernel does the DFTs and matrix products where it can.
    """

    def __init__(
        self, gram: Tensor, ridge: Tensor, grid: tuple[int, ...], compiled: bool = False
    ) -> None:
        self.block, self.compiled, self.matrices = gram.shape[2], compiled, None
        if self.block == 1:
            self.filter = Filter(1 / (ridge.view(-1, *[1] * (gram.ndim - 2)) + gram[:, :, 0]), grid)
            return
        identity = torch.eye(self.block, device=gram.device, dtype=ridge.dtype)
        # There is a matrix for each frequency and group, in that order.
        rows = gram.flatten(3).permute(0, 3, 1, 2)
        matrices = rows.unflatten(2, (-1, self.block)).flatten(1, 2)
        matrices = matrices + (ridge.view(-1, 1, 1, 1) * identity).to(matrices.dtype)
        if self.block > FEW_CHANNELS and has_values(matrices) and records_gradient(matrices):
            self.matrices, matrices = matrices, matrices.detach()
        self.inverse = _inverted(matrices, compiled)
        if self.block <= FEW_CHANNELS:
            rows = self.inverse.unflatten(1, (rows.shape[1], -1)).permute(0, 2, 3, 4, 1)
            self.inverse = rows.contiguous().unflatten(4, gram.shape[3:])

    def __call__(self, x: Tensor) -> Tensor:
        grid = x.shape[2:]
        if self.block > FEW_CHANNELS:
            rows = RowSpectra(grid, x.shape[1] // self.block, self.compiled)
            if self.matrices is not None:
                return _Solve.apply(x, self.matrices, self.inverse, rows)
            return rows.invert(_solution_spectra(x, self.inverse, rows))
        if self.block == 1:
            return self.filter(x)
        blocks = transform(x, len(grid)).unflatten(1, (-1, 1, self.block))
        return invert((self.inverse * blocks).sum(3).flatten(1, 2), grid)


class LowRankSolver:
    """Applies the same inverse for far fewer filters than channels, at a cost linear in those.

    By Woodbury's identity, ``(ridge + D κ Dᴴ)⁻¹ = (I − D (ridge/κ + DᴴD)⁻¹ Dᴴ) / ridge``.
    """

    def __init__(self, spectra: Tensor, kappa: Tensor, ridge: Tensor) -> None:
        """``spectra`` is ``(M, C, *frequencies)``, and ``kappa`` is ``(batch or 1, M)``."""
        self.rows, self.ridge = spectra.flatten(2).permute(2, 0, 1).contiguous(), ridge
        diagonal = torch.diag_embed(ridge[:, None] / kappa)[:, None].to(spectra.dtype)
        self.inverse = positive_inverse(self.rows.conj() @ self.rows.mT + diagonal)

    def __call__(self, x: Tensor) -> Tensor:
        spectra = transform(x, x.ndim - 2)
        products = torch.einsum("fmc,bcf->bfm", self.rows.conj(), spectra.flatten(2))
        codes = (self.inverse * products[:, :, None]).sum(3)
        fitted = torch.einsum("fmc,bfm->bcf", self.rows, codes).view_as(spectra)
        return (x - invert(fitted, x.shape[2:])) / per_sample(self.ridge, x)


class _Solve(torch.autograd.Function):
    """Sends the gradient to the matrices directly, which saves going back through the inverse."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, matrices: Tensor, inverse: Tensor, rows: RowSpectra) -> Tensor:
        solved, ctx.rows = rows.invert(_solution_spectra(x, inverse, rows)), rows
        ctx.save_for_backward(matrices, inverse, solved)
        return solved

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        (matrices, inverse, solved), rows = ctx.saved_tensors, ctx.rows
        if torch.is_grad_enabled():  # for a second derivative
            inverse = positive_inverse(matrices)
        spectra, adjoint = rows.transform(solved), _solution_spectra(grads[0], inverse, rows)
        if len(matrices) == 1:
            outer = rows.outer(spectra, adjoint, -1)[None]
        else:
            samples = zip(spectra.split(1, dim=1), adjoint.split(1, dim=1), strict=True)
            outer = torch.stack([rows.outer(*sample, -1) for sample in samples])
        return rows.invert(adjoint), outer.mT, None, None


def _inverted(matrices: Tensor, compiled: bool) -> Tensor:
    """Invert large matrices by the kernel's products, which is nearly twice as fast as LAPACK."""
    if not compiled or matrices.shape[-1] < MANY_CHANNELS:
        return positive_inverse(matrices)
    if matrices.diagonal(dim1=2, dim2=3).real.max() > LARGEST_DIAGONAL:
        return positive_inverse(matrices)
    # The products want the transposes of the inverses to be contiguous.
    transposes = inverse_by_products(matrices.mT.flatten(0, 1), multiply)
    return transposes.view(matrices.shape).mT


def _solution_spectra(x: Tensor, inverse: Tensor, rows: RowSpectra) -> Tensor:
    if len(inverse) == 1:
        return rows.product(rows.transform(x), inverse[0].mT)
    return torch.einsum("bfcd,fbd->fbc", inverse, rows.transform(x))
