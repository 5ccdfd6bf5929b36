"""Mask decoupling as the paper writes it, five lines in torch.fft, for autograd to go through."""

import torch
from torch import Tensor, fft
from torch.nn import functional


def reconstruct(
    filters: Tensor, signal: Tensor, lam: Tensor, rho: float, padding: int, iterations: int
) -> Tensor:
    """For grey images ``(B, 1, H, W)`` and filters ``(M, 1, h, w)``, from zero padding."""
    s, mask = (functional.pad(x, [padding] * 4) for x in (signal, torch.ones_like(signal)))
    grid = s.shape[2:]
    d = fft.rfft2(filters[:, 0], grid)
    gram = 1 + (d * d.conj()).real.sum(0)
    y0 = u0 = s.new_zeros(len(s), len(filters), *grid)
    y1, u1 = s, torch.zeros_like(s)
    for _ in range(iterations):
        b = d.conj() * fft.rfft2(y1 - u1) + fft.rfft2(y0 - u0)
        spectrum = b - d.conj() * ((d * b).sum(1, keepdim=True) / gram)  # Sherman–Morrison
        x, dx = fft.irfft2(spectrum, grid), fft.irfft2((d * spectrum).sum(1, keepdim=True), grid)
        v = x + u0
        y0 = v.sign() * functional.relu(v.abs() - lam / rho)
        y1 = (mask * s + rho * (dx + u1)) / (mask + rho)
        u0, u1 = v - y0, u1 + dx - y1
    whole = fft.irfft2((d * fft.rfft2(y0)).sum(1, keepdim=True), grid)
    return whole[..., padding:-padding, padding:-padding]
