"""Restoring a colour filter array's samples, with each site of its pattern as a channel."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsc.models.restorer import Estimates
from torchcsc.ops.regions import Region
from torchcsc.physics import VaryingBlur
from torchcsc.psf.blind.estimate import Search
from torchcsc.psf.blind.shapes import resampled
from torchcsc.restoration.samples import restore_samples
from torchcsc.restoration.settings import Settings

LOBES = 3  # of the Lanczos filter that subsamples a PSF


def restore_mosaic(
    colour: np.ndarray, mask: np.ndarray | None, settings: Settings, dtype: np.dtype, period: int
) -> tuple[np.ndarray, Estimates]:
    """As ``restore_samples``, for ``(*size, 1)`` samples whose pattern has this ``period``."""
    *depth, height, width, _ = colour.shape
    if min(height, width) < period:
        raise ValueError("the mosaic is smaller than its colour pattern")
    if mask is None and (height % period or width % period):
        mask = np.ones(colour.shape, bool)  # The padding counts as missing.
    blur, region = _blur_of_cells(settings.blur, period), _of_cells(settings.region, period)
    observed = None if mask is None else _split(mask, period)
    settings = settings._replace(blur=blur, region=region)
    sites, estimates = restore_samples(_split(colour, period), observed, settings, dtype)
    if estimates.residual is not None:
        residual = _joined(estimates.residual.movedim(0, -1).numpy(), period, height, width)
        estimates = estimates._replace(residual=torch.from_numpy(residual).movedim(-1, 0))
    if estimates.blurs and (psf := estimates.blurs[0].psf).numel() > 1 and not depth:
        psf = resampled(psf, period, [period * n | 1 for n in psf.shape])
        estimates = estimates._replace(blurs=(estimates.blurs[0]._replace(psf=psf, name=None),))
    return _joined(sites, period, height, width), estimates


def _split(samples: np.ndarray, period: int) -> np.ndarray:
    """Pad ``(..., H, W, 1)`` with zeros to whole cells, and make each site a channel."""
    *depth, height, width, _ = samples.shape
    padding = [(0, -height % period), (0, -width % period)]
    padded = np.pad(samples[..., 0], [(0, 0)] * len(depth) + padding)
    rows, columns = (n // period for n in padded.shape[-2:])
    cells = padded.reshape(*depth, rows, period, columns, period).swapaxes(-3, -2)
    return cells.reshape(*depth, rows, columns, -1)


def _joined(sites: np.ndarray, period: int, height: int, width: int) -> np.ndarray:
    """Undo ``_split``."""
    *depth, rows, columns, _ = sites.shape
    cells = sites.reshape(*depth, rows, columns, period, period).swapaxes(-3, -2)
    return cells.reshape(*depth, rows * period, columns * period, 1)[..., :height, :width, :]


def _blur_of_cells(blur: Any, period: int) -> Any:
    if isinstance(blur, VaryingBlur):
        return VaryingBlur(_subsampled(blur.psfs, period))
    if isinstance(blur, Search):
        point = blur.point and (blur.point[0] // period, blur.point[1] // period)
        return blur._replace(region=_of_cells(blur.region, period), point=point)
    return _subsampled(blur, period) if isinstance(blur, Tensor) else blur


def _of_cells(region: Region | None, period: int) -> Region | None:
    if region is None or isinstance(region, Tensor):
        return None if region is None else region[::period, ::period]
    left, top, width, height = (n // period for n in region)
    return left, top, max(width, 1), max(height, 1)


def _subsampled(psf: Tensor, period: int) -> Tensor:
    """Return the PSF on the grid of one site, with the same response below that grid's Nyquist."""

    def lanczos(size: int) -> Tensor:
        reach = size // 2 // period + 1
        cells = torch.arange(-reach, reach + 1)
        offsets = (torch.arange(size) - size // 2) / period - cells[:, None]
        return offsets.sinc() * (offsets / LOBES).sinc() * (offsets.abs() < LOBES)

    coarse = (lanczos(psf.shape[-2]) @ psf @ lanczos(psf.shape[-1]).T).relu()
    return coarse / coarse.sum()
