"""Restore a NumPy array or a PIL image in one call, or estimate its blur."""

import math
import numbers
import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.files.picture import Picture
from torchcsc.files.samples import full_scale, join_alpha, split_alpha
from torchcsc.models.restorer import Estimates, Options, joined
from torchcsc.ops.regions import as_region
from torchcsc.physics.local import Operator
from torchcsc.progress import Progress
from torchcsc.psf.blind.estimate import Search, find_blur
from torchcsc.restoration.operators import has_psf, is_operator
from torchcsc.restoration.samples import as_planes, restore_measurement
from torchcsc.restoration.settings import Settings, shared_model
from torchcsc.restoration.stacks import restore_picture

if TYPE_CHECKING:
    from PIL import Image


def restore(
    image: "np.ndarray | Image.Image",
    psf: Tensor | np.ndarray | Sequence[Any] | str | Operator | None = None,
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
    ndim: int = 2,
    channel_axis: int | None = None,
    gain: float | None = None,
    offset: float | None = None,
    read_noise: float | None = None,
    region: Sequence[int] | np.ndarray | None = None,
    full_output: bool = False,
) -> Any:
    """Deblur, denoise or inpaint an image, and return it in its own type and units.

    Integers are rounded and clipped to their type; floats are not clipped. NaN counts as missing
    and is filled in. Without ``channel_axis``, three channels are RGB, and the last of two or of
    four is alpha, which is copied. Fully transparent pixels count as missing, and stay as they are.

    Args:
        image: An array of shape ``(H, W)`` or ``(H, W, 1 to 4)``, or a PIL image. PIL modes that
            do not hold intensities, such as palette or CMYK, come back as grey or RGB. A
            ``Quantity`` of Astropy keeps its unit.
        psf: The ``(h, w)`` blur, the same way up as the pixels are stored; ``None`` for no blur.
            It is scaled to sum to 1. ``"auto"`` estimates it, as :func:`estimate_psf` does.
            A raw crop around a star or a bead is freed of background and hot pixels, and centred.
            A list, or an array with the image's ``channel_axis``, gives each channel its own. An
            operator may take its place, as for :class:`Deblur`.
        noise: Standard deviation of white noise: a fraction of full scale for integers of up to 32
            bits, otherwise in the image's units. ``None`` estimates noise of any kind.
        mask: ``(H, W)``, or one plane for each colour channel: true or 1 where the image is
            observed, false or 0 where it is missing.
        strength, linear_light, model, gain, offset, read_noise: As for :class:`Deblur`.
        mask_clipped: Treat samples at the image's highest value as clipped. The default model
            does so by itself where that value is full scale.
        device: Where to compute.
        memory: Budget in bytes, as for :class:`Deblur`.
        progress: Called with the fraction done.
        ndim: 3 for a volume ``(D, H, W)``, which ``model="photons"`` restores.
        channel_axis: The axis of any number of independent channels: no colour, and no alpha.
        region: Restore only this part, with a soft edge: ``(left, top, width, height)``, or a mask
            ``(H, W)`` that is true inside. An unknown PSF is estimated there too.
        full_output: Return the :class:`Estimates` as well, after the image.

    Example:
        >>> from torchcsc import gaussian_psf
        >>> blurred = np.full((24, 32, 3), 200, dtype=np.uint8)
        >>> sharp = restore(blurred, gaussian_psf(1.0))
        >>> sharp.shape, sharp.dtype
        ((24, 32, 3), dtype('uint8'))
    """
    if isinstance(image, Tensor):
        raise TypeError("image must be a NumPy array or a PIL image (for tensors, use Deblur)")
    network = shared_model(model, ndim, torch.device(device))
    options = Options(None, linear_light, bool(mask_clipped), strength, gain, offset, read_noise)
    region_ = None if region is None else as_region(region)
    settings = Settings(network, psf, noise, options, memory, progress, ndim, region_)
    is_measurement = is_operator(psf) and not has_psf(psf)
    array = _samples(image, "a NumPy array or a PIL image", "biufc" if is_measurement else "biuf")
    if isinstance(noise, bool) or not isinstance(noise, numbers.Real | None):
        raise TypeError(f"noise must be a number or None, got {noise!r}")
    if noise is not None and not 0 <= noise < math.inf:
        raise ValueError(f"noise must be finite and not negative, got {noise}")
    if is_measurement:
        restored, estimates = restore_measurement(array, mask, settings.checked())
    else:
        settings = settings.with_options(residual=full_output)
        restored, estimates = _restore_array(array, mask, settings, channel_axis)
    result = _like(image, restored)
    return (result, estimates) if full_output else result


