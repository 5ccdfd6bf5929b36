"""Inverting many positive definite matrices with products alone."""

import torch
from torch import Tensor


def positive_inverse(matrices: Tensor) -> Tensor:
    """Of Hermitian ``(..., n, n)``, by halves and their Schur complement.

    On a CPU this takes half the time of ``linalg.inv``, which moreover takes no complex matrices
    on Apple's MPS and has no counterpart in ONNX.
    """
    size = matrices.shape[-1]
    if size == 1:
        return matrices * (1 / matrices.real.square())
    half = size // 2
    upper, lower = matrices.split([half, size - half], dim=-2)
    corner, side = upper.split([half, size - half], dim=-1)
    below, rest = lower.split([half, size - half], dim=-1)
    first = positive_inverse(corner)
    reduced = _product(first, side)
    second = positive_inverse(rest - _product(below, reduced))
    mixed = -_product(reduced, second)
    first = first - _product(mixed, _adjoint(reduced))
    rows = torch.cat([first, mixed], dim=-1), torch.cat([_adjoint(mixed), second], dim=-1)
    return torch.cat(rows, dim=-2)


def _product(a: Tensor, b: Tensor) -> Tensor:
    return a * b if a.shape[-1] == 1 else a @ b


def _adjoint(x: Tensor) -> Tensor:
    return x.transpose(-1, -2).conj()
