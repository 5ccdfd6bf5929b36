"""Predicting the samples beyond the frame and in holes, from a Gaussian model of a photograph.

A mirror image is blurred by the mirrored PSF, so it rings when the true one is undone, and ADMM
needs many iterations to repair that. Conjugate gradients do it on one image.
"""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from torchcsc.ops.boundary import Window
from torchcsc.ops.conjugate_gradients import conjugate_gradients
from torchcsc.ops.fourier import convolve, invert, laplacian_response, last_axes, transform
from torchcsc.ops.inverse import positive_inverse
from torchcsc.ops.pairs import as_complex
from torchcsc.ops.products import exact_product
from torchcsc.ops.statistics import per_sample
from torchcsc.runtime import maybe_any

MOST_ITERATIONS = 20
TOLERANCE = 1e-3  # the error's energy per hidden sample, over the model's conditional variance
WIDEST_BAND = 256  # Beyond this, its matrices cost more than they save.
Solver = Callable[[Tensor, Tensor], Tensor]  # adds its answer to the second argument


def predict_hidden(
    guess: Tensor,
    hidden: Tensor,
    window: Window,
    mtf_squared: Tensor | None,
    noise: Tensor,
    holes: Tensor | None = None,
    order: float = 1,
    only_border: bool = False,
) -> Tensor:
    """Move ``guess`` to its expected value where ``hidden`` is true, given the other samples.

    Far from those, a hidden sample tends to zero. Where ``holes`` is true the model has no mean,
    and so interpolates between the samples around the hole. The scene's precision is the Laplacian
    to the power ``order``: 1 gives the 1/f² spectrum of photographs, and 2 a thin plate.
    ``only_border`` promises that nothing within the window is hidden, which saves a GPU work.
    """
    if not maybe_any(hidden):
        return guess
    variance = 0.01 / (laplacian_response(guess) + 0.01) ** order  # for images of unit range
    variance = variance if mtf_squared is None else variance * mtf_squared
    variance = variance + per_sample(noise, guess).square()
    precision = 1 / variance
    parts = _preconditioners(hidden, window, variance, only_border)
    hidden = hidden.to(guess.dtype)

    def system(x: Tensor) -> Tensor:
        product = convolve(x, precision)
        if holes is not None:
            product = product - holes * x * precision[..., :1, :1]
        return hidden * product

    def preconditioner(residual: Tensor) -> Tensor:
        return reduce(lambda total, part: part(residual, total), parts, torch.zeros_like(guess))

    axes = last_axes(guess.ndim - 2)
    goal = TOLERANCE * (hidden.expand_as(guess).sum(axes, keepdim=True) + 1e-6)
    if holes is not None:  # A smooth error has little energy, but shows in a flat area.
        goal = torch.where(holes.any(axes, keepdim=True), goal / 1000**order, goal)
    return conjugate_gradients(system, guess, -system(guess), goal, MOST_ITERATIONS, preconditioner)


def _preconditioners(
    hidden: Tensor, window: Window, variance: Tensor, only_border: bool
) -> list[Solver]:
    """Solvers for parts of the hidden samples, whose sum is near the solver for them all."""
    parts, widths = [], [g - n for g, n in zip(window.grid, window.size, strict=True)]
    if len(widths) == 2 and max(widths) <= WIDEST_BAND and len(hidden):
        parts, hidden = band_solvers(window, variance), window.pad(window.crop(hidden))
    if not (parts and only_border) and maybe_any(hidden):
        # The whole variance suits a vast hole and a constant suits scattered ones; this suits both.
        between = variance**0.3
        means = between.flatten(1).mean(1) * (1 / variance).flatten(1).mean(1)
        scaled = between / per_sample(means, variance)  # exact for a lone sample
        parts.append(lambda x, total: total.addcmul(hidden, convolve(hidden * x, scaled)))
    return parts


def band_solvers(window: Window, variance: Tensor) -> list[Solver]:
    """Return exact solvers for the hidden rows and columns, given the power spectrum."""
    kernel = invert(as_complex(1 / variance, torch.zeros_like(variance)), window.grid)
    return [_band(kernel, window, axis) for axis in (0, 1) if window.grid[axis] > window.size[axis]]


def _band(kernel: Tensor, window: Window, axis: int) -> Solver:
    """The exact solver for the hidden rows (axis 0) or columns alone.

    They run all the way round the grid, so an FFT along them leaves one small Toeplitz system
    across them for each frequency.
    """

    def rows(x: Tensor) -> Tensor:
        return x.mT if axis else x

    length, size = window.grid[axis], window.size[axis]
    width = length - size
    index = torch.arange(2 * width - 1, device=kernel.device)
    lags = transform(rows(kernel)[:, 0, (index + 1 - width) % length], 1).mT
    index = index[:width]
    matrices = lags[..., index[:, None] - index + width - 1]
    # The ridge keeps them positive definite in float32.
    inverse = positive_inverse(matrices * (1 + 2e-6 * (index[:, None] == index).to(kernel.dtype)))
    inverse = inverse.contiguous()
    places = (window.offset[axis] + size + index) % length

    def solve(residual: Tensor, total: Tensor) -> Tensor:
        spectra = transform(rows(residual.index_select(2 + axis, places)), 1)
        spectra = spectra.permute(0, 3, 2, 1).contiguous()
        band = invert(exact_product(inverse, spectra).permute(0, 3, 2, 1), (window.grid[1 - axis],))
        return total.index_add(2 + axis, places, rows(band))

    return solve
