"""Restore a NumPy array or a PIL image in one call, or estimate its blur."""

import math
import numbers
import os
import warnings
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.deblur.blind.estimate import Search, find_blur
from torchcsc.deblur.pipeline import (
    Restored,
    checked_hints,
    checked_psf,
    following,
    resolve_model,
    restore_images,
)
from torchcsc.deblur.planes import Hints
from torchcsc.deblur.tiles import Progress
from torchcsc.files.samples import full_scale, join_alpha, quantise, split_alpha

if TYPE_CHECKING:
    from PIL import Image

ImageT = TypeVar("ImageT", np.ndarray, "Image.Image")


def restore(
    image: ImageT,
    psf: Tensor | np.ndarray | str | None = None,
    *,
    noise: float | None = None,
    mask: np.ndarray | None = None,
    strength: float = 1.0,
    linear_light: bool | None = None,
    mask_clipped: bool = False,
    model: str | os.PathLike[str] = "auto",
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
            It is scaled to sum to 1. ``"auto"`` estimates it, as :func:`estimate_psf` does.
        noise: Standard deviation of white noise: a fraction of full scale for integers of up to 32
            bits, otherwise in the image's units. ``None`` estimates noise of any kind.
        mask: ``(H, W)``, or one plane for each colour channel: true or 1 where the image is
            observed, false or 0 where it is missing.
        strength, linear_light, model: As for :class:`Deblur`.
        mask_clipped: Treat samples at the image's highest value as clipped. The default model
            does so by itself where that value is full scale.
        device: Where to compute.
        memory: Budget in bytes, as for :class:`Deblur`.
        progress: Called with the fraction done.

    Example:
        >>> from torchcsc import gaussian_psf
        >>> blurred = np.full((24, 32, 3), 200, dtype=np.uint8)
        >>> sharp = restore(blurred, gaussian_psf(1.0))
        >>> sharp.shape, sharp.dtype
        ((24, 32, 3), dtype('uint8'))
    """
    hints = checked_hints(linear_light, mask_clipped, strength)
    deblur = ArrayDeblur(psf, noise, hints, model, device, memory)
    array = _samples(image, "a NumPy array or a PIL image (for tensors, use Deblur)")
    colour, alpha = split_alpha(np.atleast_3d(array))
    restored = join_alpha(deblur(colour, full_scale(array.dtype), mask, progress)[0], alpha)
    restored = restored.reshape(array.shape).astype(array.dtype, copy=False)
    if isinstance(image, np.ndarray):
        return restored

    from PIL import Image

    from torchcsc.files.pillow import plain

    result = Image.fromarray(restored)
    result.info.update(plain(image).info)
    return result


def estimate_psf(image: "Tensor | np.ndarray | Image.Image", size: int | None = None) -> Tensor:
    """The blur of a photograph, from the photograph alone: camera shake, defocus or a soft lens.

    A sharp image gives the 1×1 PSF. So does a tiny or featureless one, with a warning. An image
    whose parts disagree about the blur gets a warning too.

    Args:
        image: A tensor ``(H, W)``, ``(C, H, W)`` or ``(1, C, H, W)`` on any device, or an array or
            a PIL image as for :func:`restore`. NaN counts as missing.
        size: The most pixels that the PSF may be wide and high. By default the blur may reach 125
            pixels, or 40 % of the image's shorter side.

    Returns:
        A float32 tensor ``(h, w)`` of odd sizes, which is not negative, is centred, and sums to 1.

    Example:
        >>> from scipy.ndimage import uniform_filter1d
        >>> from skimage.data import camera
        >>> psf = estimate_psf(uniform_filter1d(camera()[::2, ::2], 11, axis=1))
        >>> psf.shape[1] > 10 > psf.shape[0]
        True
    """
    size = None if size is None else checks.integer("size", size, 1)
    if isinstance(image, Tensor):
        planes = image if image.is_floating_point() else image.float()
        planes = checks.batched("image", planes[None] if planes.ndim == 2 else planes, 2)
        if len(planes) != 1:
            raise ValueError(f"image must be one image, got a batch of {len(planes)}")
    else:
        array = _samples(image, "a tensor, a NumPy array or a PIL image")
        colour = split_alpha(np.atleast_3d(array))[0]
        planes = _planes(colour, np.float32 if colour.dtype.itemsize <= 2 else np.float64)
    if planes.isinf().any():
        raise ValueError("image has infinite values; mark missing pixels with NaN")
    planes, mask = checks.observed("image", planes, ~planes.isnan())
    found = find_blur(planes, mask, Search(size=size))
    if found.doubt is not None:
        warnings.warn(found.doubt, stacklevel=2)
    return found.psf


class ArrayDeblur:
    """The settings of :func:`restore`, to be applied to any number of images."""

    def __init__(
        self,
        psf: Any,
        noise: float | None,
        hints: Hints,
        model: Any,
        device: str | torch.device,
        memory: int | None,
    ) -> None:
        if isinstance(noise, bool) or not isinstance(noise, numbers.Real | None):
            raise TypeError(f"noise must be a number or None, got {noise!r}")
        if noise is not None and not 0 <= noise < math.inf:
            raise ValueError(f"noise must be finite and not negative, got {noise}")
        self.psf, self.noise, self.hints = checked_psf(psf), noise, hints
        self.model = following(resolve_model(model), torch.device(device), torch.float32)
        self.memory = None if memory is None else int(checks.between("memory", memory, 0))

    @torch.no_grad()
    def __call__(
        self, colour: np.ndarray, white: int, mask: Any = None, progress: Progress | None = None
    ) -> tuple[np.ndarray, Restored]:
        """Restore ``(H, W, C)`` samples without alpha, whose full scale is ``white``."""
        weights = _weights(colour, mask)
        low, high = _observed_range(colour, weights)
        # Wide samples stay wide until the restorer has taken out their offset and scale.
        precision = np.float32 if colour.dtype.itemsize <= 2 else np.float64
        image, observed = checks.observed(
            "image",
            _planes(colour, precision),
            None if weights is None else _planes(weights, precision),
        )
        noise, hints = self._noise(white, low, high), self.hints._replace(white=white)
        restored = restore_images(
            self.model, image, observed, self.psf, noise, hints, self.memory, progress
        )
        values = restored.images[0].permute(1, 2, 0).numpy()
        values = np.minimum(values, white, out=values) if white > 1 else values
        return quantise(values, colour.dtype), restored._replace(images=image.new_empty(0))

    def _noise(self, white: int, low: float, high: float) -> float | None:
        """The given noise level in the image's units."""
        if self.noise is None:
            return None
        level = float(self.noise) * white
        if white > 1 and self.noise >= 1:
            raise ValueError(
                f"noise is a fraction of full scale for integer images, got {self.noise:g}; "
                f"for {self.noise:g} levels of {white}, give {self.noise / white:.3g}"
            )
        if 0 < high - low < level:
            warnings.warn(
                f"noise of {self.noise:g} is {level:g} in the image's units, more than its whole "
                f"range of {low:g} to {high:g}; leave it out to have it estimated",
                stacklevel=4,
            )
        return level


def _planes(samples: np.ndarray, dtype: type[np.floating]) -> Tensor:
    return torch.from_numpy(np.moveaxis(samples, -1, 0).astype(dtype, order="C"))[None]


def _samples(image: Any, expected: str) -> np.ndarray:
    """The checked samples of an array or a PIL image."""
    if isinstance(image, np.ma.MaskedArray):
        raise TypeError("image is a masked array; pass image.data, and mask=~image.mask")
    if not isinstance(image, np.ndarray):
        from PIL import Image

        from torchcsc.files.pillow import plain

        if not isinstance(image, Image.Image):
            raise TypeError(f"image must be {expected}, got {type(image).__name__}")
        image = np.asarray(plain(image))
    if image.dtype.kind not in "biuf":
        raise TypeError(f"image must hold real numbers, got {image.dtype}")
    if image.size == 0 or not (image.ndim == 2 or (image.ndim == 3 and image.shape[2] <= 4)):
        raise ValueError(f"image must have shape (H, W) or (H, W, 1 to 4), got {image.shape}")
    return image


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