def estimate_psf(image: "Tensor | np.ndarray | Image.Image", size: int | None = None) -> Tensor:
    """The blur of a photograph, from the photograph alone: camera shake, defocus or a soft lens.

    A sharp image gives the 1×1 PSF. So does one whose blur cannot be found, with a warning.
    ``restore(image, "auto", full_output=True)`` also tells how sure the estimate is.

    Args:
        image: A tensor ``(H, W)``, ``(C, H, W)`` or ``(1, C, H, W)`` on any device, or an array or
            a PIL image as for :func:`restore`. NaN counts as missing.
        size: The most pixels that the PSF may be wide and high. By default the blur may reach 250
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
        white = 255 if image.dtype == torch.uint8 else 1
        planes = image if image.is_floating_point() else image.float()
        planes = checks.batched("image", planes[None] if planes.ndim == 2 else planes, 2)
        if len(planes) != 1:
            raise ValueError(f"image must be one image, got a batch of {len(planes)}")
    else:
        array = _samples(image, "a tensor, a NumPy array or a PIL image")
        colour, white = _channels_last(array, 2, None)[0], full_scale(array.dtype)
        planes = as_planes(colour, torch.float32 if colour.dtype.itemsize <= 2 else torch.float64)
    if planes.isinf().any():
        raise ValueError("image has infinite values; mark missing pixels with NaN")
    planes, mask = checks.observed("image", planes, ~planes.isnan())
    found = find_blur(planes, mask, Search(size=size, white=white, uniform=True)).blur
    if found.advice is not None:
        warnings.warn(found.advice, stacklevel=2)
    return found.psf


def _restore_array(
    array: np.ndarray, mask: Any, settings: Settings, channel_axis: int | None
) -> tuple[np.ndarray, Estimates]:
    """Restore an array as a picture: of one page, or with a page for each slice of a volume."""
    ndim = settings.ndim
    colour, alpha = _channels_last(array, ndim, channel_axis)
    channels = [
        settings._replace(blur=x).checked() for x in _psfs(settings.blur, colour, channel_axis)
    ]
    if mask is not None:
        moved = channel_axis is not None and np.ndim(mask) == array.ndim
        mask = _checked_mask(
            colour, np.moveaxis(mask, cast(int, channel_axis), -1) if moved else mask
        )
    if ndim == 2:
        pages = colour[None], None if alpha is None else alpha[None]
        picture = Picture(*pages, independent=channel_axis is not None)
    else:
        picture = Picture(colour, axes=(("Z", len(colour)),))
    result, parts = restore_picture(picture, channels, mask)
    restored = join_alpha(result.colour, result.alpha)[0 if ndim == 2 else ...]
    if channel_axis is not None:
        restored = np.moveaxis(restored, -1, channel_axis)
    elif array.ndim == ndim and restored.shape[-1] == 1:
        restored = restored[..., 0]
    return np.ascontiguousarray(restored, array.dtype), joined([x for _, x in parts])


def _like(image: Any, restored: np.ndarray) -> Any:
    """Return the samples as a PIL image, or as a ``Quantity`` of Astropy, if the image is one."""
    if hasattr(image, "unit"):
        return type(image)(restored, image.unit, dtype=restored.dtype)
    if isinstance(image, np.ndarray):
        return restored
    from PIL import Image

    from torchcsc.files.pillow import plain

    result = Image.fromarray(restored)
    result.info.update(plain(image).info if isinstance(image, Image.Image) else {})
    return result


def _checked_mask(colour: np.ndarray, mask: Any) -> np.ndarray:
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


def _samples(image: Any, expected: str, kinds: str = "biuf") -> np.ndarray:
    """Return the checked samples of an array or a PIL image."""
    if isinstance(image, np.ma.MaskedArray):
        raise TypeError("image is a masked array; pass image.data, and mask=~image.mask")
    if hasattr(image, "unmasked"):  # Astropy's
        raise TypeError("image is a Masked array; pass image.unmasked, and mask=~image.mask")
    if not isinstance(image, np.ndarray):
        from PIL import Image

        from torchcsc.files.pillow import plain

        if not isinstance(image, Image.Image):
            raise TypeError(f"image must be {expected}, got {type(image).__name__}")
        image = np.asarray(plain(image))
    if image.dtype.kind not in kinds:
        raise TypeError(f"image must hold real numbers, got {image.dtype}")
    return np.asarray(image)


def _channels_last(
    array: np.ndarray, ndim: int, channel_axis: int | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Split an array into its colour ``(*size, channels)`` and its alpha, if it has any."""
    size = "H, W" if ndim == 2 else "D, H, W"
    if channel_axis is not None:
        if array.size == 0 or array.ndim != ndim + 1:
            raise ValueError(f"image must have the axes {size} and channels, got {array.shape}")
        if checks.integer("channel_axis", channel_axis, -array.ndim) > ndim:
            raise ValueError(f"channel_axis is {channel_axis}, but image has {array.ndim} axes")
        return np.moveaxis(array, channel_axis, -1), None
    if array.size == 0 or not (array.ndim == ndim or (array.ndim == 3 and array.shape[2] <= 4)):
        shapes = f"({size})" + " or (H, W, 1 to 4)" * (ndim == 2)
        raise ValueError(
            f"image must have shape {shapes}, got {array.shape}; "
            "give ndim=3 for a volume, and channel_axis for other channels"
        )
    return (array[..., None], None) if array.ndim == ndim else split_alpha(array)


