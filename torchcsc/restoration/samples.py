"""``Deblur`` for an array's samples: to tensors, and back to their own type."""

import math
import numbers
import warnings
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchcsc.files.samples import full_scale, quantise
from torchcsc.memory import free_memory, processes_on
from torchcsc.models.registry import restorer_for
from torchcsc.models.restorer import BlurEstimate, Estimates, Planes, Restorer
from torchcsc.ops.regions import as_region, bounds, cropped, inside, soft_edged
from torchcsc.ops.statistics import highest, lowest
from torchcsc.progress import Progress
from torchcsc.psf.blind.estimate import find_blur
from torchcsc.restoration.deblur import Deblur, Restored, following
from torchcsc.restoration.rounding import after_rounding
from torchcsc.runtime import has_float64

IMAGE_COPIES = 8  # the most that estimating and blending hold at once


class ArrayDeblur(Deblur):
    """Takes samples of any type, and ``noise`` as a fraction of their full scale.

    The PSF is scaled to sum to 1. The other arguments are those of :func:`restore`.
    """

    def __init__(
        self,
        psf: Any,
        noise: float | None,
        device: Any,
        mask_clipped: bool,
        residual: bool = False,
        region: Any = None,
        **options: Any,
    ) -> None:
        if isinstance(noise, bool) or not isinstance(noise, numbers.Real | None):
            raise TypeError(f"noise must be a number or None, got {noise!r}")
        if noise is not None and not 0 <= noise < math.inf:
            raise ValueError(f"noise must be finite and not negative, got {noise}")
        super().__init__(psf, **options)
        self.model = following(self.model, torch.device(device), torch.float32)
        self.relative_noise = noise
        self._hints = self._hints._replace(mask_clipped=bool(mask_clipped), residual=residual)
        self.region = None if region is None else as_region(region)
        if self.region is not None and (self.ndim != 2 or hasattr(self, "operator")):
            raise ValueError("a region needs a 2-D image, and one PSF or none")
        if self._search.region is None:
            self._search = self._search._replace(region=self.region)

    @torch.no_grad()
    def restore(
        self,
        colour: np.ndarray,
        white: int,
        mask: Any = None,
        progress: Progress | None = None,
        dtype: np.dtype | None = None,
    ) -> tuple[np.ndarray, Restored]:
        """Restore ``(*size, C)`` samples without alpha, whose full scale is ``white``."""
        weights, dtype = _weights(colour, mask), dtype or colour.dtype
        image, observed = self._as_tensors(colour, weights)
        low, high = _observed_range(image, observed)
        flags = None if self.region is None else inside(self.region, *colour.shape[:2])
        self.noise, self.progress = _noise_level(self.relative_noise, white, low, high), progress
        self._hints = self._hints._replace(white=white)
        restored = self._run(self.model, image, observed)
        del image, observed
        values = restored.images[0].movedim(0, -1)
        if white > 1 and dtype.kind != "f":
            self._warn_if_clipping(values, white, dtype, high)
            values = values.clamp_max_(white)
        rounded = _as_samples(values, dtype)
        estimates = after_rounding(values, rounded, on_host(restored.estimates))
        if estimates.noise is not None:
            estimates = estimates._replace(noise=estimates.noise / white)
        if flags is not None:
            np.copyto(rounded, colour, where=~flags.numpy()[..., None])
        return rounded, Restored(torch.empty(0), estimates)

    def find_blur(
        self, colour: np.ndarray, white: int, mask: Any, progress: Progress | None
    ) -> BlurEstimate | None:
        """Return the blur that ``restore`` would estimate, or None if the PSF is given."""
        if not self._blind:
            return None
        self._hints = self._hints._replace(white=white)
        image, observed = self._as_tensors(colour, _weights(colour, mask))
        _observed_range(image, observed)
        search = self._search_for_samples()
        blur = find_blur(image, observed, search, progress, self.model.dictionary.device)
        return tree_map_only(Tensor, Tensor.cpu, blur)

    def _as_tensors(
        self, colour: np.ndarray, weights: np.ndarray | None
    ) -> tuple[Tensor, Tensor | None]:
        # Wide samples stay wide until the restorer has taken out their offset and scale.
        narrow = colour.dtype.itemsize <= 2 or (self.ndim == 3 and colour.dtype == np.float32)
        dtype = torch.float32 if narrow else torch.float64
        device = _place_for(colour, dtype, self.model.dictionary.device)
        image = as_planes(colour, dtype, device)
        if weights is None:
            return image, None
        mask = as_planes(weights, dtype, device)
        return image.masked_fill_(mask == 0, 0), mask

    def _restore(
        self, restorer: Restorer, planes: Planes, caution: float, progress: Progress | None
    ) -> tuple[Tensor, Estimates]:
        """Restore the region alone, as if nothing were known of the rest, and blend it in."""
        if self.region is None:
            return super()._restore(restorer, planes, caution, progress)
        flags = inside(self.region, *planes.images.shape[2:])
        images, mask = cropped(planes.images, planes.mask, flags)
        part = planes._replace(images=images, mask=mask)
        sharp, estimates = super()._restore(restorer, part, caution, progress)
        share, result = soft_edged(flags).to(sharp), planes.images.clone()
        share = share if mask is None else share.where(mask > 0, 1)
        result[..., *bounds(flags)] = torch.lerp(images, sharp, share)
        return result, estimates

    def _warn_if_clipping(self, values: Tensor, white: int, dtype: np.dtype, high: float) -> None:
        top, bottom = torch.stack([values.max(), values.min()]).tolist()
        lost = top > white + 0.5
        if not restorer_for(self.model).counts_photons:
            # Photographs overshoot black and white a little, and lamps were clipped before.
            above = high < 0.9 * white and top > 1.1 * white
            below = bottom < np.iinfo(dtype).min - 0.25 * max(high, 0)
            lost = dtype.itemsize > 1 and (above or below)
        if lost:
            warnings.warn(
                f"the result runs from {bottom:.0f} to {top:.0f}, so {dtype.name} clips it and "
                "changes its flux; give floats, or --float",
                stacklevel=4,
            )


