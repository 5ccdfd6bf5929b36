"""PNG files: samples through libpng, since Pillow has no 16-bit colour; the rest through Pillow."""

import struct
import zlib
from collections.abc import Sequence
from typing import BinaryIO

import imagecodecs
from PIL import PngImagePlugin

from torchcsc.files.picture import Picture, Resolution
from torchcsc.files.pillow import check_header, with_metadata
from torchcsc.files.source import SizeCheck, captured_log

_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_SIGNATURE_END, _HEADER_END = 8, 33

Chunk = tuple[bytes, bytes]


def read(file: BinaryIO, format: str, check_size: SizeCheck) -> Picture:
    image = PngImagePlugin.PngImageFile(file)
    check_header(image, check_size)
    image.load()  # reaches the metadata that follows the samples, and finds a truncated file
    extras = {"colour_chunks": _colour_chunks(file)}
    file.seek(0)
    with captured_log("imagecodecs"):  # libpng remarks on valid files, such as interlaced ones
        pixels = imagecodecs.png_decode(file.read())
    return with_metadata(pixels, image, format=format, extras=extras)


def write(
    file: BinaryIO, format: str, picture: Picture, colour_chunks: Sequence[Chunk] = ()
) -> None:
    chunks = list(colour_chunks)
    if picture.profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.profile)))
    if picture.resolution:
        chunks += _resolution_chunks(picture.resolution)
    if picture.exif:
        chunks.append((b"eXIf", picture.exif.removeprefix(b"Exif\0\0")))
    encoded = memoryview(imagecodecs.png_encode(picture.pixels()[0]))
    file.write(encoded[:_HEADER_END])
    for name, content in chunks:
        PngImagePlugin.putchunk(file, name, content)
    file.write(encoded[_HEADER_END:])


def _colour_chunks(file: BinaryIO) -> list[Chunk]:
    file.seek(_SIGNATURE_END)
    stream = PngImagePlugin.ChunkStream(file)
    chunks: list[Chunk] = []
    while True:
        name, start, length = stream.read()
        if name == b"IDAT":
            return chunks
        if name in _COLOUR_CHUNKS:
            chunks.append((name, file.read(length)))
        file.seek(start + length + 4)


def _resolution_chunks(resolution: Resolution) -> list[Chunk]:
    dpi = resolution.dpi()
    x, y = (round(dpi[0] / 0.0254), round(dpi[1] / 0.0254)) if dpi else resolution[:2]
    if not all(1 <= value < 2**32 and value % 1 == 0 for value in (x, y)):
        return []
    return [(b"pHYs", struct.pack(">IIB", int(x), int(y), dpi is not None))]
