"""Restore a NumPy array or a PIL image in one call."""

import math
import numbers
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.deblur import Deblur
from torchcsc.files.samples import full_scale, join_alpha, quantise, split_alpha

if TYPE_CHECKING:
    from PIL import Image

ImageT = TypeVar("ImageT", np.ndarray, "Image.Image")
Progress = Callable[[float], object]


def restore(
    image: ImageT,
    psf: Tensor | np.ndarray | None = None,
    *,
    noise: float | None = None,
    mask: np.ndarray | None = None,
    linear_light: bool = False,
    mask_clipped: bool = False,
    model: str | os.PathLike[str] = "unrolled",
    device: str | torch.device = "cpu",
    memory: int | None = None,
    progress: Progress | None = None,
) -> ImageT:
    """Deblur, denoise or inpaint an image, and return it in its own type and units.

    Integers are rounded and clipped to their type; floats are not clipped. NaN counts as missing
    and is filled in. Alpha, the last of two or of four channels, is copied.

    Args:
        image: An array of shape ``(H, W)`` or ``(H, W, 1 to 4)``, or a PIL image. PIL modes that
            do not hold intensities, such as palette or CMYK, come back as grey or RGB.
        psf: The ``(h, w)`` blur, the same way up as the pixels are stored; ``None`` for no blur.
            It is scaled to sum to 1.
        noise: Standard deviation of the noise: a fraction of full scale for integers of up to 32
            bits, otherwise in the image's units. ``None`` estimates it.
        mask: ``(H, W)``, or one plane for each colour channel: true or 1 where the image is
            observed, false or 0 where it is missing.
        linear_light: Undo the sRGB curve while restoring, since lenses blur light, not its code.
        mask_clipped: Treat samples at the image's highest value as missing. They stay as bright.
        model: ``"unrolled"``, ``"admm"`` or a weights file, as for :class:`Deblur`.
        device: Where to compute.
        memory: Budget in bytes, as for :class:`Deblur`.
        progress: Called with the fraction done.

    Example:
        >>> from torchcsc import gaussian_psf
        >>> blurred = np.full((24, 32, 3), 200, dtype=np.uint8)
        >>> sharp = restore(blurred, gaussian_psf(1.0), noise=0.01)
        >>> sharp.shape, sharp.dtype
        ((24, 32, 3), dtype('uint8'))
    """
    restorer = Restorer(psf, noise, linear_light, mask_clipped, model, device, memory)

    def restore_array(array: np.ndarray) -> np.ndarray:
        _check_array(array)
        colour, alpha = split_alpha(np.atleast_3d(array))
        restored = restorer(colour, full_scale(array.dtype), mask, progress)
        return join_alpha(restored, alpha).reshape(array.shape).astype(array.dtype, copy=False)

    if isinstance(image, np.ma.MaskedArray):
        raise TypeError("image is a masked array; pass image.data, and mask=~image.mask")
    if isinstance(image, np.ndarray):
        return restore_array(image)

    from PIL import Image

    from torchcsc.files.pillow import plain

    if not isinstance(image, Image.Image):
        raise TypeError(
            f"image must be a NumPy array or a PIL image, got {type(image).__name__}; "
            "for tensors, use Deblur"
        )
    source = plain(image)
    result = Image.fromarray(restore_array(np.asarray(source)))
    result.info.update(source.info)
    return result


