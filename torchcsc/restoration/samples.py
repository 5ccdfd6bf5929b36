"""Restoring an array's samples: to a tensor, through ``restore_batch``, and back to their type."""

import math
import warnings
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchcsc.files.samples import full_scale, quantise
from torchcsc.memory import free_memory, processes_on
from torchcsc.models.restorer import Estimates
from torchcsc.ops.regions import inside
from torchcsc.ops.statistics import highest, lowest
from torchcsc.restoration.rounding import after_rounding, warn_if_clipping
from torchcsc.restoration.settings import Settings
from torchcsc.restoration.stars import Stars, psf_from_stars
from torchcsc.restoration.tensors import restore_batch, restore_tensor
from torchcsc.runtime import has_float64

LEAST_CONTRAST = 1e-5  # of a measurement, as a share of its level
IMAGE_COPIES = 8  # the most that estimating and blending hold at once


@torch.no_grad()
def restore_samples(
    colour: np.ndarray, mask: np.ndarray | None, settings: Settings, dtype: np.dtype
) -> tuple[np.ndarray, Estimates]:
    """Restore ``(*size, C)`` samples, and return them as ``dtype``.

    Their full scale is ``settings.options.white``, and noise is a fraction of that.
    """
    if isinstance(settings.blur, Stars):
        found = psf_from_stars(colour, mask, settings.blur)
        settings = settings._replace(blur=found.psf, ndim=found.psf.ndim).checked()
        restored, estimates = restore_samples(colour, mask, settings, dtype)
        return restored, estimates._replace(blurs=(found,))
    white = settings.options.white or 1
    image, observed = as_tensors(colour, mask, settings.model.dictionary.device)
    low, high = observed_range(image, observed)
    flags = None if settings.region is None else inside(settings.region, *colour.shape[:2])
    noise = _noise_level(settings.noise, white, low, high)
    sharp, estimates = restore_batch(image, observed, settings._replace(noise=noise))
    del image, observed
    values = sharp[0].movedim(0, -1)
    if white > 1 and dtype.kind != "f":
        warn_if_clipping(values, white, dtype, high, estimates.flux is not None)
        values = values.clamp_max_(white)
    rounded = _as_samples(values, dtype)
    estimates = after_rounding(values, rounded, on_host(estimates))
    if estimates.noise is not None:
        estimates = estimates._replace(noise=estimates.noise / white)
    if flags is not None:
        np.copyto(rounded, colour, where=~flags.numpy()[..., None])
    return rounded, estimates


@torch.no_grad()
def restore_measurement(
    array: np.ndarray, mask: Any, settings: Settings
) -> tuple[np.ndarray, Estimates]:
    """Restore what any operator measured, which may be complex. The signal has its channels last.

    The operator gets a batch of one. An array of two or three axes is taken for an image.
    """

    def as_batch(x: np.ndarray) -> Tensor:
        x = np.moveaxis(np.atleast_3d(x), -1, 0) if x.ndim in (2, 3) else x
        return torch.tensor(x.astype(np.complex64 if x.dtype.kind == "c" else np.float32))[None]

    white, device = full_scale(array.dtype), settings.model.dictionary.device
    batch = as_batch(array)
    weights = ~batch.isnan() * (1.0 if mask is None else as_batch(np.asarray(mask)))
    observed = None if (weights == 1).all() else weights.to(device, torch.float32)
    low, high = observed_range(batch.abs() if batch.is_complex() else batch, weights)
    if 0 < np.nanstd(array) < LEAST_CONTRAST * max(-low, high):
        raise ValueError(
            f"the measurement varies too little about its level of {high:g} for float32, in which "
            "an operator is solved; subtract the offset first"
        )
    noise = _noise_level(settings.noise, white, low, high)
    signal, estimates = restore_tensor(batch.to(device), observed, settings._replace(noise=noise))
    values = signal[0].movedim(0, -1).squeeze(-1).cpu().numpy()
    if not (signal.is_complex() or batch.is_complex()):
        values = quantise(values, array.dtype)
    return values, estimates._replace(noise=cast(Tensor, estimates.noise) / white)


