"""Restore a NumPy array or a PIL image in one call."""

import math
import numbers
import os
import warnings
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.deblur.pipeline import following, resolve_model, restore_images
from torchcsc.deblur.restorers import restorer_for
from torchcsc.deblur.tiles import Progress
from torchcsc.deblur.units import Units, average
from torchcsc.files.samples import full_scale, join_alpha, quantise, split_alpha
from torchcsc.operators.tone import light_to_srgb, srgb_to_light

if TYPE_CHECKING:
    from PIL import Image

ImageT = TypeVar("ImageT", np.ndarray, "Image.Image")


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
    deblur = ArrayDeblur(psf, noise, linear_light, mask_clipped, model, device, memory)

    def restore_array(array: np.ndarray) -> np.ndarray:
        _check_array(array)
        colour, alpha = split_alpha(np.atleast_3d(array))
        restored = deblur(colour, full_scale(array.dtype), mask, progress)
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


class ArrayDeblur:
    """The settings of :func:`restore`, to be applied to any number of images."""

    def __init__(
        self,
        psf: Tensor | np.ndarray | None,
        noise: float | None,
        linear_light: bool,
        mask_clipped: bool,
        model: Any,
        device: str | torch.device,
        memory: int | None,
    ) -> None:
        if isinstance(noise, bool) or not isinstance(noise, numbers.Real | None):
            raise TypeError(f"noise must be a number or None, got {noise!r}")
        if noise is not None and not 0 <= noise < math.inf:
            raise ValueError(f"noise must be finite and not negative, got {noise}")
        self.psf, self.noise = psf, noise
        self.linear_light, self.mask_clipped = linear_light, mask_clipped
        self.model = following(resolve_model(model), torch.device(device), torch.float32)
        self.memory = None if memory is None else int(checks.between("memory", memory, 0))

    @torch.no_grad()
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
        # Wide samples stay wide until the restorer has taken out their offset and scale.
        precision = np.float32 if colour.dtype.itemsize <= 2 else np.float64
        image, observed = checks.observed(
            "image",
            _planes(colour, precision),
            None if weights is None else _planes(weights, precision),
        )
        sharp = self._restore(image, observed, self._noise(white, low, high), white, progress)
        values = sharp[0].permute(1, 2, 0).numpy()
        if clipped is not None:
            np.maximum(values, high, out=values, where=clipped)
        return quantise(
            np.minimum(values, white, out=values) if white > 1 else values, colour.dtype
        )

    def _restore(
        self, image: Tensor, mask: Tensor | None, noise: Any, white: int, progress: Progress | None
    ) -> Tensor:
        if self.linear_light:
            code, image = image / white, srgb_to_light(image / white)
            if noise is not None:  # The curve stretches noise unevenly, so take its average.
                slope = (srgb_to_light(code + 1e-3) - image) / 1e-3
                noise = noise / white * average(slope.square(), mask).sqrt()
        run = partial(restore_images, self.model, memory=self.memory, progress=progress)
        if restorer_for(self.model).own_units:
            sharp = run(image, mask, self.psf, noise)
        else:  # A layer's λ is meant for images in [0, 1].
            units = Units.spanning(image, mask)
            sharp = units.from_working(
                run(units.to_working(image, image.dtype), mask, self.psf, None)
            )
        return light_to_srgb(sharp) * white if self.linear_light else sharp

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
