"""Where a signal sits on the padded grid, and what is assumed around it and in its holes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.ops.fourier import fast_size
from torchcsc.runtime import has_values, records_gradient


class Window(NamedTuple):
    """A signal of ``size`` that starts at ``offset`` on a periodic ``grid``."""

    size: tuple[int, ...]
    offset: tuple[int, ...]
    grid: tuple[int, ...]

    def pad(self, x: Tensor) -> Tensor:
        """Surround with zeros."""
        return functional.pad(x, self._widths())

    def mirror(self, x: Tensor) -> Tensor:
        """Extend with the edge sample repeated, as NumPy's ``symmetric``, to any width."""
        for axis in range(-len(self.size), 0):
            x = x.index_select(axis, self._mirrored(axis, x.device))
        return x

    def mirror_adjoint(self, x: Tensor) -> Tensor:
        """Add each sample of the padding to the sample that it mirrors."""
        for axis in range(-len(self.size), 0):
            total = torch.zeros_like(x.narrow(axis, 0, self.size[axis]))
            x = total.index_add(axis, self._mirrored(axis, x.device), x)
        return x

    def crop(self, x: Tensor) -> Tensor:
        for axis in range(-len(self.size), 0):
            x = x.narrow(axis, self.offset[axis], self.size[axis])
        return x

    def cropped_copy(self, x: Tensor) -> Tensor:
        """As ``crop``, but its gradient fills one whole grid, and not one for each axis."""
        return functional.pad(x, [-width for width in self._widths()])

    def _widths(self) -> list[int]:
        widths: list[int] = []
        for size, offset, length in zip(self.size, self.offset, self.grid, strict=True):
            widths = [offset, length - size - offset, *widths]
        return widths

    def _mirrored(self, axis: int, device: torch.device) -> Tensor:
        period = 2 * self.size[axis]
        index = (torch.arange(self.grid[axis], device=device) - self.offset[axis]) % period
        return torch.minimum(index, period - 1 - index)


def padded_window(size: Sequence[int], padding: int) -> Window:
    return Window(tuple(size), (padding,) * len(size), tuple(n + 2 * padding for n in size))


def fast_window(
    size: Sequence[int], kernel: Sequence[int], psf: Sequence[int], seam: int
) -> Window:
    """An FFT-friendly grid on which no blurred filter touches two opposite edges of the signal.

    Up to ``seam`` more samples keep the place where the two mirror images meet farther away.
    """
    grid = tuple(
        fast_size(n + (k - 1) + (p - 1) + min(k - 1, seam))
        for n, k, p in zip(size, kernel, psf, strict=True)
    )
    # Even offsets, so that 2×2 cells lie alike on a tile and on the whole image.
    offset = tuple((g - n) // 4 * 2 for g, n in zip(grid, size, strict=True))
    return Window(tuple(size), offset, grid)


def fill_holes(signal: Tensor, observed: Tensor, sweeps: int = 0) -> Tensor:
    """Interpolate smoothly where ``observed`` is 0, from ever coarser averages of the rest.

    ``signal`` must be zero in the holes, and have the shape of ``observed``. So many
    ``sweeps`` of Jacobi's iteration at each level make the result nearly harmonic.
    """
    size = signal.shape[2:]
    mean = signal / torch.where(observed > 0, observed, 1)
    if max(size) == 1:
        return mean
    pool = (functional.avg_pool1d, functional.avg_pool2d, functional.avg_pool3d)[len(size) - 1]
    mode = ("linear", "bilinear", "trilinear")[len(size) - 1]
    widths = (0, 1) * len(size)  # Pooling drops this sample again where the size is even.
    sums, shares = (pool(functional.pad(x, widths), 2) for x in (signal, observed))
    coarse = fill_holes(sums, shares, sweeps)
    smooth = functional.interpolate(coarse, [2 * n for n in coarse.shape[2:]], mode=mode)
    filled = torch.where(observed > 0, mean, _first_samples(smooth, size))
    for _ in range(sweeps):
        around = pool(filled, 3, 1, 1, count_include_pad=False)
        filled = torch.where(observed > 0, mean, around)
    return filled


def _first_samples(x: Tensor, size: Sequence[int]) -> Tensor:
    """Crop to ``size``. A view would tie a compiled graph to whether anything is cut off."""
    for axis, length in enumerate(size, 2):
        if torch.compiler.is_compiling():
            x = x.index_select(axis, torch.arange(length, device=x.device))
        else:
            x = x.narrow(axis, 0, length)
    return x


def dilate(flags: Tensor, times: int = 1) -> Tensor:
    """Spread each true pixel of a boolean image to its eight neighbours, so many times."""
    for _ in range(times):
        flags = functional.pad(flags, (1, 1, 1, 1))
        flags = flags[..., 2:] | flags[..., 1:-1] | flags[..., :-2]
        flags = flags[..., 2:, :] | flags[..., 1:-1, :] | flags[..., :-2, :]
    return flags


def wrapped(x: Tensor, widths: Sequence[int]) -> Tensor:
    """Pad periodically. ``widths`` are in the order of ``functional.pad``."""
    if has_values(x) and records_gradient(x):
        return _Periodic.apply(x, widths, False)
    return functional.pad(x, widths, mode="circular")


def folded(x: Tensor, widths: Sequence[int]) -> Tensor:
    """Apply the adjoint of ``wrapped``, which adds each margin to the opposite edge."""
    if has_values(x) and records_gradient(x):
        return _Periodic.apply(x, widths, True)
    for axis in range(2 - x.ndim, 0):
        before, after = widths[-2 * axis - 2], widths[-2 * axis - 1]
        size = x.shape[axis] - before - after
        head, x, tail = x.split([before, size, after], axis)
        x = x.clone(memory_format=torch.contiguous_format)
        x.narrow(axis, size - before, before).add_(head)
        x.narrow(axis, 0, after).add_(tail)
    return x


class _Periodic(torch.autograd.Function):
    """Makes ``wrapped`` and ``folded`` each other's gradient, which saves a tensor per margin."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, widths: Sequence[int], fold: bool) -> Tensor:
        ctx.widths, ctx.fold = widths, fold
        return (folded if fold else wrapped)(x, widths)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        return (wrapped if ctx.fold else folded)(grads[0], ctx.widths), None, None
