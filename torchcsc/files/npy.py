"""NumPy's files, never unpickled."""

import math
import zipfile
from typing import IO, BinaryIO

import numpy as np

from torchcsc.files.picture import Picture
from torchcsc.files.source import ContentError, SizeCheck


def read(file: IO[bytes], format: str, check_size: SizeCheck) -> Picture:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        raise ContentError("it holds pickled Python objects, which are never loaded")
    if dtype.kind not in "biuf":
        raise ContentError(f"it holds {dtype} values; expected real numbers")
    batch_axes = max(len(shape) - 3, 0)
    axes = shape[batch_axes:]
    channels_last = len(axes) == 3 and axes[2] <= 4 and (axes[0] != 1 or axes[2] == 1)
    channels_first = len(axes) == 3 and axes[0] in (1, 3) and not channels_last
    if math.prod(shape[:batch_axes]) > 1 or not (len(axes) == 2 or channels_first or channels_last):
        several = "; save several arrays as separate files" if len(shape) > 2 else ""
        raise ContentError(
            f"its shape is {shape}; expected (H, W), (H, W, 1 to 4) or (1 or 3, H, W){several}"
        )
    if 0 in shape:
        raise ContentError(f"it holds an empty array of shape {shape}")
    check_size(1, *(axes[1:] if channels_first else axes[:2]))
    file.seek(0)
    pixels = np.lib.format.read_array(file, allow_pickle=False).reshape(axes)
    return Picture.of(
        np.moveaxis(pixels, 0, -1) if channels_first else pixels,
        format=format,
        extras={"shape": shape, "channels_first": channels_first},
    )


def read_archive(file: BinaryIO, check_size: SizeCheck) -> Picture:
    """The only array of an ``.npz`` file."""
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
    shape: tuple[int, ...] | None = None,
    channels_first: bool = False,
) -> None:
    pages = np.moveaxis(picture.colour, -1, 1) if channels_first else picture.pixels()
    array = pages[0] if len(pages) == 1 else pages
    np.save(file, array.reshape(shape or array.shape), allow_pickle=False)
