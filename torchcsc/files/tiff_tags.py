"""The tags of a TIFF file that say what its pixels mean: camera data, map position, no-data."""

import struct
import warnings
from typing import Any, BinaryIO

import tifffile
from PIL import Image, TiffImagePlugin

from torchcsc.files.exif import has_fixed_maker_note, read_exif
from torchcsc.files.picture import Picture
from torchcsc.files.xmp import cleaned

Tag = tuple[int, Any, int, Any, bool]  # as tifffile's extratags: code, type, count, value, once

_GEO = (33550, 33920, 33922, 34264, 34735, 34736, 34737, 42112, 50844)
_DESCRIPTIVE = (269, 270, 271, 272, 285, 306, 315, 316, 33432)  # in EXIF as in TIFF
_DIRECTORIES = (34665, 34853)  # EXIF and GPS
_CAPTION, _ORIENTATION, _XMP, _NO_DATA = 270, 274, 700, 42113
_MAKER_NOTE, _INTEROPERABILITY = 37500, 40965
_COLOUR = (301, 318, 319)  # transfer function, white point, primaries
_KNOWN = {*range(254, 701), *_GEO, *_DESCRIPTIVE, *_DIRECTORIES, _NO_DATA, 34675, 50838, 50839}


def read_tags(file: BinaryIO, page: Any, described: bool) -> dict[str, Any]:
    """Return the tags as fields of a Picture. If ``described``, the description is no caption."""
    tags = page.tags
    geo = [_copied(file, tag) for tag in tags if tag.code in _GEO]
    colour = [_copied(file, tag) for tag in tags if tag.code in _COLOUR]
    unknown = sorted({tag.name for tag in tags if tag.code not in _KNOWN})
    xmp, no_data = tags.valueof(_XMP), tags.valueof(_NO_DATA)
    if geo and _ORIENTATION in tags:  # The position is that of the rows as they are stored.
        geo.append(_copied(file, tags[_ORIENTATION]))
    xmp, lost = cleaned(xmp.encode() if isinstance(xmp, str) else xmp)
    exif, lost_note = _exif(file, page, described)
    return {
        "exif": exif,
        "xmp": xmp,
        "no_data": None if no_data is None else float(str(no_data).replace(",", ".")),
        "extras": {"tags": geo + colour},
        "own": ("the map position",) * bool(geo) + ("the colour primaries",) * bool(colour),
        "lost": (*lost, *lost_note, *(f"the tag {name}" for name in unknown[:5])),
    }


def without_map_position(tags: list[Tag]) -> list[Tag]:
    return [tag for tag in tags if tag[0] not in _GEO]


def orientation_of(page: Any) -> object:
    return None if any(code in page.tags for code in _GEO) else page.tags.valueof(_ORIENTATION)


def caption_of(picture: Picture) -> bytes | None:
    text = _loaded(picture.exif).get(_CAPTION)
    return text.encode("latin-1", "replace") if isinstance(text, str) and text.strip() else None


def tags_to_write(picture: Picture) -> list[Tag]:
    tags: list[Tag] = []
    if picture.xmp:
        tags.append((_XMP, "B", len(picture.xmp), picture.xmp, True))
    if picture.no_data is not None:
        tags.append((_NO_DATA, "s", 0, f"{picture.no_data:.17g}", False))
    exif = _loaded(picture.exif)
    for code in _DESCRIPTIVE:
        if isinstance(text := exif.get(code), str) and code != _CAPTION:
            tags.append((code, "s", 0, text.encode("latin-1", "replace"), True))
    # tifffile writes no pointers to directories, so the code before each holds its place.
    return tags + [(code - 1, "I", 1, 0, True) for code in _DIRECTORIES if exif.get_ifd(code)]


def append_exif(file: BinaryIO, picture: Picture) -> None:
    """Add the directories whose places ``tags_to_write`` held, to a little-endian file."""
    exif = _loaded(picture.exif)
    for code in filter(exif.get_ifd, _DIRECTORIES):
        file.seek(0)
        with tifffile.TiffFile(file) as tiff:
            place, big = tiff.pages.first.tags[code - 1].offset, tiff.is_bigtiff
        header = b"II+\0\x08\0\0\0" + bytes(8) if big else b"II*\0" + bytes(4)
        directory = TiffImagePlugin.ImageFileDirectory_v2(header, group=code)
        entries = exif.get_ifd(code)
        entries.pop(_INTEROPERABILITY, None)  # a directory that says only that the file follows DCF
        if has_fixed_maker_note(entries):
            del entries[_MAKER_NOTE]
            warnings.warn("the maker note is dropped; .jpg and .png keep it", stacklevel=2)
        directory.update(entries)
        end = file.seek(0, 2)
        start = end + end % 2
        file.write(bytes(start - end) + directory.tobytes(start))
        file.seek(place)
        file.write(struct.pack("<HHQQ" if big else "<HHII", code, 16 if big else 4, 1, start))


def _copied(file: BinaryIO, tag: Any) -> Tag:
    if tag.dtype != tifffile.DATATYPE.ASCII:
        return tag.code, tag.dtype, tag.count, tag.value, False
    file.seek(tag.valueoffset)  # Other tags point into this text, so it must not be stripped.
    return tag.code, "s", 0, file.read(tag.count), False


def _exif(file: BinaryIO, page: Any, described: bool) -> tuple[bytes | None, list[str]]:
    """Return the page's EXIF tags as a block of their own, and what that cannot hold."""
    lost: list[str] = []
    wanted = [code for code in _DESCRIPTIVE + _DIRECTORIES if code in page.tags]
    wanted = [code for code in wanted if not (described and code == _CAPTION)]

    def load() -> Image.Exif:
        stored, kept = Image.Exif(), Image.Exif()
        stored.bigtiff, stored.endian = page.parent.is_bigtiff, page.parent.byteorder
        stored.load_from_fp(file, page.offset)
        for code in wanted:
            value = stored.get_ifd(code) if code in _DIRECTORIES else stored.get(code)
            if isinstance(value, dict) and has_fixed_maker_note(value):
                del value[_MAKER_NOTE]
                lost.append("the maker note")
            if value:
                kept[code] = value
        return kept

    return read_exif(load)[1] if wanted else None, lost


def _loaded(content: bytes | None) -> Image.Exif:
    exif = Image.Exif()
    exif.load(content or b"")
    return exif
