"""Read a point spread function (PSF), and check that it is one."""

import math
import os
import warnings
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.files.formats import FORMATS, MAX_PIXELS, MAX_PSF_SIDE, MAX_TEXT_BYTES
from torchcsc.files.npy import read_archive
from torchcsc.files.picture import Picture
from torchcsc.files.source import ContentError, SizeCheck, open_source
from torchcsc.files.text import parse_matrix


def read_psf(
    path: str | os.PathLike[str],
    *,
    max_side: int = MAX_PSF_SIDE,
    max_text_bytes: int = MAX_TEXT_BYTES,
    ndim: int | None = 2,
) -> Tensor:
    """Read a PSF from an image, a ``.npy``, ``.npz`` or ``.mat`` file, or text.

    The PSF is the picture of a point of light, the same way up as the image is displayed, with its
    origin at ``(h // 2, w // 2)``. A large black canvas is trimmed evenly about that origin. A raw
    crop around a star or a bead is freed of its background and hot pixels, and centred. Any other
    PSF that is far off centre, or is dark on white, gets a ``UserWarning``.

    Args:
        path: The file. Its content decides the format.
        max_side: Refuse a higher or wider array, canvas included.
        max_text_bytes: Refuse a larger text file.
        ndim: 3 for a stack, such as that of a bead. None takes whichever the file holds.

    Returns:
        A float32 tensor of shape ``(h, w)`` or ``(d, h, w)`` that sums to 1.

    Raises:
        OSError: The file cannot be opened.
        ValueError: It is damaged, too large or ambiguous, or what it holds is not one PSF.
    """
    from torchcsc.psf.points import cleaned_psf  # It loads SciPy.

    if ndim is not None:
        checks.dimensions(ndim)

    def check_size(pages: int, height: int, width: int) -> None:
        if pages > 1 and ndim == 2:
            raise ContentError(
                f"it holds several arrays ({pages} pages); save the PSF by itself, or give ndim=3"
            )
        if pages > 1 and pages * height * width > MAX_PIXELS:
            raise ContentError(f"the PSF has over {MAX_PIXELS:,} voxels; crop it")
        if max(height, width) > max_side:
            raise ContentError(
                f"the PSF is {width}×{height}, over the limit of {max_side} a side; "
                "crop it, or raise the limit with max_side or --max-psf-side"
            )

    with open_source(path) as (file, kind):
        weights = _read_weights(file, kind, check_size, max_text_bytes, ndim)
        weights = weights[None] if weights.ndim < (ndim or 2) else weights
        psf = _normalised(cleaned_psf(_scaled(weights)))
    for message in _warnings(psf) if psf.ndim == 2 else ():
        warnings.warn(f"{path}: {message}", stacklevel=2)
    psf = _trimmed(psf)
    return torch.from_numpy(np.ascontiguousarray(psf / psf.sum(), dtype=np.float32))


def read_psf_grid(path: str | os.PathLike[str], *, max_side: int = MAX_PSF_SIDE) -> Tensor:
    """Read PSFs ``(rows, columns, h, w)`` from a ``.npy`` file, and scale each to sum to 1."""
    with open_source(path) as (_, kind):
        psfs = np.load(path, mmap_mode="r") if kind == "NPY" else None
        if psfs is None or psfs.ndim != 4 or not psfs.size or psfs.dtype.kind not in "biuf":
            raise ContentError("expected a .npy file of numbers, of shape (rows, columns, h, w)")
        if max(psfs.shape[2:]) > max_side or psfs.size > MAX_PIXELS:
            raise ContentError(f"its shape {psfs.shape} is over the limits; crop the PSFs")
        rows = [[_normalised(psf.astype(np.float64)) for psf in row] for row in psfs]
    return torch.from_numpy(np.array(rows, dtype=np.float32))


def _read_weights(
    file: BinaryIO, kind: str | None, check_size: SizeCheck, max_text_bytes: int, ndim: int | None
) -> np.ndarray:
    if kind in FORMATS:
        return _grey(FORMATS[kind].codec().read(file, kind, check_size), ndim)
    if kind == "ZIP":
        return _grey(read_archive(file, check_size), ndim)
    if kind == "MAT":
        from torchcsc.files.matlab import read_matrix

        return read_matrix(file, check_size).astype(np.float64)
    size = os.fstat(file.fileno()).st_size
    if size > max_text_bytes:
        raise ContentError(
            f"its {size:,} bytes exceed the limit of {max_text_bytes:,} for text; "
            "raise it with max_text_bytes or --max-text-bytes"
        )
    matrix = parse_matrix(file.read())
    check_size(1, *matrix.shape)
    return matrix


