"""Independent truth: the problem as dense matrices, and the iteration as it is published."""

import numpy as np
import scipy.ndimage
import torch


def randn(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def filters(*shape, seed=1, dtype=torch.float64):
    raw = randn(*shape, seed=seed, dtype=dtype)
    return raw / raw.flatten(1).norm(dim=1).view(-1, *[1] * (raw.ndim - 1))


def holes(*shape, seed=2):
    return (randn(*shape, seed=seed) > -0.8).double()


def pad(x, width, mode="constant"):
    return np.pad(np.asarray(x), [(0, 0), (0, 0)] + [(width, width)] * (x.ndim - 2), mode)


def spectra(scales, grid):
    """Tap by tap, with the origin at k // 2."""
    result = []
    for kernel in (kernel for scale in scales for kernel in np.asarray(scale)):
        canvas = np.zeros((len(kernel), *grid))
        for tap in np.ndindex(kernel.shape[1:]):
            place = [(i - k // 2) % n for i, k, n in zip(tap, kernel.shape[1:], grid, strict=True)]
            canvas[(slice(None), *place)] += kernel[(slice(None), *tap)]
        result.append(np.fft.fftn(canvas, axes=range(1, canvas.ndim)))
    return np.stack(result)


def literal_md(scales, signal, mask, start, sparsity, rho, iterations, relaxation=1.0):
    """The five lines of mask decoupling on padded arrays, with the M×M system solved as such."""
    axes = tuple(range(2, signal.ndim))
    d = spectra(scales, signal.shape[2:])
    system = np.einsum("mc...,nc...->...mn", d.conj(), d) + np.eye(len(d))
    inverse = np.linalg.inv(system)
    y0 = u0 = np.zeros((len(signal), len(d), *signal.shape[2:]))
    y1, u1 = start, np.zeros_like(start)
    threshold = np.reshape(sparsity, (-1, *[1] * len(axes))) / rho
    for _ in range(iterations):
        right = np.einsum("mc...,bc...->bm...", d.conj(), np.fft.fftn(y1 - u1, axes=axes))
        xf = np.einsum("...mn,bn...->bm...", inverse, right + np.fft.fftn(y0 - u0, axes=axes))
        x = np.fft.ifftn(xf, axes=axes).real
        dx = np.fft.ifftn(np.einsum("mc...,bm...->bc...", d, xf), axes=axes).real
        x, dx = relaxation * x + (1 - relaxation) * y0, relaxation * dx + (1 - relaxation) * y1
        y0 = np.sign(x + u0) * np.maximum(np.abs(x + u0) - threshold, 0)
        y1 = (mask**2 * signal + rho * (dx + u1)) / (mask**2 + rho)
        u0, u1 = u0 + x - y0, u1 + dx - y1
    return torch.from_numpy(y0)


def dense_dictionary(dictionary, grid):
    """D as a matrix, column by column from scipy.ndimage.convolve."""
    columns = []
    for kernel in np.asarray(dictionary):
        for place in np.ndindex(*grid):
            impulse = np.zeros(grid)
            impulse[place] = 1
            columns.append([scipy.ndimage.convolve(impulse, k, mode="wrap") for k in kernel])
    return torch.from_numpy(np.reshape(columns, (len(columns), -1)).T)