def as_tensors(
    colour: np.ndarray, mask: np.ndarray | None, device: torch.device
) -> tuple[Tensor, Tensor | None]:
    """Return a batch of one and its mask, in which NaN counts as missing."""
    if colour.dtype.kind == "f" and (missing := np.isnan(colour)).any():
        mask = ~missing if mask is None else mask * ~missing
    # Wide samples stay wide until the restorer has taken out their offset and scale.
    narrow = colour.dtype.itemsize <= 2 or (colour.ndim == 4 and colour.dtype == np.float32)
    dtype = torch.float32 if narrow else torch.float64
    device = _place_for(colour, dtype, device)
    image = as_planes(colour, dtype, device)
    if mask is None:
        return image, None
    observed = as_planes(mask, dtype, device)
    return image.masked_fill_(observed == 0, 0), observed


def _noise_level(noise: Any, white: float, low: float, high: float) -> float | None:
    """Convert a fraction of full scale to the units of an image that spans ``low`` to ``high``."""
    if noise is None:
        return None
    level = float(noise) * white
    if white > 1 and noise >= 1:
        raise ValueError(
            f"noise is a fraction of full scale for integer images, got {noise:g}; "
            f"for {noise:g} levels of {white}, give {noise / white:.3g}"
        )
    if 0 < high - low < level:
        warnings.warn(
            f"noise of {noise:g} is {level:g} in the image's units, more than its whole "
            f"range of {low:g} to {high:g}; leave it out to have it estimated",
            stacklevel=4,
        )
    return level


def _place_for(samples: np.ndarray, dtype: torch.dtype, device: torch.device) -> torch.device:
    """Return ``device`` if it can hold the whole image beside its tiles, and otherwise the CPU."""
    if device.type == "cpu" or (dtype == torch.float64 and not has_float64(device)):
        return torch.device("cpu")
    free, needed = free_memory(device), IMAGE_COPIES * samples.size * dtype.itemsize
    fits = free is None or needed <= free // (2 * processes_on(device))
    return device if fits else torch.device("cpu")


def as_planes(samples: np.ndarray, dtype: torch.dtype, device: Any = "cpu") -> Tensor:
    """Turn ``(*size, C)`` into ``(1, C, *size)``. They go to a device in their own, narrow type."""
    known = samples.dtype.newbyteorder("=") if samples.dtype.itemsize <= 8 else np.float64
    tensor = torch.from_numpy(np.require(samples, known, ["C", "A", "W"])).to(device)
    return tensor.movedim(-1, 0)[None].to(dtype, copy=True, memory_format=torch.contiguous_format)


def _as_samples(values: Tensor, dtype: np.dtype) -> np.ndarray:
    """Round and clip to ``dtype``. Narrow integers are made on the device, and copied back so."""
    if values.is_cpu or dtype.kind not in "iu" or dtype.itemsize > 2:
        return quantise(values.cpu().numpy(), dtype)
    limits = np.iinfo(dtype)
    rounded = values.round().clamp_(limits.min, limits.max).contiguous()
    return rounded.to(getattr(torch, dtype.name)).cpu().numpy().astype(dtype, copy=False)


def on_host(estimates: Any) -> Any:
    return tree_map_only(Tensor, Tensor.cpu, estimates)


def observed_range(image: Tensor, mask: Tensor | None) -> tuple[float, float]:
    low, high = torch.stack([lowest(image, mask), highest(image, mask)]).flatten().tolist()
    if low > high:
        raise ValueError("every pixel is missing (NaN, or zero in the mask)")
    if not math.isfinite(high - low):
        raise ValueError("image has infinite values; mark missing pixels with NaN or a mask")
    return low, high
