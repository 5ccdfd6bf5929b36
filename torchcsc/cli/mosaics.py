"""Restoring a colour filter array's samples, with each site of its pattern as a channel."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsc.ops.regions import Region
from torchcsc.physics import VaryingBlur
from torchcsc.progress import Progress
from torchcsc.psf.blind.estimate import Search
from torchcsc.psf.blind.shapes import resampled
from torchcsc.restoration.deblur import Restored
from torchcsc.restoration.samples import ArrayDeblur

LOBES = 3  # of the Lanczos filter that subsamples a PSF


class MosaicDeblur:
    """Restores mosaics whose pattern repeats every ``period`` pixels, and returns mosaics.

    ``build`` makes the ``ArrayDeblur`` for a PSF, and ``psf`` and ``region`` are in the mosaic's
    pixels.
    """

    def __init__(
        self, build: Callable[..., ArrayDeblur], psf: Any, period: int, region: Region | None
    ) -> None:
        if isinstance(psf, VaryingBlur):
            psf = VaryingBlur(_subsampled(psf.psfs, period))
        elif isinstance(psf, Tensor):
            psf = _subsampled(psf, period)
        elif isinstance(psf, Search):
            point = psf.point and (psf.point[0] // period, psf.point[1] // period)
            psf = psf._replace(region=_of_cells(psf.region, period), point=point)
        self.planes, self.period = build(psf, region=_of_cells(region, period)), period

    def restore(
        self,
        colour: np.ndarray,
        white: int,
        mask: np.ndarray | None,
        progress: Progress | None,
        dtype: np.dtype,
    ) -> tuple[np.ndarray, Restored]:
        """Restore ``(*size, 1)`` samples, as ``ArrayDeblur.restore`` does."""
        *depth, height, width, _ = colour.shape
        if min(height, width) < self.period:
            raise ValueError("the mosaic is smaller than its colour pattern")
        if mask is None and (height % self.period or width % self.period):
            mask = np.ones(colour.shape, bool)  # The padding counts as missing.
        observed = None if mask is None else self._split(mask)
        planes, how = self.planes.restore(self._split(colour), white, observed, progress, dtype)
        if (residual := how.estimates.residual) is not None:
            joined = self._joined(residual.movedim(0, -1).numpy(), height, width)
            residual = torch.from_numpy(joined).movedim(-1, 0)
            how = how._replace(estimates=how.estimates._replace(residual=residual))
        if how.found is not None and how.found.psf.numel() > 1 and not depth:
            size = [self.period * n | 1 for n in how.found.psf.shape]
            blur = how.found._replace(psf=resampled(how.found.psf, self.period, size), name=None)
            how = how._replace(estimates=how.estimates._replace(blurs=(blur,)))
        return self._joined(planes, height, width), how

    def _joined(self, planes: np.ndarray, height: int, width: int) -> np.ndarray:
        """Undo ``_split``."""
        *depth, rows, columns, _ = planes.shape
        cells = planes.reshape(*depth, rows, columns, self.period, self.period).swapaxes(-3, -2)
        mosaic = cells.reshape(*depth, rows * self.period, columns * self.period, 1)
        return mosaic[..., :height, :width, :]

    def _split(self, samples: np.ndarray) -> np.ndarray:
        """Pad ``(..., H, W, 1)`` with zeros to whole cells, and make each site a channel."""
        *depth, height, width, _ = samples.shape
        padding = [(0, -height % self.period), (0, -width % self.period)]
        padded = np.pad(samples[..., 0], [(0, 0)] * len(depth) + padding)
        rows, columns = (n // self.period for n in padded.shape[-2:])
        cells = padded.reshape(*depth, rows, self.period, columns, self.period).swapaxes(-3, -2)
        return cells.reshape(*depth, rows, columns, -1)


def _of_cells(region: Region | None, period: int) -> Region | None:
    if region is None or isinstance(region, Tensor):
        return None if region is None else region[::period, ::period]
    left, top, width, height = (n // period for n in region)
    return left, top, max(width, 1), max(height, 1)


def _subsampled(psf: Tensor, period: int) -> Tensor:
    """Return the PSF on the grid of one site, with the same response below that grid's Nyquist."""

    def lanczos(size: int) -> Tensor:
        reach = size // 2 // period + 1
        offsets = (torch.arange(size) - size // 2) / period - torch.arange(-reach, reach + 1)[
            :, None
        ]
        return offsets.sinc() * (offsets / LOBES).sinc() * (offsets.abs() < LOBES)

    coarse = (lanczos(psf.shape[-2]) @ psf @ lanczos(psf.shape[-1]).T).relu()
    return coarse / coarse.sum()