def _psfs(psf: Any, colour: np.ndarray, channel_axis: int | None) -> list[Any]:
    """Return one PSF for all channels, or one for each."""
    if psf is None or isinstance(psf, str) or is_operator(psf):
        return [psf]
    from torchcsc.psf.points import cleaned_psf  # It loads SciPy.

    ndim, channels = colour.ndim - 1, colour.shape[-1]
    if np.any(getattr(psf, "mask", False)):
        raise TypeError("psf has masked samples; fill them in, as with psf.filled(0)")
    listed = isinstance(psf, list | tuple) and len(psf) > 0 and np.ndim(psf[0]) == ndim
    psfs = [checks.as_tensor("psf", x).detach().cpu() for x in (psf if listed else [psf])]
    if channel_axis is not None and psfs[0].ndim == ndim + 1:
        psfs = list(psfs[0].unbind(channel_axis if psfs[0].shape[channel_axis] == channels else 0))
    if len(psfs) not in (1, channels):
        raise ValueError(f"psf is given for {len(psfs)} channels, but the image has {channels}")
    if ndim == 2 and psfs[0].ndim == 3 and len(psfs[0]) > 1:
        raise ValueError(
            f"psf has shape {tuple(psfs[0].shape)}; give ndim=3 for a volume's PSF, or "
            "channel_axis for one in each channel"
        )
    psfs = [checks.point_spread(x.double(), ndim)[0, 0] for x in psfs]
    return [torch.from_numpy(cleaned_psf(x.numpy())) for x in psfs]
