"""Coarse-to-fine kernel estimation, as in Cho and Lee (2009), with a support that can grow."""

import math
from collections.abc import Generator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.psf.blind.deconvolution import View
from torchcsc.psf.blind.shapes import reach, resampled

STEP = 2**0.5
SMALLEST_VIEW = 44  # pixels across
FIRST_CANVAS = 9
WIDEST_BLUR = 125
PATCH = 256  # the least width of the patches into which a large image is divided
MOST_PATCHES = 4


class Plan(NamedTuple):
    shrinks: list[float]  # the downsampling factor of each round
    widest: int = WIDEST_BLUR
    start: Tensor | None = None  # None starts from no blur
    start_shrink: float = 1.0


def levels(shape: tuple[int, ...], widest: int) -> list[float]:
    """Return the downsampling factor of each level of the pyramid, coarsest first."""
    most = min(min(shape) / SMALLEST_VIEW, widest / (FIRST_CANVAS - 2))
    return [STEP**n for n in range(int(math.log(max(most, 1), STEP) + 1e-6), -1, -1)]


def schedule(shrinks: list[float], rounds: int, last_rounds: int) -> list[float]:
    """Return the downsampling factor of each round, given those of the levels."""
    return [shrink for shrink in shrinks[:-1] for _ in range(rounds)] + shrinks[-1:] * last_rounds


def search(
    grey: Tensor, unusable: Tensor, plan: Plan
) -> Generator[tuple[View, Tensor], Tensor, None]:
    """Yield each round's view and PSF, and be sent the refined PSF.

    The caller refines, so that training can step through many searches side by side.
    """
    psf, before, view = plan.start, plan.start_shrink, None
    for shrink in plan.shrinks:
        limit = min(plan.widest / shrink + 2 * (shrink > 1), min(grey.shape[2:]) / shrink / 2.5)
        if psf is None:
            psf = resampled(grey.new_ones(1, 1), 1, [_odd(min(FIRST_CANVAS, limit))] * 2)
        else:
            psf = enlarged(psf.to(grey), before / shrink, limit)
        if view is None or shrink != before:
            view, before = view_of(grey, unusable, shrink, max(psf.shape)), shrink
        psf = yield view, psf


def view_of(grey: Tensor, unusable: Tensor, shrink: float, canvas: int) -> View:
    """Return the image downsampled by ``shrink``, or its best patches if it is still large."""
    if shrink > 1:
        size = [round(n / shrink) for n in grey.shape[2:]]
        grey = functional.interpolate(grey, size, mode="bicubic", antialias=True)
        unusable = _shares(unusable, size) > 0.3
    side = max(PATCH, 4 * canvas)
    if grey.numel() > 1.2 * MOST_PATCHES * side**2:
        patches = select_patches(grey, unusable, side, MOST_PATCHES)
        grey, unusable = (torch.cat([x[patch] for patch in patches]) for x in (grey, unusable))
    return View(grey, unusable, shrink)


def _shares(flags: Tensor, size: list[int]) -> Tensor:
    """Return the share of true pixels in each cell of a coarser grid of this size."""
    if flags.is_cpu:
        return functional.interpolate(flags.float(), size, mode="area")
    shares = flags.float()
    for count in reversed(size):  # Apple's MPS averages areas only between sizes that divide.
        length, totals = shares.shape[3], functional.pad(shares.cumsum(3), (1, 0))
        edges = torch.arange(count + 1, device=flags.device) * length
        first, end = edges[:-1] // count, (edges[1:] + count - 1) // count
        shares = ((totals[..., end] - totals[..., first]) / (end - first)).mT
    return shares


def select_patches(grey: Tensor, unusable: Tensor, side: int, count: int) -> list[tuple]:
    """Index ``count`` separate squares whose structure tensor has a large smaller eigenvalue."""
    cell = max(side // 32, 1)
    small, bad = (functional.avg_pool2d(x.to(grey.dtype), cell) for x in (grey, unusable))
    down, across = small.diff(dim=2)[..., 1:], small.diff(dim=3)[..., 1:, :]
    good = 1 - functional.max_pool2d(bad, 2, 1).sign()
    moments = torch.cat([down * down, across * across, down * across], dim=1) * good
    moments = moments / (down.square() + across.square() + 1e-3).sqrt()
    span = [min(side // cell - 1, n) for n in moments.shape[2:]]
    a, b, c = functional.avg_pool2d(moments, span, 2)[0]
    score = a + b - ((a - b).square() + 4 * c.square()).sqrt()  # as in Shi and Tomasi (1994)
    patches: list[tuple] = []
    while len(patches) < count and score.max() > -1:
        row, column = divmod(int(score.argmax()), score.shape[1])
        extents = zip((row, column), grey.shape[2:], strict=True)
        starts = [max(min(2 * cell * place, length - side), 0) for place, length in extents]
        patches.append((..., *(slice(start, start + side) for start in starts)))
        gap = side // cell // 2 - 2
        score[max(row - gap, 0) : row + gap + 1, max(column - gap, 0) : column + gap + 1] = -1
    return patches


def enlarged(psf: Tensor, zoom: float, limit: float) -> Tensor:
    """Return the PSF enlarged by ``zoom``, and centred on a support with room to grow."""
    small = psf.cpu()  # It is small, and its values decide the size.
    size = [_odd(min(2 * (1.1 * zoom * extent + 3.5), limit)) for extent in reach(small)]
    return resampled(small, zoom, size).to(psf.device)


def _odd(most: float) -> int:
    return max(int(most - 1) // 2 * 2 + 1, 1)
