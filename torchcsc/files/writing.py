"""Write an image file, keeping all that its format can hold."""

import io
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsc.files.atomic import atomic_write
from torchcsc.files.formats import Format, format_to_write
from torchcsc.files.picture import Picture, Resolution
from torchcsc.files.samples import rescale

_UNSIGNED: dict[int, type[np.unsignedinteger]] = {8: np.uint8, 16: np.uint16}
_METADATA = {
    "alpha": "the alpha channel",
    "profile": "the colour profile",
    "resolution": "the pixel size",
    "exif": "the EXIF data",
    "xmp": "the XMP data",
    "no_data": "the no-data value",
    "valid": "the mask of missing pixels",
}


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
            TIFF, FITS and ``.npy`` files hold float32, and the others 8 bits.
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


def write_psf(path: Path, psf: Tensor, overwrite: bool) -> None:
    """Write a PSF ``(h, w)`` or ``(d, h, w)``. In a format of integers its peak is white."""
    format = format_to_write(path)
    if psf.ndim == 2:
        scaled = psf / psf.max() if format.bits else psf
        write_image(path, scaled, bit_depth=format.bits, overwrite=overwrite)
    else:
        picture = Picture(psf.cpu().numpy()[..., None], axes=(("Z", len(psf)),))
        check_fits(picture, format, path)
        write_picture(path, picture, format, overwrite=overwrite)


def check_fits(picture: Picture, format: Format, path: Path) -> None:
    """Raise if ``format`` cannot stand for the picture, and warn of what it would lose."""
    dtype = picture.colour.dtype
    format.codec()  # Its library may be missing.
    if format.bits is not None and (obstacle := _obstacle(picture, format)):
        raise ValueError(f"cannot write {path}: {format.name} cannot hold {obstacle}; use .tif")
    losses = []
    if format.bits and (dtype.kind == "f" or 8 * dtype.itemsize > format.bits):
        losses.append(f"{dtype} samples become {format.bits}-bit integers")
    dropped = [
        words
        for name, words in _METADATA.items()
        if name not in format.holds and _matters(getattr(picture, name))
    ]
    advice = "; .tif avoids that" if losses or dropped else ""
    if picture.own and picture.format != format.name:
        dropped += picture.own
        advice = f"; {picture.format} output keeps {', '.join(picture.own)}"
    losses += [f"{words} is dropped" for words in dict.fromkeys((*dropped, *picture.lost))]
    if losses:
        warnings.warn(f"in {path}, {' and '.join(losses)}{advice}", stacklevel=2)


def _obstacle(picture: Picture, format: Format) -> str | None:
    """Name what a format of unsigned integers cannot hold of the picture, if anything."""
    pages, height, width, channels = picture.colour.shape
    dtype = picture.colour.dtype
    if pages > 1:
        return f"{pages} pages"
    if channels not in (1, 3):
        return f"{channels} channels"
    if max(height, width) > format.max_side:
        return f"more than {format.max_side} pixels a side"
    if dtype.kind == "f":
        # Noise takes an image in [0, 1] a little outside it; other units are far outside.
        outside = (picture.colour < -1).any() or (picture.colour > 2).any()
        return "floats outside [0, 1]" if outside else None
    return None if dtype in _UNSIGNED.values() else f"{dtype} samples"


def _matters(value: object) -> bool:
    """Return whether metadata would be missed. A default screen resolution or NaN would not."""
    if isinstance(value, Resolution):
        return value.x != value.y or round(value.x) not in (1, 72, 96)
    return value is not None and not (isinstance(value, float) and np.isnan(value))


def write_picture(path: Path, picture: Picture, format: Format, *, overwrite: bool) -> None:
    """Write atomically a picture that has passed :func:`check_fits`."""
    if format.bits is not None:
        dtype = _UNSIGNED[min(8 * picture.colour.itemsize, format.bits)]
        alpha = picture.alpha if "alpha" in format.holds else None
        picture = replace(
            picture,
            colour=rescale(np.nan_to_num(picture.colour), picture.white, dtype),
            alpha=None if alpha is None else rescale(alpha, picture.white, dtype),
            bits=None,
        )
    extras = picture.extras if picture.format == format.name else {}
    if format.name == "FITS":
        extras = extras | {"zipped": path.suffix.lower() == ".gz"}
    with atomic_write(path, overwrite=overwrite) as temporary, temporary.open("w+b") as file:
        format.codec().write(_CheckedFile(file), format.name, picture, **extras)


class _CheckedFile(io.RawIOBase):
    """A file that hides its descriptor, so that every write goes through Python's checks.

    Given a descriptor, Pillow and NumPy write to it directly, and overlook a full disk.
    """

    def __init__(self, file: io.BufferedRandom) -> None:
        self._file, self.name = file, file.name

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(buffer)

    def write(self, data: Any) -> int:
        return self._file.write(data)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def writable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True
