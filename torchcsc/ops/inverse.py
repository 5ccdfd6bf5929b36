"""Inverting many positive definite matrices, on any device."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcsc.ops.products import exact_product
from torchcsc.runtime import has_values, maybe_any

Product = Callable[[Tensor, Tensor], Tensor]

FEW = 4  # rows, up to which a few elementwise operations beat a call to LAPACK for each matrix


def positive_inverse(matrices: Tensor) -> Tensor:
    """Invert Hermitian matrices ``(..., n, n)`` through their Cholesky factors."""
    if matrices.shape[-1] > FEW and has_values(matrices):
        return _Inverse.apply(matrices)
    return inverse_by_products(matrices, exact_product)


def inverse_by_products(matrices: Tensor, product: Product) -> Tensor:
    """Invert them with matrix products alone, which suits ONNX, CUDA graphs and the CPU kernel."""

    def multiply(a: Tensor, b: Tensor) -> Tensor:
        return a * b if a.shape[-1] == 1 else product(a, b)

    whitening = _inverse_factor(matrices, multiply)
    return multiply(_adjoint(whitening), whitening)


class _Inverse(torch.autograd.Function):
    """Its gradient is two exact products, where that of the factorisation would use TF32."""

    @staticmethod
    def forward(ctx: Any, matrices: Tensor) -> Tensor:
        inverse = _cholesky_inverse(matrices)
        ctx.save_for_backward(inverse)
        return inverse

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        (inverse,) = ctx.saved_tensors
        return -exact_product(exact_product(inverse, grads[0]), inverse)


def _cholesky_inverse(matrices: Tensor) -> Tensor:
    if matrices.is_cpu:
        return torch.cholesky_inverse(_cholesky(matrices))
    if not matrices.is_complex():
        factors, identity = _cholesky(matrices), _identity(matrices)
        whitening = torch.linalg.solve_triangular(factors, identity, upper=False)
        return exact_product(whitening.mT, whitening)
    # Apple's MPS factors no complex matrix, and CUDA leaves a batch of them to the slower MAGMA.
    real, imag = matrices.real, matrices.imag
    rows = torch.cat([real, -imag], dim=-1), torch.cat([imag, real], dim=-1)
    inverse = _cholesky_inverse(torch.cat(rows, dim=-2))
    (a, b), (c, d) = (half.chunk(2, dim=-1) for half in inverse.chunk(2, dim=-2))
    return torch.complex(a + d, c - b) / 2


def _cholesky(matrices: Tensor) -> Tensor:
    """Return the factors. A matrix that rounding has left indefinite gets a ridge of that size."""
    factors, failures = torch.linalg.cholesky_ex(matrices)
    if not maybe_any(failures != 0):
        return factors
    diagonal = matrices.diagonal(dim1=-2, dim2=-1).real
    ridge = (failures != 0) * diagonal.sum(-1) * (2 * torch.finfo(diagonal.dtype).eps)
    return torch.linalg.cholesky_ex(matrices + ridge[..., None, None] * _identity(matrices))[0]


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], device=like.device, dtype=like.dtype)


def _inverse_factor(matrices: Tensor, product: Product) -> Tensor:
    """Invert the Cholesky factor block by block."""
    size = matrices.shape[-1]
    if size == 1:  # Rounding can leave a pivot below zero.
        return matrices * matrices.real.abs() ** -1.5
    half = size // 2
    upper, lower = matrices.split([half, size - half], dim=-2)
    corner, side = upper.split([half, size - half], dim=-1)
    below, rest = lower.split([half, size - half], dim=-1)
    first = _inverse_factor(corner, product)
    left = product(below, _adjoint(first))
    second = _inverse_factor(rest - product(left, _adjoint(left)), product)
    mixed = -product(second, product(left, first))
    rows = torch.cat([first, torch.zeros_like(side)], dim=-1), torch.cat([mixed, second], dim=-1)
    return torch.cat(rows, dim=-2)


def _adjoint(x: Tensor) -> Tensor:
    return x.transpose(-1, -2).conj()
