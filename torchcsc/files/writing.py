"""Write an image file, keeping all that its format can hold."""

import os
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchcsc.files.atomic import atomic_write
from torchcsc.files.formats import Format, format_to_write
from torchcsc.files.picture import Picture
from torchcsc.files.samples import rescale

_UNSIGNED: dict[int, type[np.unsignedinteger]] = {8: np.uint8, 16: np.uint16}


def write_image(
    path: str | os.PathLike[str],
    image: Tensor,
    *,
    bit_depth: int | None = None,
    overwrite: bool = False,
) -> None:
    """Write an image atomically: the reverse of :func:`read_image`.

    Args:
        path: The file. Its suffix chooses the format.
        image: Floats of shape ``(1 or 3, H, W)`` or ``(H, W)``.
        bit_depth: 8 or 16, to round ``[0, 1]`` to integers and clip what lies outside. By default
            TIFF and ``.npy`` files hold float32, and the others 8 bits.
        overwrite: Whether an existing file may be replaced.
    """
    path = Path(path)
    format = format_to_write(path)
    if not isinstance(image, Tensor) or not image.is_floating_point():
        came = image.dtype if isinstance(image, Tensor) else type(image).__name__
        raise TypeError(f"image must be a floating-point tensor, got {came}")
    planes = image[None] if image.ndim == 2 else image
    if planes.ndim != 3 or len(planes) not in (1, 3) or planes.numel() == 0:
        raise ValueError(f"image must have shape (1 or 3, H, W), got {tuple(image.shape)}")
    depths = [bits for bits in _UNSIGNED if bits <= (format.bits or 16)]
    if bit_depth is not None and bit_depth not in depths:
        expected = " or ".join(map(str, depths))
        raise ValueError(f"bit_depth must be {expected} for {format.name}, got {bit_depth!r}")
    pixels = planes.detach().to("cpu", torch.float32).permute(1, 2, 0).numpy()
    if bit_depth or format.bits:
        if not np.isfinite(pixels).all():
            raise ValueError("image has NaN or infinite values, which integers cannot hold")
        pixels = rescale(pixels, 1, _UNSIGNED[bit_depth or 8])
    picture = Picture.of(pixels)
    check_fits(picture, format, path)
    write_picture(path, picture, format, overwrite=overwrite)


def check_fits(picture: Picture, format: Format, path: Path) -> None:
    """Raise if ``format`` cannot stand for the picture, and warn of what it would lose."""
    pages, height, width, channels = picture.colour.shape
    dtype = picture.colour.dtype
    if format.bits is None:
        return
    obstacle = None
    if pages > 1:
        obstacle = f"{pages} pages"
    elif channels not in (1, 3):
        obstacle = f"{channels} channels"
    elif max(height, width) > format.max_side:
        obstacle = f"more than {format.max_side} pixels a side"
    elif dtype.kind == "f":
        # Noise takes an image in [0, 1] a little outside it; other units are far outside.
        if (picture.colour < -1).any() or (picture.colour > 2).any():
            obstacle = "floats outside [0, 1]"
    elif dtype not in _UNSIGNED.values():
        obstacle = f"{dtype} samples"
    if obstacle:
        raise ValueError(f"cannot write {path}: {format.name} cannot hold {obstacle}; use .tif")

    losses = []
    if dtype.kind == "f" or 8 * dtype.itemsize > format.bits:
        losses.append(f"{dtype} samples become {format.bits}-bit integers")
    if picture.alpha is not None and not format.alpha:
        losses.append("the alpha channel is dropped")
    if picture.profile and not format.profile:
        losses.append("the colour profile is dropped")
    if losses:
        warnings.warn(f"in {path}, {' and '.join(losses)}; .tif keeps everything", stacklevel=2)


def write_picture(path: Path, picture: Picture, format: Format, *, overwrite: bool) -> None:
    """Write atomically a picture that has passed :func:`check_fits`."""
    if format.bits is not None:
        dtype = _UNSIGNED[min(8 * picture.colour.itemsize, format.bits)]
        alpha = picture.alpha if format.alpha else None
        picture = replace(
            picture,
            colour=rescale(picture.colour, picture.white, dtype),
            alpha=None if alpha is None else rescale(alpha, picture.white, dtype),
            bits=None,
        )
    extras = picture.extras if picture.format == format.name else {}
    with atomic_write(path, overwrite=overwrite) as temporary:
        try:
            with temporary.open("wb") as file:
                format.codec().write(file, format.name, picture, **extras)
        except OSError as error:
            raise OSError(f"cannot write {path}: {error.strerror or error}") from error
