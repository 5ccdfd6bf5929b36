"""FITS files, through Astropy. Their first row is the lowest, unless ROWORDER says TOP-DOWN."""

import gzip
import io
import math
import re
import warnings
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import torch
from astropy.io import fits

from torchcsc.files.picture import UNKNOWN, Picture
from torchcsc.files.source import ContentError, SizeCheck
from torchcsc.memory import require_memory

_OUTDATED = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
_MOSAIC = ("BAYERPAT", "XBAYROFF", "YBAYROFF", "COLORTYP")
_AXIS_KEYS = re.compile(r"(?:CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CNAME|CD|PC)\d+(?:_\d+)?[A-Z]?")
_AXIS_TYPES = {"S": "RGB", "C": "CHANNEL", "T": "TIME", "R": "POSITION", UNKNOWN: "PAGE"}  # CTYPEn
_LETTERS = {name: letter for letter, name in _AXIS_TYPES.items()} | {"STOKES": "C", "UTC": "T"}
_CREATOR = "torchcsc"
_CARD, _MOST_AXES = 80, 999


def read(file: BinaryIO, format: str, check_size: SizeCheck) -> Picture:
    """Read the first image. The file's other HDUs are kept for the output."""
    with warnings.catch_warnings(action="ignore"):  # Astropy remarks on headers that it can read.
        zipped = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        content = _unzipped(file, check_size) if zipped else file.read()
        _check_counts(content)
        stored_headers = _stored_headers(content)
        parts = fits.open(io.BytesIO(content), do_not_scale_image_data=True)
        images = [index for index, part in enumerate(parts) if _is_image(part)]
        if not images:
            raise ContentError("it holds tables or headers, but no image")
        part = parts[index := images[0]]
        if len(part.shape) < 2:
            raise ContentError(f"its data have shape {part.shape}; expected an image or a cube")
        header, (*stack, height, width) = part.header, part.shape
        types = [_word(header, f"CTYPE{axis}") for axis in range(len(part.shape), 2, -1)]
        axes = [(_LETTERS.get(name, "Q"), n) for name, n in zip(types, stack, strict=True)]
        channels = axes.pop()[1] if axes[-1:] == [("S", 3)] else 1
        check_size(math.prod(stack) // channels, height, width)
        samples, no_data = _physical(part.data, header)
        # A colour image often keeps the BAYERPAT of the mosaic that it was made from.
        bayer = None if stack == [3] else _bayer_pattern(header, height)
        step = _row_step(header)
        # The files that are made here keep a PSF's origin where it is displayed.
        bottom_up = step < 0 and _word(header, "CREATOR") != _CREATOR.upper()
    if len(images) > 1:
        warnings.warn(f"only the first of its {len(images)} images is read", stacklevel=2)
    lost = ["the tile compression"] * isinstance(part, fits.CompImageHDU)
    if not stored_headers[index].isascii():
        lost.append("the header's non-ASCII text")
    own = ["the FITS header", *["each FITS extension"] * (len(parts) > 1)]
    return Picture(
        np.moveaxis(samples.reshape(-1, channels, height, width), 1, -1)[:, ::step],
        format=format,
        axes=tuple(axes),
        no_data=no_data,
        bayer=bayer,
        bottom_up=bottom_up,
        extras={"original": content, "index": index},
        own=(*own, *[f"the colour pattern {bayer}"] * bool(bayer)),
        lost=tuple(lost),
    )


def write(
    file: BinaryIO,
    format: str,
    picture: Picture,
    original: bytes = b"",
    index: int = 0,
    zipped: bool = False,
    was_mosaic: bool = False,
) -> None:
    with warnings.catch_warnings(action="ignore"):
        parts = fits.HDUList([fits.PrimaryHDU(header=_new_header(picture))])
        if original:
            parts = fits.open(io.BytesIO(original), do_not_scale_image_data=True)
        header = parts[index].header.copy()
        if was_mosaic:
            _add_colour_axis(header)
        planes = np.moveaxis(picture.colour[:, :: _row_step(header)], -1, 1)
        channels = [planes.shape[1]] * (planes.shape[1] > 1)
        samples = planes.reshape(*picture.stack, *channels, *planes.shape[2:])
        samples = samples.astype(np.float32 if samples.dtype == np.float16 else samples.dtype, "C")
        no_data = picture.no_data
        if no_data is not None and samples.dtype.kind == "f":
            samples[samples == no_data] = np.nan
        checksum = "CHECKSUM" in header
        for key in _OUTDATED:
            header.remove(key, ignore_missing=True, remove_all=True)
        for entry in picture.history:
            header.add_history(entry.encode("unicode_escape").decode())
        parts[index] = part = (fits.ImageHDU if index else fits.PrimaryHDU)(samples, header)
        if no_data is not None and samples.dtype.kind != "f":
            part.header["BLANK"] = int(no_data) - int(part.header.get("BZERO", 0))
        unzipped = io.BytesIO()
        parts.writeto(unzipped if zipped else file, "silentfix+ignore", checksum=checksum)
    if zipped:
        file.write(gzip.compress(unzipped.getbuffer(), 6, mtime=0))


def enlarged(picture: Picture, factor: int) -> Picture:
    """The header's coordinates and sections, and the extensions, describe the old pixels."""
    return replace(picture, extras={}).without(*picture.own)


def demosaiced(picture: Picture) -> Picture:
    own = tuple(name for name in picture.own if not name.startswith("the colour pattern"))
    return replace(picture, extras=picture.extras | {"was_mosaic": True}, own=own)


def _add_colour_axis(header: fits.Header) -> None:
    """Make RGB the third axis in place of the mosaic's pattern, and renumber the later axes."""
    for key in _MOSAIC:
        header.remove(key, ignore_missing=True, remove_all=True)
    for key in sorted(set(filter(_AXIS_KEYS.fullmatch, header)), reverse=True):
        moved = re.sub(r"\d+", lambda axis: str(int(axis[0]) + (int(axis[0]) > 2)), key)
        if moved != key:
            header.rename_keyword(key, moved)
    header["CTYPE3"] = _AXIS_TYPES["S"]
    if "WCSAXES" in header and header["WCSAXES"] > 2:
        header["WCSAXES"] += 1


def _new_header(picture: Picture) -> fits.Header:
    """Return the header for a picture from another format, which says what its axes are."""
    letters = [letter for letter, _ in picture.axes]
    letters = letters or [UNKNOWN if picture.indices else "Q"] * len(picture.stack)
    if picture.colour.shape[-1] > 1:
        letters.append("C" if picture.independent else "S")
    header = fits.Header({"CREATOR": _CREATOR})
    for axis, letter in enumerate(reversed(letters), start=3):
        if letter in _AXIS_TYPES:
            header[f"CTYPE{axis}"] = _AXIS_TYPES[letter]
    return header


def _word(header: fits.Header, key: str) -> str:
    """Return a keyword's value in capitals, or nothing if it is absent or malformed."""
    try:
        return str(header.get(key, "")).strip().upper()
    except fits.VerifyError:
        return ""


def _row_step(header: fits.Header) -> int:
    return 1 if _word(header, "ROWORDER") == "TOP-DOWN" else -1


def _bayer_pattern(header: fits.Header, height: int) -> str | None:
    """Return the mosaic's square of colours, row by row from the top left as it is displayed.

    As in Siril, BAYERPAT starts at the top row, and the offsets shift it. Without ROWORDER it
    starts at the first stored row, as cameras write it, which is displayed at the bottom.
    """
    name = _word(header, "BAYERPAT")
    if name in ("TRUE", "VALID"):
        name = "????"
    if not re.fullmatch("[RGBCMY?]{4}|[RGB]{36}", name):
        return None
    square = np.array(list(name)).reshape(math.isqrt(len(name)), -1)
    offsets = [round(float(_word(header, key) or 0)) for key in ("YBAYROFF", "XBAYROFF")]
    square = np.roll(square, offsets, (0, 1))
    if _word(header, "ROWORDER") not in ("TOP-DOWN", "BOTTOM-UP"):
        square = square[(height - 1 - np.arange(len(square))) % len(square)]
    return "".join(square.flat)


def _unzipped(file: BinaryIO, check_size: SizeCheck) -> bytes:
    """Unpack a gzip file, unless its primary header declares too much or memory would run out."""
    with gzip.GzipFile(fileobj=file) as stream:
        pieces = [stream.read(2880)]
        _check_counts(pieces[0])
        header = fits.Header.fromstring(pieces[0])
        if header.get("NAXIS", 0) >= 2:
            check_size(1, header["NAXIS2"], header["NAXIS1"])
        while piece := stream.read(2**26):
            pieces.append(piece)
            needed = 2 * sum(map(len, pieces))
            require_memory(needed, torch.device("cpu"), "unpacking it", "crop it")
    return b"".join(pieces)


def _check_counts(content: bytes) -> None:
    """Refuse more axes or columns than FITS allows, since Astropy would loop over them all."""
    starts = np.ndarray(len(content) // _CARD, "S1", content, strides=_CARD)
    for card in np.flatnonzero(np.isin(starts, list(np.frombuffer(b"NZTnzt ", "S1")))) * _CARD:
        found = re.match(rb"(?i) *(Z?NAXIS|TFIELDS) *= *\+? *(\d+)", content[card : card + _CARD])
        if found and int(found[2]) > _MOST_AXES:
            raise ContentError(
                f"this FITS file is damaged: {found[1].decode()} is {int(found[2])}, "
                f"and at most {_MOST_AXES} is allowed"
            )


def _is_image(part: Any) -> bool:
    return part.is_image and bool(getattr(part, "shape", ())) and 0 not in part.shape


def _stored_headers(content: bytes) -> list[bytes]:
    """Return the bytes of each HDU's header, after checking that its data lie within the file."""
    headers = []
    for part in fits.open(io.BytesIO(content), disable_image_compression=True):
        place = part.fileinfo()
        # A negative size would send the search for the next part backwards, for ever.
        negative = part.size < 0 or place["datSpan"] < 0
        if negative or place["datLoc"] + place["datSpan"] > len(content) + 2879:
            raise ContentError("this FITS file is truncated or damaged")
        headers.append(content[place["hdrLoc"] : place["datLoc"]])
    return headers


def _physical(stored: np.ndarray, header: fits.Header) -> tuple[np.ndarray, float | None]:
    """Apply BSCALE and BZERO; return the values and the one that marks a missing sample."""
    stored = stored.astype(stored.dtype.newbyteorder("="))
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    blank = None if stored.dtype.kind == "f" else header.get("BLANK")
    if stored.dtype.kind != "f" and scale == 1:
        if zero == 0:
            return stored, blank
        if stored.dtype.kind == "i" and zero == -int(np.iinfo(stored.dtype).min):
            unsigned = stored.view(f"u{stored.itemsize}")
            return unsigned ^ unsigned.dtype.type(zero), None if blank is None else blank + zero
        if stored.dtype == np.uint8 and zero == -128:
            return (stored ^ 128).view(np.int8), None if blank is None else blank + zero
    values = stored.astype(np.promote_types(stored.dtype, np.float32)) * scale + zero
    if blank is not None:
        values[stored == blank] = np.nan
    return values, math.nan if np.isnan(values).any() else None
