"""Real FFTs over the trailing axes, and the spectra of filters."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, fft
from torch.nn import functional

from torchcsc.ops.pairs import through


def fast_size(size: int) -> int:
    """The least even number from ``size`` up with no prime factor above 5.

    >>> fast_size(590)
    600
    """
    # The size is only compared with candidates, so one compiled graph serves all with one result.
    half, best = (int(size) + 1) // 2, 1  # Under torch.jit.trace, a size is a tensor.
    while best < half:
        best *= 2
    fives = 1
    while fives < best:
        odd = fives
        while odd < best:
            candidate = odd
            while candidate < half:
                candidate *= 2
            best, odd = min(best, candidate), 3 * odd
        fives *= 5
    return 2 * best


def last_axes(count: int) -> tuple[int, ...]:
    return tuple(range(-count, 0))


def transform(x: Tensor, ndim: int) -> Tensor:
    if x.numel() == 0:  # MKL refuses an empty batch.
        half = x[..., : x.shape[-1] // 2 + 1]
        return torch.complex(half, half)
    return through(fft.rfftn, x, dim=last_axes(ndim))


def invert(x: Tensor, grid: Sequence[int], scaled: bool = True) -> Tensor:
    """Undo ``transform``. Unless ``scaled``, the division by the grid's size is left out."""
    if x.numel() == 0:
        return x.real.reshape(*x.shape[:-1], grid[-1])
    norm = "backward" if scaled else "forward"
    return through(fft.irfftn, x, s=tuple(grid), dim=last_axes(len(grid)), norm=norm)


def spectrum(kernel: Tensor, grid: Sequence[int]) -> Tensor:
    """Transform a kernel whose origin is at ``size // 2``; one wider than the grid wraps around."""
    axes = last_axes(len(grid))
    origins = [-(kernel.shape[axis] // 2) for axis in axes]
    for axis in axes:
        missing = -kernel.shape[axis] % grid[axis]
        kernel = functional.pad(kernel, (0, 0) * (-axis - 1) + (0, missing))
        if kernel.shape[axis] > grid[axis]:
            kernel = kernel.unflatten(axis, (-1, grid[axis])).sum(axis - 1)
    return transform(kernel.roll(origins, axes), len(grid))


def convolve(x: Tensor, response: Tensor | None) -> Tensor:
    """Filter ``(batch, channels, *grid)`` circularly by a frequency response; None is identity."""
    if response is None:
        return x
    return invert(transform(x, x.ndim - 2) * response, x.shape[2:])


class Filter:
    """``convolve`` with a response that is used many times.

    On a GPU it holds the inverse FFT's 1/N, which there would be a pass of its own.
    """

    def __init__(self, response: Tensor, grid: Sequence[int]) -> None:
        self.grid, self.scaled = grid, response.device.type == "cpu"
        self.response = response if self.scaled else response / math.prod(grid)

    def __call__(self, x: Tensor) -> Tensor:
        return invert(transform(x, len(self.grid)) * self.response, self.grid, self.scaled)


def power(x: Tensor) -> Tensor:
    """Return the squared magnitude, which unlike ``abs`` is smooth at zero."""
    return x.real.square() + x.imag.square()


def hermitian(response: Tensor, grid: Sequence[int]) -> Tensor:
    """Make a real 2-D half spectrum equal at the frequencies that mirror each other in it.

    Those lie in its first and its Nyquist column. Unless they agree, cuFFT's inverse is undefined.
    """
    mirrors_itself = 2 * torch.arange(response.shape[-1], device=response.device) % grid[-1] == 0
    return torch.where(mirrors_itself, (response + response.flip(-2).roll(1, -2)) / 2, response)


def multiplicity(like: Tensor, grid: Sequence[int]) -> Tensor:
    """The weights that turn a sum over a half spectrum into an inner product of real signals."""
    index = torch.arange(like.shape[-1], device=like.device)
    return (1 + (2 * index % grid[-1] != 0)).to(like.real.dtype) / math.prod(grid)


def laplacian_response(like: Tensor) -> Tensor:
    """Return the transfer function of minus the Laplacian, on the grid of ``like``."""
    grid, total = like.shape[2:], like.new_zeros(())
    for axis, size in enumerate(grid):
        count = size // 2 + 1 if axis == len(grid) - 1 else size
        angle = torch.arange(count, device=like.device, dtype=like.dtype) * (torch.pi / size)
        total = total.unsqueeze(-1) + 4 * angle.sin().square()
    return total


def hann_window(like: Tensor) -> Tensor:
    """Return a Hann window ``(height, width)`` of unit norm for the images ``like``."""
    grid = like.shape[2:]
    rows, columns = (
        ((torch.arange(n, device=like.device, dtype=like.dtype) + 0.5) * torch.pi / n).sin()
        for n in grid
    )
    return functional.normalize(torch.outer(rows, columns).square().flatten(), dim=0).view(grid)


def periodogram(images: Tensor) -> Tensor:
    """Return each plane's Hann-windowed power spectrum; white noise gives its variance."""
    return power(transform((images - images.mean((2, 3), keepdim=True)) * hann_window(images), 2))
