"""Restoring images under a memory budget: tile by tile, with overlap and cross-fades."""

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.layer import MaskedCSC
from torchcsc.restoration import Planes, reconstruct
from torchcsc.runtime import free_memory, has_values
from torchcsc.unrolled import UnrolledCSC

DEFAULT_MEMORY = 2**29
FADE = 16  # pixels over which neighbouring tiles are blended


class Span(NamedTuple):
    """A tile's extent along one axis, and its share of the result at each position."""

    extent: slice
    share: Tensor


def restore_in_tiles(
    model: MaskedCSC | UnrolledCSC,
    planes: Planes,
    memory: int | None,
    progress: Callable[[float], object] | None,
) -> Tensor:
    """Take as many whole images at once as ``memory`` allows, or else one tile at a time."""
    images, mask, psf, noise = planes
    size, kernel = (images.shape[2], images.shape[3]), max(model.dictionary.shape[2:])
    blur = 1 if psf is None else max(psf.shape[2:])
    margin = 16 + kernel // 2 + (0 if psf is None else _ringing(psf))
    border = model.padding * 2 if isinstance(model.padding, int) else blur + kernel + 32
    maps = 6 * len(model.dictionary) + 40 * images.shape[1]
    pixel_bytes = maps * images.element_size()
    least = math.prod(min(n, 2 * margin + 4 * FADE) + border for n in size) * pixel_bytes
    if memory is None:
        free = free_memory(images.device) if has_values(images) else None
        memory = max(min(DEFAULT_MEMORY, (free or 2 * DEFAULT_MEMORY) // 2), 3 * least)
    if memory < least:
        raise MemoryError(
            f"memory is {memory / 1e6:.1f} MB, but the smallest tile for this PSF and model needs "
            f"{least / 1e6:.1f} MB; raise memory"
        )
    pixels = memory // pixel_bytes
    together = max(pixels // math.prod(n + border for n in size), 1)
    counts = _plan(size, pixels, margin, border)
    spans = [list(_spans(n, count, margin, images)) for n, count in zip(size, counts, strict=True)]
    jobs = list(product(range(0, len(images), together), *spans))
    result = torch.zeros_like(images)
    for done, (first, down, across) in enumerate(jobs, start=1):
        chosen = slice(first, first + together)
        area = (chosen, slice(None), down.extent, across.extent)
        tile = Planes(
            images[area],
            None if mask is None else mask[area],
            None if psf is None else psf[chosen],
            noise[chosen],
        )
        result[area] += reconstruct(model, tile) * (down.share[:, None] * across.share)
        if progress is not None:
            progress(done / len(jobs))
    return result


def _ringing(psf: Tensor) -> int:
    """How far a tile's border rings: ten RMS radii, which is three lengths of a streak."""
    height, width = psf.shape[2:]
    if not has_values(psf):
        return 3 * max(height, width)
    rows, columns = (torch.arange(n, device=psf.device) - n // 2 for n in (height, width))
    mass = psf.detach().abs()
    spread = (mass * (rows[:, None] ** 2 + columns**2)).sum((1, 2, 3)) / mass.sum((1, 2, 3))
    return max(math.ceil(10 * spread.max().sqrt()), height, width)


def _plan(size: tuple[int, int], pixels: int, margin: int, border: int) -> tuple[int, int]:
    """The counts of tiles down and across that do the least work with ``pixels`` in each."""

    def options(length: int) -> list[tuple[int, int]]:
        counts = range(1, max(length // (2 * FADE), 1) + 1)
        extra = 2 * margin + FADE
        return [(n, min(length, math.ceil(length / n) + extra) + border) for n in counts]

    plans = [
        (max(height * width - pixels, 0), rows * height * columns * width, rows, columns)
        for (rows, height), (columns, width) in product(*map(options, size))
    ]
    return min(plans)[2:]


def _spans(length: int, count: int, margin: int, like: Tensor) -> Iterator[Span]:
    reach = margin + FADE // 2
    for index in range(count):
        begin, end = length * index // count, length * (index + 1) // count
        # Even starts, so that the network's 2×2 cells line up from tile to tile.
        extent = slice(max(begin - reach, 0) // 2 * 2, min(end + reach, length))
        place = torch.arange(extent.start, extent.stop, device=like.device, dtype=like.dtype) + 0.5
        share = torch.ones_like(place)
        if index > 0:
            share = share * ((place - begin) / FADE + 0.5).clamp(0, 1)
        if index < count - 1:
            share = share * ((end - place) / FADE + 0.5).clamp(0, 1)
        yield Span(extent, share)