@torch.no_grad()
def restore_measurement(deblur: Deblur, measurement: Any, mask: Any) -> tuple[Any, Estimates]:
    """Restore what any operator measured, which may be complex. The signal has its channels last.

    The operator gets a batch of one. An array of two or three axes is taken for an image.
    """
    if isinstance(measurement, Tensor):
        raise TypeError("image must be a NumPy array or a PIL image (for tensors, use Deblur)")
    array, device = np.asarray(measurement), deblur.model.dictionary.device

    def as_batch(x: np.ndarray) -> Tensor:
        x = np.moveaxis(np.atleast_3d(x), -1, 0) if x.ndim in (2, 3) else x
        return torch.tensor(x.astype(np.complex64 if x.dtype.kind == "c" else np.float32))[None]

    white = full_scale(array.dtype) if array.dtype.kind in "iu" else 1
    deblur.noise = None if deblur.noise is None else deblur.noise * white
    batch = as_batch(array)
    weights = ~batch.isnan() * (1.0 if mask is None else as_batch(np.asarray(mask)))
    observed = None if (weights == 1).all() else weights.to(device, torch.float32)
    signal, estimates = deblur.solve(batch.to(device), observed)
    values = signal[0].movedim(0, -1).squeeze(-1).cpu().numpy()
    if not (signal.is_complex() or batch.is_complex()):
        values = quantise(values, array.dtype)
    estimates = estimates._replace(noise=cast(Tensor, estimates.noise) / white)
    if not isinstance(measurement, np.ndarray):
        from PIL import Image

        return Image.fromarray(values), estimates
    return values, estimates


def _noise_level(noise: float | None, white: int, low: float, high: float) -> float | None:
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


def on_host(estimates: Estimates) -> Estimates:
    return tree_map_only(Tensor, Tensor.cpu, estimates)


def checked_mask(colour: np.ndarray, mask: Any) -> np.ndarray:
    given = np.asarray(mask)
    weights = given[..., None] if given.ndim < colour.ndim else given
    if weights.shape not in (colour.shape, (*colour.shape[:-1], 1)):
        raise ValueError(f"mask must have shape {colour.shape[:-1]}, got {given.shape}")
    if weights.dtype.kind not in "biuf":
        raise TypeError(f"mask must hold booleans or real numbers, got {weights.dtype}")
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("mask must be finite and not negative")
    # Integer masks are drawn with 1 or with 255, and mean the same.
    return weights.astype(np.float32) if weights.dtype.kind == "f" else weights != 0


def _weights(colour: np.ndarray, mask: Any) -> np.ndarray | None:
    """Return the ``(*size, 1 or C)`` mask, zero at NaN too, or None if nothing is missing."""
    weights = None if mask is None else checked_mask(colour, mask)
    if colour.dtype.kind == "f" and (missing := np.isnan(colour)).any():
        weights = ~missing if weights is None else weights * ~missing
    return weights


def _observed_range(image: Tensor, mask: Tensor | None) -> tuple[float, float]:
    low, high = torch.stack([lowest(image, mask), highest(image, mask)]).flatten().tolist()
    if low > high:
        raise ValueError("every pixel is missing (NaN, or zero in the mask)")
    if not math.isfinite(high - low):
        raise ValueError("image has infinite values; mark missing pixels with NaN or a mask")
    return low, high
