"""Restoring images under a memory budget: tile by tile, with overlap and cross-fades."""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.memory import free_memory, processes_on, require_memory
from torchcsc.models.photo.preparation.observation import CELL
from torchcsc.models.restorer import Planes, Restorer
from torchcsc.physics.varying import interpolated
from torchcsc.progress import Progress
from torchcsc.psf.blind.shapes import radius
from torchcsc.runtime import converted, has_values, is_captured

CPU_MEMORY = 2**29  # for an image; larger tiles gain a CPU nothing. A volume gets twice this.
CHEAP_PSF = 128  # pixels across; a PSF of this size costs little, however small the image is
TILES_PER_PSF = 3  # between neighbouring PSFs of a varying blur
FADE = 16  # pixels over which neighbouring tiles are blended
_budgets: dict[tuple[torch.device, int], int] = {}  # the last one, by device and dimensions


class Span(NamedTuple):
    """A tile's extent along one axis, and its share of the result at each position."""

    extent: slice
    share: Tensor
    middle: float  # of that share, from 0 at the first pixel to 1 at the last


def restore_in_tiles(
    restorer: Restorer,
    planes: Planes,
    memory: int | None,
    progress: Progress | None,
) -> Tensor:
    """Take as many whole images at once as ``memory`` allows, or else one tile at a time."""
    images, (axes, pixel_bytes, least) = planes.images, _sizes(restorer, planes)
    if memory is None:
        usual = _usual_memory(images, restorer.device)
        memory = max(usual, 3 * least if len(axes) == 2 else least)
    if memory < least:
        raise MemoryError(
            f"memory is {memory / 1e6:.1f} MB, but the smallest tile for this PSF and model needs "
            f"{least / 1e6:.1f} MB; raise memory"
        )
    pixels = memory // pixel_bytes
    together = max(pixels // math.prod(n + border for n, _, border in axes), 1)
    # A PSF that varies needs small tiles, in each of which it is nearly constant.
    nodes = (1,) * len(axes) if planes.psf_grid is None else planes.psf_grid.shape[:2]
    counts = _plan(axes, pixels, [TILES_PER_PSF * (n - 1) + 1 for n in nodes])
    # Tiles start at whole cells and periods, so that those of the networks line up.
    cell = CELL if planes.pattern is None else math.lcm(CELL, planes.pattern.shape[1])
    spans = [list(_spans(*axis[:2], n, cell, images)) for axis, n in zip(axes, counts, strict=True)]
    jobs = list(product(range(0, len(images), together), *spans))
    result = None
    for done, (first, *place) in enumerate(jobs, start=1):
        chosen, extents = slice(first, first + together), [span.extent for span in place]
        tile = planes.tile(chosen, *extents)
        if planes.psf_grid is not None:
            psf = interpolated(planes.psf_grid, [span.middle for span in place])
            tile = tile._replace(psf=psf.expand(len(tile.images), 1, -1, -1))
        tile = tile.to(restorer.device, restorer.dtype)
        sharp = converted(restorer.restore(tile), images.device, images.dtype)
        if len(jobs) == 1:
            result = sharp.contiguous()
        else:
            if result is None:  # A restorer may add channels of its own.
                result = images.new_zeros(len(images), sharp.shape[1], *images.shape[2:])
            for axis, span in enumerate(reversed(place)):
                sharp = sharp * span.share.view(-1, *[1] * axis)
            result[chosen, :, *extents] += sharp
        if progress is not None:
            progress(done / len(jobs))
    assert result is not None
    return result


def check_psf_size(restorer: Restorer, planes: Planes) -> None:
    """Refuse a blur that is wider than the image, or whose smallest tile exceeds free memory."""
    psf, (height, width) = planes.psf, planes.images.shape[-2:]
    if psf is None or max(psf.shape[2:]) <= CHEAP_PSF or not has_values(psf):
        return
    name = f"a PSF of {'×'.join(map(str, psf.shape[:1:-1]))} pixels"
    for mass in psf.detach().abs().reshape(len(psf), -1, *psf.shape[-2:]).sum(1):
        # The two profiles give the same radius as the whole PSF, in far less memory.
        radii = (float(radius(mass.sum(axis, keepdim=True) / mass.sum())) for axis in (0, 1))
        if math.hypot(*radii) > max(height, width):
            raise ValueError(
                f"{name} blurs far beyond the {width}×{height} image; is it in pixels?"
            )
    least = _sizes(restorer, planes)[2]
    require_memory(least, restorer.device, f"restoring with {name}", "crop the PSF")


def _usual_memory(images: Tensor, device: torch.device) -> int:
    """Return the default budget. A CUDA graph gets that of the call before, and so its tiles."""
    key = device, images.ndim - 2
    if has_values(images) or (is_captured(images) and key not in _budgets):
        _budgets[key] = default_memory(*key)
    return _budgets[key] if has_values(images) or is_captured(images) else CPU_MEMORY


def default_memory(device: torch.device, ndim: int) -> int:
    """Budget half of what is free, which on a large GPU makes a photograph one tile.

    Processes that use the same device divide that half between them.
    """
    free, usual = free_memory(device), CPU_MEMORY * (ndim - 1)
    if free is None:
        return usual
    share = free // (2 * processes_on(device))
    return min(usual, share) if device.type == "cpu" else share


def _sizes(restorer: Restorer, planes: Planes) -> tuple[list[tuple[int, int, int]], int, int]:
    """Return each axis's length, margin and border, and the bytes of a pixel and the least tile."""
    if planes.psf_grid is not None:  # The widest of them decides.
        planes = planes._replace(psf=planes.psf_grid.flatten(0, 1)[:, None])
    maps, borders, margins = restorer.footprint(planes)
    axes = list(zip(map(int, planes.images.shape[2:]), margins, borders, strict=True))
    pixels = math.prod(min(n, 2 * margin + 4 * FADE) + border for n, margin, border in axes)
    pixel_bytes = maps * restorer.dtype.itemsize
    return axes, pixel_bytes, pixels * pixel_bytes


def _plan(axes: list[tuple[int, int, int]], pixels: int, fewest: list[int]) -> tuple[int, ...]:
    """Choose the number of tiles along each axis, for the least work with ``pixels`` in each."""

    def options(length: int, margin: int, border: int, least: int) -> list[tuple[int, int]]:
        most = max(length // (2 * FADE), 1)
        counts = range(min(least, most), most + 1)
        extra = 2 * margin + FADE
        return [(n, min(length, math.ceil(length / n) + extra) + border) for n in counts]

    plans = []
    for choice in product(*[options(*axis, n) for axis, n in zip(axes, fewest, strict=True)]):
        counts, size = [n for n, _ in choice], math.prod([side for _, side in choice])
        plans.append((max(size - pixels, 0), math.prod(counts) * size, *counts))
    return min(plans)[2:]


def _spans(length: int, margin: int, count: int, cell: int, like: Tensor) -> Iterator[Span]:
    reach = margin + FADE // 2
    for index in range(count):
        begin, end = length * index // count, length * (index + 1) // count
        extent = slice(max(begin - reach, 0) // cell * cell, min(end + reach, length))
        place = torch.arange(extent.start, extent.stop, device=like.device, dtype=like.dtype) + 0.5
        share = torch.ones_like(place)
        if index > 0:
            share = share * ((place - begin) / FADE + 0.5).clamp(0, 1)
        if index < count - 1:
            share = share * ((end - place) / FADE + 0.5).clamp(0, 1)
        yield Span(extent, share, (begin + end) / 2 / length)