def _grey(picture: Picture, ndim: int | None) -> np.ndarray:
    """Return the plane or volume of weights that a picture shows against black."""
    if picture.format == "NPY" and ndim == 3 and len(picture.colour) == 1:  # a stack read as RGB
        pixels = np.atleast_3d(picture.pixels()[0]).astype(np.float64)
        return pixels if picture.extras["channel_axis"] == -1 else np.moveaxis(pixels, -1, 0)
    lengths = {letter: n for letter, n in picture.axes if n > 1}
    if len(lengths) > 1 or 1 < lengths.get("C", 0) <= 4:
        raise ContentError("it holds several PSFs, of channels or times; save each by itself")
    if picture.indices is not None:
        raise ContentError("it holds several PSFs, of positions or times; save each by itself")
    if lengths.keys() - set("ZIQ"):
        warnings.warn("the PSF's pages are not marked as slices, but taken for them", stacklevel=4)
    if picture.bayer:
        warnings.warn("the PSF is a colour mosaic; demosaic it, and save it as grey", stacklevel=4)
    planes = picture.colour.astype(np.float64)
    if picture.bottom_up and planes.shape[1] % 2 == 0:  # Reversed rows move the origin.
        planes = np.pad(planes, [(0, 0), (1, 0), (0, 0), (0, 0)])
    if picture.alpha is not None:
        if picture.format == "NPY":
            raise ContentError("it holds several arrays along its last axis; expected one PSF")
        planes *= picture.alpha
    grey = planes.mean(axis=-1)
    if planes.shape[-1] > 1 and np.isfinite(grey).all() and grey.sum() > 0:
        # A tinted spot is one PSF; false colour, or a PSF for each channel, is not.
        tint = planes.sum(axis=(0, 1, 2)) / grey.sum()
        if np.abs(planes - grey[..., None] * tint).sum() > 0.1 * np.abs(planes).sum():
            raise ContentError("its colour channels hold several different PSFs; save one as grey")
    return grey if len(grey) > 1 else grey[0]


def _scaled(weights: np.ndarray) -> np.ndarray:
    """Return finite weights of at most 1, whose sum cannot overflow."""
    if not np.isfinite(weights).all():
        *_, row, column = place = tuple(np.argwhere(~np.isfinite(weights))[0])
        raise ContentError(
            f"the PSF has {weights[place]} in row {row + 1}, column {column + 1}; "
            "expected finite numbers"
        )
    return weights / (np.abs(weights).max() or 1)


def _normalised(weights: np.ndarray) -> np.ndarray:
    scaled = _scaled(weights)
    if scaled.sum() <= 1e-6 * np.abs(scaled).sum():
        raise ContentError("the PSF sums to zero or less; expected a bright spot on black")
    if scaled.min() < -0.5 * scaled.max():
        raise ContentError(
            f"the PSF has large negative values ({scaled.min() / scaled.max():.2g} times its "
            "peak); expected a blur"
        )
    return scaled / scaled.sum()


def _offsets(psf: np.ndarray, floor: float) -> list[np.ndarray]:
    """Return, for each axis, the offsets from the origin of samples above ``floor`` × the peak."""
    places = np.nonzero(np.abs(psf) > floor * psf.max())
    return [place - size // 2 for place, size in zip(places, psf.shape, strict=True)]


def _trimmed(psf: np.ndarray) -> np.ndarray:
    """Cut a black canvas away; a PSF with only a thin black margin keeps its shape."""
    reaches = [np.abs(offsets).max() for offsets in _offsets(psf, floor=1e-8)]
    window = tuple(
        slice(size // 2 - reach, size // 2 + reach + 1)
        for size, reach in zip(psf.shape, reaches, strict=True)
    )
    trimmed = psf[window]
    return trimmed if psf.size - trimmed.size >= max(256, trimmed.size) else psf


def _warnings(psf: np.ndarray) -> Iterator[str]:
    """Yield a warning for each sign that the PSF is not centred or not on black."""
    height, width = psf.shape
    down = psf.sum(axis=1) @ (np.arange(height) - height // 2)
    right = psf.sum(axis=0) @ (np.arange(width) - width // 2)
    extent = max(np.ptp(offsets) + 1 for offsets in _offsets(psf, floor=0.05))
    peak, median = psf.max(), np.median(psf)
    if psf[0, 0] == peak and max(psf[height // 2, width // 2], median) < 0.1 * peak < psf[-1, -1]:
        yield "the PSF is split over the corners, so the result will shift; apply fftshift to it"
    elif math.hypot(down, right) > max(2.5, extent / 3):
        yield (
            f"the PSF is off centre by {right:+.1f} pixels across and {down:+.1f} down, "
            "so the result will shift the other way"
        )
    if min(height, width) >= 9 and median - psf.min() > max(4 * (peak - median), 0.5 * median):
        rim = np.concatenate([psf[0], psf[-1], psf[:, 0], psf[:, -1]])
        if np.median(rim) > 0.9 * median:
            yield "the PSF is dark on white, and its background counts as blur; invert it"
