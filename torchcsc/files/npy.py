"""NumPy's files, never unpickled."""

import math
import zipfile
from dataclasses import replace
from typing import IO, BinaryIO

import numpy as np

from torchcsc.files.picture import Picture
from torchcsc.files.source import ContentError, SizeCheck

_LONGEST_HEADER = 2**16  # NumPy's own limit calls some valid, padded headers unsafe.


def read(file: IO[bytes], format: str, check_size: SizeCheck) -> Picture:
    """Read an array as an image, or as a stack of pages if no axis can be the channels."""
    version = np.lib.format.read_magic(file)
    read_header = getattr(np.lib.format, f"read_array_header_{min(version[0], 2)}_0")
    shape, _, dtype = read_header(file, max_header_size=_LONGEST_HEADER)
    if dtype.hasobject:
        raise ContentError("it holds pickled Python objects, which are never loaded")
    if dtype.kind not in "biuf":
        raise ContentError(f"it holds {dtype} values; expected real numbers")
    batch_axes = max(len(shape) - 3, 0)
    axes = shape[batch_axes:]
    if math.prod(shape[:batch_axes]) > 1 or len(axes) < 2:
        several = "; save several arrays as separate files" if len(shape) > 2 else ""
        raise ContentError(
            f"its shape is {shape}; expected (H, W), (H, W, 1 to 4) or (planes, H, W){several}"
        )
    if min(shape) < 1:
        raise ContentError(f"it holds an empty array of shape {shape}")
    channels_last = len(axes) == 3 and axes[2] <= 4 and (axes[0] != 1 or axes[2] == 1)
    channels_first = len(axes) == 3 and axes[0] in (1, 3) and not channels_last
    stack = len(axes) == 3 and not (channels_first or channels_last)
    check_size(axes[0] if stack else 1, *(axes[:2] if channels_last else axes[-2:]))
    file.seek(0)
    pixels = np.lib.format.read_array(file, False, max_header_size=_LONGEST_HEADER).reshape(axes)
    channel_axis = 0 if channels_first else -1 if channels_last else None
    extras = {"batch_axes": batch_axes, "channel_axis": channel_axis}
    if stack:
        page = Picture.of(pixels.reshape(-1, axes[2]), format=format, extras=extras)
        return replace(page, colour=page.colour.reshape(*axes, 1))
    pixels = np.moveaxis(pixels, 0, -1) if channels_first else pixels
    return Picture.of(pixels, format=format, extras=extras)


def read_archive(file: BinaryIO, check_size: SizeCheck) -> Picture:
    """Read the only array of an ``.npz`` file."""
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        if not all(name.endswith(".npy") for name in names):
            raise ContentError(
                "it is a workbook, a PyTorch file or another ZIP archive; save it as CSV or .npy"
            )
        if len(names) > 1:
            listed = ", ".join(name.removesuffix(".npy") for name in names)
            raise ContentError(f"it holds several arrays ({listed}); save the PSF by itself")
        with archive.open(names[0]) as member:
            return read(member, "NPY", check_size)


def write(
    file: BinaryIO,
    format: str,
    picture: Picture,
    batch_axes: int = 0,
    channel_axis: int | None = None,
) -> None:
    pages = np.moveaxis(picture.colour, -1, 1) if channel_axis == 0 else picture.pixels()
    pages = pages[..., None] if channel_axis == -1 and pages.ndim == 3 else pages
    shape = (*[1] * batch_axes, *picture.stack, *pages.shape[1:])
    np.save(file, pages.reshape(shape), allow_pickle=False)
