"""PNG files: samples through libpng, since Pillow has no 16-bit colour and refuses large notes."""

import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import imagecodecs
from PIL import PngImagePlugin

from torchcsc.files.formats import FORMATS
from torchcsc.files.picture import Picture, Resolution
from torchcsc.files.pillow import check_frames, with_metadata
from torchcsc.files.source import ContentError, SizeCheck, captured_log

_SAMPLES = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
_CARRIED = {
    "the gamma": (b"gAMA", b"cHRM", b"sRGB", b"cICP"),
    "the calibration": (b"pCAL", b"sCAL", b"oFFs"),
    "the text": _TEXT,
}
_XMP, _EXIF = b"XML:com.adobe.xmp", b"Raw profile type exif"
_SIGNATURE_END, _HEADER_END = 8, 33
_MOST_INFLATED = 2**26  # bytes of a profile or of XMP

Chunk = tuple[bytes, bytes]


def read(file: BinaryIO, format: str, check_size: SizeCheck) -> Picture:
    width, height = struct.unpack(">16xII", file.read(24))
    check_size(1, height, width)
    if max(width, height) > (most := FORMATS[format].max_side):
        raise ContentError(f"it is over {most:,} pixels a side, the decoder's limit; use TIFF")
    file.seek(0)
    content = memoryview(file.read())
    plain, others = [content[:_SIGNATURE_END]], []
    for name, whole in _chunks(content):
        if name in _SAMPLES:
            plain.append(whole)
        else:
            others.append((name, bytes(whole[8:-4])))
    named = dict(others)
    if b"acTL" in named:
        check_frames(int.from_bytes(named[b"acTL"][:4]))
    with captured_log("imagecodecs"):  # libpng remarks on valid files, such as interlaced ones
        pixels = imagecodecs.png_decode(b"".join(plain))
    notes = {x.partition(b"\0")[0]: (name, x) for name, x in others if name in _TEXT}
    known = [notes.get(key) for key in (_XMP, _EXIF)]
    kept = [x for x in others if x not in known and any(x[0] in k for k in _CARRIED.values())]
    srgb = b"sRGB" in named or (b"cICP" not in named and named.get(b"gAMA") == b"\0\0\xb1\x8f")
    own = [what for what, names in _CARRIED.items() if any(name in names for name, _ in kept)]
    own = [what for what in own if not (srgb and what == "the gamma")]
    info = _info(named, *known)
    return with_metadata(pixels, info, format=format, extras={"kept": kept}, own=tuple(own))


def write(file: BinaryIO, format: str, picture: Picture, kept: Sequence[Chunk] = ()) -> None:
    chunks = list(kept)
    if picture.profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.profile)))
    if picture.resolution:
        chunks += _resolution_chunks(picture.resolution)
    if picture.exif:
        chunks.append((b"eXIf", picture.exif.removeprefix(b"Exif\0\0")))
    if picture.xmp:
        chunks.append((b"iTXt", _XMP + bytes(5) + picture.xmp))
    encoded = memoryview(imagecodecs.png_encode(picture.pixels()[0]))
    file.write(encoded[:_HEADER_END])
    for name, content in chunks:
        PngImagePlugin.putchunk(file, name, content)
    file.write(encoded[_HEADER_END:])


def enlarged(picture: Picture, factor: int) -> Picture:
    kept = [x for x in picture.extras["kept"] if x[0] not in _CARRIED["the calibration"]]
    return replace(picture, extras={"kept": kept}).without("the calibration")


def _chunks(content: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """Yield each chunk's name and its bytes, length and checksum included."""
    start, name = _SIGNATURE_END, b""
    while name != b"IEND":
        if start == len(content):  # Some writers leave the end mark out.
            yield b"IEND", memoryview(b"\0\0\0\0IEND\xaeB`\x82")
            return
        length, name = struct.unpack_from(">I4s", content, start)
        if start + length + 12 > len(content):
            raise ContentError("this PNG file is truncated")
        yield name, content[start : (start := start + length + 12)]


def _info(named: dict[bytes, bytes], xmp: Chunk | None, exif: Chunk | None) -> dict[str, Any]:
    """Return the metadata under the names that Pillow's ``info`` has for it."""
    info: dict[str, Any] = {"xmp": xmp and _text(*xmp)}
    if b"eXIf" in named:
        info["exif"] = b"Exif\0\0" + named[b"eXIf"].removeprefix(b"Exif\0\0")
    elif exif:
        info[_EXIF.decode()] = _text(*exif).decode("latin-1")
    if b"iCCP" in named:
        info["icc_profile"] = _inflated(named[b"iCCP"].partition(b"\0")[2][1:])
    if len(named.get(b"pHYs", b"")) == 9:
        x, y, metres = struct.unpack(">IIB", named[b"pHYs"])
        info |= {"dpi": (x * 0.0254, y * 0.0254)} if metres else {"aspect": (x, y)}
    return info


def _text(name: bytes, content: bytes) -> bytes:
    text = content.partition(b"\0")[2]
    if name == b"iTXt":
        compressed, text = text[:1] == b"\1", text[2:].split(b"\0", 2)[-1]
        return _inflated(text) if compressed else text
    return _inflated(text[1:]) if name == b"zTXt" else text


def _inflated(packed: bytes) -> bytes:
    """Decompress metadata. Damaged data give no bytes, since the pixels do not depend on them."""
    try:
        content = zlib.decompressobj().decompress(packed, _MOST_INFLATED)
    except zlib.error:
        return b""
    if len(content) == _MOST_INFLATED:
        raise ContentError(f"its profile or notes unpack to over {_MOST_INFLATED >> 20} MiB")
    return content


def _resolution_chunks(resolution: Resolution) -> list[Chunk]:
    dpi = resolution.dpi()
    x, y = (round(dpi[0] / 0.0254), round(dpi[1] / 0.0254)) if dpi else resolution[:2]
    if not all(1 <= value < 2**32 and value % 1 == 0 for value in (x, y)):
        return []
    return [(b"pHYs", struct.pack(">IIB", int(x), int(y), dpi is not None))]
