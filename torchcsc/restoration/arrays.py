"""Restore a NumPy array or a PIL image in one call, or estimate its blur."""

import os
import warnings
from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.files.samples import full_scale, join_alpha, split_alpha
from torchcsc.models.restorer import joined
from torchcsc.physics.local import Operator
from torchcsc.progress import Progress, progress_within
from torchcsc.psf.blind.estimate import Search, find_blur
from torchcsc.restoration.deblur import Deblur, shared_model
from torchcsc.restoration.operators import has_psf, is_operator
from torchcsc.restoration.samples import ArrayDeblur, as_planes, checked_mask, restore_measurement
from torchcsc.restoration.transparency import visible_mask, with_alpha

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
    network = shared_model(model, ndim, torch.device(device))
    if is_operator(psf) and not has_psf(psf):
        if region is not None:
            raise ValueError("a region needs a 2-D image, and one PSF or none")
        settings: Any = {"strength": strength, "memory": memory, "progress": progress}
        deblur = Deblur(psf, noise, network, ndim=ndim, **settings)
        found = restore_measurement(deblur, image, mask)
        return found if full_output else found[0]
    array = _samples(image, "a NumPy array or a PIL image (for tensors, use Deblur)")
    colour, alpha = _channels_last(array, ndim, channel_axis)
    if channel_axis is not None and mask is not None and np.ndim(mask) == array.ndim:
        mask = np.moveaxis(np.asarray(mask), channel_axis, -1)
    options: dict[str, Any] = {"model": network, "strength": strength, "linear_light": linear_light}
    options |= {"memory": memory, "ndim": ndim, "gain": gain, "offset": offset, "region": region}
    deblurs = [
        ArrayDeblur(x, noise, device, mask_clipped, full_output, read_noise=read_noise, **options)
        for x in _psfs(psf, colour, channel_axis)
    ]
    white, count = full_scale(array.dtype), colour.shape[-1]
    mask = visible_mask(None if mask is None else checked_mask(colour, mask), alpha)
    if len(deblurs) == 1 and channel_axis is None:
        restored, how = deblurs[0].restore(colour, white, mask, progress)
        estimates = how.estimates
    else:
        mask, results = None if mask is None else np.broadcast_to(mask, colour.shape), []
        for index, deblur in zip(range(count), cycle(deblurs)):
            part = np.s_[..., index : index + 1]
            within = progress_within(progress, index / count, (index + 1) / count)
            observed = None if mask is None else mask[part]
            results.append(deblur.restore(colour[part], white, observed, within))
        restored = np.concatenate([samples for samples, _ in results], axis=-1)
        estimates = joined([how.estimates for _, how in results])
    restored = join_alpha(*with_alpha(restored, colour, alpha))
    if channel_axis is not None:
        restored = np.moveaxis(restored, -1, channel_axis)
    elif array.ndim == ndim and restored.shape[-1] == 1:
        restored = restored[..., 0]
    result: Any = np.ascontiguousarray(restored, array.dtype)
    if hasattr(image, "unit"):  # It is a Quantity of Astropy.
        result = cast(Any, type(image))(result, image.unit, dtype=result.dtype)
    if not isinstance(image, np.ndarray):
        from PIL import Image

        from torchcsc.files.pillow import plain

        result = Image.fromarray(result)
        result.info.update(plain(image).info)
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
        planes = image if image.is_floating_point() else image.float()
        planes = checks.batched("image", planes[None] if planes.ndim == 2 else planes, 2)
        if len(planes) != 1:
            raise ValueError(f"image must be one image, got a batch of {len(planes)}")
    else:
        array = _samples(image, "a tensor, a NumPy array or a PIL image")
        colour = _channels_last(array, 2, None)[0]
        planes = as_planes(colour, torch.float32 if colour.dtype.itemsize <= 2 else torch.float64)
    if planes.isinf().any():
        raise ValueError("image has infinite values; mark missing pixels with NaN")
    planes, mask = checks.observed("image", planes, ~planes.isnan())
    found = find_blur(planes, mask, Search(size=size, uniform=True))
    if found.advice is not None:
        warnings.warn(found.advice, stacklevel=2)
    return found.psf


def _samples(image: Any, expected: str) -> np.ndarray:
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
    if image.dtype.kind not in "biuf":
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