@dataclass(frozen=True)
class Restorer:
    """The settings of :func:`restore`, to be applied to any number of images."""

    psf: Tensor | np.ndarray | None
    noise: float | None
    linear_light: bool
    mask_clipped: bool
    model: str | os.PathLike[str]
    device: str | torch.device
    memory: int | None

    def __post_init__(self) -> None:
        if self.noise is None:
            return
        if isinstance(self.noise, bool) or not isinstance(self.noise, numbers.Real):
            raise TypeError(f"noise must be a number or None, got {self.noise!r}")
        if not (math.isfinite(self.noise) and self.noise >= 0):
            raise ValueError(f"noise must be finite and not negative, got {self.noise}")

    def module(self, noise: float | None = None, progress: Progress | None = None) -> Deblur:
        deblur = Deblur(self.psf, noise, self.model, memory=self.memory, progress=progress)
        return deblur.to(self.device)

    def __call__(
        self, colour: np.ndarray, white: int, mask: Any = None, progress: Progress | None = None
    ) -> np.ndarray:
        """Restore ``(H, W, C)`` samples without alpha, whose full scale is ``white``."""
        weights = _weights(colour, mask)
        low, high = _observed_range(colour, weights)
        clipped = colour == high if self.mask_clipped and low < high else None
        if clipped is not None:
            weights = ~clipped if weights is None else weights * ~clipped
        if self.linear_light and high > 2 * white:
            raise ValueError(f"linear light needs sRGB values in [0, 1], but they reach {high:g}")
        units = _Units(white, self.linear_light, low, high)
        noise = self._noise(colour, units)

        planes = np.empty((colour.shape[2], *colour.shape[:2]), dtype=np.float32)
        with np.errstate(over="ignore", invalid="ignore"):  # missing samples may hold anything
            for rows in _strips(colour):
                planes[:, rows] = np.moveaxis(units.to_working(colour[rows]), -1, 0)
        observed = None
        if weights is not None:
            observed = torch.from_numpy(np.moveaxis(weights, -1, 0).copy()).to(self.device)
        with torch.no_grad():
            sharp = self.module(noise, progress)(torch.from_numpy(planes).to(self.device), observed)
        if self.psf is not None:  # Deblur divides by the PSF's sum, which would change the units
            sharp *= checks.as_tensor("psf", self.psf).detach().sum().item()
        planes = sharp.cpu().numpy()

        result = np.empty(colour.shape, colour.dtype)
        for rows in _strips(colour):
            values = units.from_working(np.moveaxis(planes[:, rows], 0, -1))
            if clipped is not None:
                np.maximum(values, high, out=values, where=clipped[rows])
            if white > 1:
                np.minimum(values, white, out=values)
            result[rows] = quantise(values, colour.dtype)
        return result

    def _noise(self, colour: np.ndarray, units: "_Units") -> float | None:
        """The given noise level in working units."""
        if self.noise is None:
            return None
        level = float(self.noise) * units.white
        if units.white > 1 and self.noise >= 1:
            raise ValueError(
                f"noise is a fraction of full scale for integer images, got {self.noise:g}; "
                f"for {self.noise:g} levels of {units.white}, give {self.noise / units.white:.3g}"
            )
        if 0 < units.high - units.low < level:
            warnings.warn(
                f"noise of {self.noise:g} is {level:g} in the image's units, more than its whole "
                f"range of {units.low:g} to {units.high:g}; leave it out to have it estimated",
                stacklevel=4,
            )
        # The sRGB curve stretches noise unevenly, so take its average over the image.
        step = max(1, math.isqrt(colour.size // 100_000))
        sample = colour[::step, ::step].astype(np.float64)
        sample = sample[(units.low <= sample) & (sample <= units.high)]
        slopes = units.slope(sample if sample.size else np.array([units.high]))
        return level * math.hypot(*slopes) / math.sqrt(slopes.size)


class _Units:
    """Between an image's units and working ones, in which the observed samples span [0, 1].

    The offset is taken away in float64, so float32 is left with all its digits for the detail.
    """

    def __init__(self, white: int, linear_light: bool, low: float, high: float) -> None:
        self.white, self.linear_light, self.low, self.high = white, linear_light, low, high
        self.offset, top = self._light(np.array([low, high]))
        self.scale = (top - self.offset) or abs(top) or 1.0

    def to_working(self, samples: np.ndarray) -> np.ndarray:
        return (self._light(samples.astype(np.float64)) - self.offset) / self.scale

    def from_working(self, working: np.ndarray) -> np.ndarray:
        light = working.astype(np.float64) * self.scale + self.offset
        if not self.linear_light:
            return light
        curve = 1.055 * np.abs(light) ** (1 / 2.4) - 0.055
        return np.where(light <= 0.0031308, 12.92 * light, curve) * self.white

    def slope(self, samples: np.ndarray) -> np.ndarray:
        """Working units per image unit, at each of the samples."""
        if not self.linear_light:
            return np.array([1 / self.scale])
        step = 1e-4 * self.white
        return (self.to_working(samples + step) - self.to_working(samples)) / step

    def _light(self, samples: np.ndarray) -> np.ndarray:
        if not self.linear_light:
            return samples
        code = samples / self.white
        return np.where(code <= 0.04045, code / 12.92, (np.abs(code + 0.055) / 1.055) ** 2.4)


def _check_array(image: np.ndarray) -> None:
    if image.dtype.kind not in "biuf":
        raise TypeError(f"image must hold real numbers, got {image.dtype}")
    if image.size == 0 or not (image.ndim == 2 or (image.ndim == 3 and image.shape[2] <= 4)):
        raise ValueError(f"image must have shape (H, W) or (H, W, 1 to 4), got {image.shape}")


def _weights(colour: np.ndarray, mask: Any) -> np.ndarray | None:
    """The ``(H, W, 1 or C)`` mask, zero at NaN too, or ``None`` if nothing is missing."""
    weights = None
    if mask is not None:
        given = np.asarray(mask)
        weights = np.atleast_3d(given)
        if weights.shape not in (colour.shape, (*colour.shape[:2], 1)):
            raise ValueError(f"mask must have shape {colour.shape[:2]}, got {given.shape}")
        if weights.dtype.kind not in "biuf":
            raise TypeError(f"mask must hold booleans or real numbers, got {weights.dtype}")
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError("mask must be finite and not negative")
        # Integer masks are drawn with 1 or with 255, and mean the same.
        weights = weights.astype(np.float32) if weights.dtype.kind == "f" else weights != 0
    if colour.dtype.kind == "f" and (missing := np.isnan(colour)).any():
        weights = ~missing if weights is None else weights * ~missing
    return weights


def _observed_range(colour: np.ndarray, weights: np.ndarray | None) -> tuple[float, float]:
    observed = colour if weights is None else colour[np.broadcast_to(weights > 0, colour.shape)]
    if observed.size == 0:
        raise ValueError("every pixel is missing (NaN, or zero in the mask)")
    low, high = float(observed.min()), float(observed.max())
    if not math.isfinite(high - low):
        raise ValueError("image has infinite values; mark missing pixels with NaN or a mask")
    return low, high


def _strips(image: np.ndarray) -> Iterator[slice]:
    """Runs of rows, short enough that their float64 copies cost little memory."""
    rows = max(1, 2**20 // image[0].size)
    return (slice(start, start + rows) for start in range(0, len(image), rows))
