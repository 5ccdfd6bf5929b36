"""TIFF files, through tifffile."""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from torchcsc.files.foreign import RAW
from torchcsc.files.picture import Picture, Resolution
from torchcsc.files.pillow import plain
from torchcsc.files.samples import full_scale, quantise, rescale
from torchcsc.files.source import ContentError, SizeCheck, captured_log
from torchcsc.files.tiff_layout import describing, layout_of, with_new_pixels
from torchcsc.files.tiff_tags import (
    Tag,
    append_exif,
    caption_of,
    orientation_of,
    read_tags,
    tags_to_write,
    without_map_position,
)

_COLOUR_CHANNELS = {
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.YCBCR: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_ZEISS_INFO = 34412
MOST_PAGES = 1_000_000
MOST_CLASSIC_BYTES = 2**32 - 2**25  # of samples, beyond which offsets need BigTIFF's 64 bits
_DNG_VERSION, _RAW_COLOURS = 50706, (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)


def read(file: BinaryIO, format: str, check_size: SizeCheck) -> Picture:
    # These flags make tifffile follow the chain of pages at once, or open other files.
    flags: Any = {"is_lsm": False, "is_ndpi": False, "is_scanimage": False, "_multifile": False}
    with captured_log("tifffile") as log, tifffile.TiffFile(file, **flags) as tiff:
        pages = _unreduced_pages(tiff)
        masks = [page for page in pages if page.is_mask]
        pages, preview = _without_preview([page for page in pages if not page.is_mask])
        _check_pages(pages, tiff.filehandle.size)
        first = pages[0]
        planar, depth, height, width, interleaved = first.shaped
        bands = math.ceil(first.samplesperpixel / 4)
        if first.is_tiled:  # Each tile is decoded whole, however small the image is.
            check_size(first.tiledepth * bands, first.tilelength // 16, first.tilewidth)
        # In a dataset of several files, ImageJ's description counts the planes of all.
        about = None if tiff.is_ome or tiff.is_micromanager else tiff.imagej_metadata
        promised = (about or {}).get("images", 1)
        check_size(max(promised, len(pages)) * bands, height, width)
        # The layout that the description gives may span more than the pages.
        layout = layout_of(tiff, pages, Path(file.name))
        count = max(sum(part.size for part in layout.parts) // first.size * depth, promised)
        check_size(count * bands, height, width)
        parts = [part.asarray(maxworkers=1).reshape(-1) for part in layout.parts]
        valid = None
        if count == 1 and [mask.shape for mask in masks] == [(height, width)]:
            valid = masks[0].asarray(maxworkers=1).reshape(1, height, width, 1) != 0
        stored = parts[0] if len(parts) == 1 else np.concatenate(parts)
        # tifffile only logs a broken chain of pages or a short strip, and goes on without them.
        errors = " ".join(record.getMessage() for record in log if record.levelno >= logging.ERROR)
        whole = stored.size == count * planar * height * width * interleaved
        if not whole or "offset" in errors or "truncated" in errors:
            raise ContentError("this TIFF file is truncated or damaged: samples are missing")
        samples = np.moveaxis(stored.reshape(-1, *first.shaped), 1, -1)
        samples = samples.reshape(-1, height, width, planar * interleaved)
        picture = _interpret(samples, first, "imagej" in layout.extras)
        tags = read_tags(file, first, tiff.is_imagej or tiff.is_shaped or tiff.is_ome)
        tags["extras"] |= picture.extras | layout.extras
        tags["own"] += layout.own
        tags["lost"] += layout.lost + ("the preview",) * preview
        tags["lost"] += ("each mask page",) * (bool(masks) and valid is None)
        picture = replace(picture, axes=layout.axes, indices=layout.indices, valid=valid, **tags)
        return picture.upright(orientation_of(first))


def write(
    file: BinaryIO,
    format: str,
    picture: Picture,
    *,
    tags: Sequence[Tag] = (),
    colormap: np.ndarray | None = None,
    inverted: bool = False,
    rgb: bool | None = None,
    planar: bool = False,
    compressed: bool = False,
    **layout: Any,
) -> None:
    pixels = picture.pixels()
    channels = picture.colour.shape[-1]
    rgb = channels == 3 and not picture.independent if rgb is None else rgb
    colormap = None if pixels.dtype.kind == "f" else colormap
    photometric = "rgb" if rgb else "minisblack" if colormap is None else "palette"
    if inverted:
        photometric = "miniswhite"
        pixels = pixels.copy()
        pixels.reshape(*picture.colour.shape[:3], -1)[..., :channels] = _invert(picture)
    extrasamples = ["unspecified"] * (channels - (3 if rgb else 1))
    extrasamples += ["unassalpha"] * (picture.alpha is not None)
    planarconfig = None if pixels.ndim == 3 else "separate" if planar else "contig"
    if planarconfig == "separate":
        pixels = np.moveaxis(pixels, -1, 1)
    compressed = compressed and picture.bits is None
    bigtiff = pixels.nbytes > MOST_CLASSIC_BYTES
    resolution, description = picture.resolution, describing(picture, bigtiff, compressed, **layout)
    caption = caption_of(picture)
    if not layout and (caption or picture.valid is not None):
        lines = filter(None, (caption, ", ".join(picture.history).encode("unicode_escape")))
        description |= {"description": b"\n".join(lines) or None, "metadata": None}
    if picture.valid is not None:  # tifffile's own description would have to cover the mask too.
        description["metadata"] = description["metadata"] or None
    tags = [*tags, *tags_to_write(picture), *description.pop("extratags", ())]
    tifffile.imwrite(
        file,
        pixels.reshape(*picture.stack, *pixels.shape[1:]),
        byteorder="<",
        photometric=photometric,
        planarconfig=planarconfig,
        extrasamples=extrasamples or None,
        bitspersample=picture.bits,
        colormap=colormap,
        compression="zlib" if compressed else None,
        iccprofile=picture.profile,
        resolution=(resolution.x, resolution.y) if resolution else None,
        resolutionunit=resolution.unit if resolution else None,
        extratags=tags,
        **description,
    )
    if picture.valid is not None:
        file.seek(0)
        with tifffile.TiffWriter(file, append="force") as tiff:
            mask = picture.valid[0, ..., 0]
            tiff.write(mask, photometric="mask", subfiletype=4, compression="zlib", metadata=None)
    append_exif(file, picture)


def enlarged(picture: Picture, factor: int) -> Picture:
    extras = picture.extras | {"tags": without_map_position(picture.extras["tags"])}
    picture = replace(picture, extras=extras).without("the map position")
    return with_new_pixels(picture, factor)


def demosaiced(picture: Picture) -> Picture:
    extras = picture.extras | {"rgb": True, "inverted": False, "colormap": None}
    return with_new_pixels(replace(picture, extras=extras), 1)


def _unreduced_pages(tiff: Any) -> list[Any]:
    """List the full-size pages, refusing camera raw data and a chain of pages that loops."""
    pages: dict[int, Any] = {}
    for page in tiff.pages:
        if page.offset in pages:
            raise ContentError("this TIFF file is damaged: its chain of pages runs in a circle")
        if len(pages) == MOST_PAGES:
            raise ContentError(f"it has over {MOST_PAGES:,} pages; save it in parts")
        pages[page.offset] = page.aspage()
    for page in list(pages.values())[:1]:
        # Raw formats put a preview first, and the sensor's samples in one of its SubIFDs.
        family = [page, *itertools.islice(page.pages or (), 8)]
        if _DNG_VERSION in page.tags or any(x.keyframe.photometric in _RAW_COLOURS for x in family):
            raise ContentError(f"it is {RAW}")
    return [page for page in pages.values() if not page.is_reduced]


def _without_preview(pages: list[Any]) -> tuple[list[Any], bool]:
    """Leave out the one 8-bit colour page that instruments put beside deeper or larger data."""
    colours = (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR, PHOTOMETRIC.PALETTE)
    data = [x for x in pages if x.photometric not in colours or x.dtype != np.uint8]
    if len(data) == len(pages) - 1 > 0:
        (preview,) = set(pages) - set(data)
        smaller = preview.imagewidth < data[0].imagewidth
        if smaller or (data[0].dtype is not None and data[0].dtype.itemsize > 1):
            return data, True
    return pages, False


def _check_pages(pages: list[Any], file_size: int) -> None:
    if not pages:
        raise ContentError(f"it has no full-size image: it is truncated, or {RAW}")

    def kind(page: Any) -> tuple[object, ...]:
        orientation = page.tags.valueof("Orientation", 1)
        return page.shaped, page.dtype, page.bitspersample, page.photometric, orientation

    first = pages[0]
    if len({kind(page) for page in pages}) > 1 or (
        first.photometric == PHOTOMETRIC.PALETTE
        and not _has_display_palette(first, first.parent.is_imagej)
        and any(not np.array_equal(page.colormap, first.colormap) for page in pages)
    ):
        raise ContentError(
            f"its {len(pages)} pages differ in size or type; save them as separate files"
        )
    if first.dtype is None or first.dtype.kind not in "biuf":
        raise ContentError(f"it holds {first.dtype or 'unusual'} values; expected real numbers")
    if first.size == 0:
        raise ContentError("it holds an empty image")
    if first.photometric not in _COLOUR_CHANNELS or (
        first.photometric == PHOTOMETRIC.YCBCR and first.compression != COMPRESSION.JPEG
    ):
        name = getattr(first.photometric, "name", first.photometric)
        raise ContentError(f"its colour space is {name}; save it as grey or RGB")
    if first.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(first.compression, "name", first.compression)
        raise ContentError(f"its compression, {name}, cannot be decoded; save it with Deflate")
    raw = first.compression == COMPRESSION.NONE and 0 not in first.databytecounts
    if any(_is_cut(page, file_size) for page in pages) or (raw and first.size > 8 * file_size):
        raise ContentError("this TIFF file is truncated")


def _is_cut(page: Any, file_size: int) -> bool:
    """Return whether the page's samples reach beyond the file, where tifffile may put zeros."""
    segments = list(zip(page.dataoffsets, page.databytecounts, strict=False))
    if not segments or max(page.dataoffsets) >= file_size:
        return True
    beyond = sum(max(start + length - file_size, 0) for start, length in segments)
    if beyond and page.compression == COMPRESSION.NONE and not page.is_tiled:
        # Some writers give the last strip the length of a full one.
        return sum(page.databytecounts) - beyond < page.size * int(np.min(page.bitspersample)) / 8
    return beyond > 0


def _interpret(samples: np.ndarray, page: Any, imagej: bool) -> Picture:
    """Turn stored ``(pages, H, W, samples)`` into intensities and alpha."""
    photometric, bits, extras = page.photometric, page.bitspersample, {}
    if _has_display_palette(page, imagej):
        # There the samples are the measurements, and the palette is only a way to show them.
        photometric, extras = PHOTOMETRIC.MINISBLACK, {"colormap": _whole_colormap(page)}
    if isinstance(bits, tuple):  # RGB 565, which tifffile has already widened
        bits = 8
    if bits < 8 and photometric != PHOTOMETRIC.PALETTE:
        samples, bits = rescale(samples, 2**bits - 1, np.uint8), 8
    packed = samples.dtype.kind == "u" and 8 < bits < 8 * samples.itemsize
    white = 2**bits - 1 if packed else full_scale(samples.dtype)

    channels = _COLOUR_CHANNELS[photometric]
    spare = samples.shape[-1] - channels
    last = page.extrasamples[-1] if page.extrasamples else EXTRASAMPLE.UNSPECIFIED
    colour, alpha = samples, None
    # Some writers add alpha to RGB and leave the tag out, but a band has it as unspecified.
    unmarked = channels > 1 and spare == 1 and not page.extrasamples
    if spare and (last != EXTRASAMPLE.UNSPECIFIED or unmarked):
        colour, alpha = samples[..., :-1], samples[..., -1:]
        if last == EXTRASAMPLE.ASSOCALPHA:
            opacity = np.where(alpha > 0, alpha / white, 1)
            colour = quantise(colour / opacity, samples.dtype)

    profile = page.tags.valueof("InterColorProfile")
    if photometric == PHOTOMETRIC.PALETTE:
        colour, packed = _from_palette(colour, page.colormap), False
        alpha = None if alpha is None else rescale(alpha, white, np.uint8)
    elif photometric == PHOTOMETRIC.SEPARATED:
        colour, profile = _from_cmyk(colour, profile), None
    extras = extras | {
        "inverted": photometric == PHOTOMETRIC.MINISWHITE,
        "rgb": channels > 1 or photometric == PHOTOMETRIC.PALETTE,
        "planar": page.shaped[0] > 1,
        "compressed": page.compression != COMPRESSION.NONE,
    }
    picture = Picture(
        colour, alpha, "TIFF", bits if packed else None, profile, _resolution(page), extras=extras
    )
    picture = replace(picture, independent=colour.shape[-1] != (3 if extras["rgb"] else 1))
    return replace(picture, colour=_invert(picture)) if extras["inverted"] else picture


def _has_display_palette(page: Any, imagej: bool) -> bool:
    """Return whether a microscope's program wrote it, or it lacks colours for some samples."""
    if page.photometric != PHOTOMETRIC.PALETTE:
        return False
    is_short = page.bitspersample > 8 and _whole_colormap(page) is None
    return imagej or page.parent.is_ome or _ZEISS_INFO in page.tags or is_short


def _whole_colormap(page: Any) -> np.ndarray | None:
    """Return the palette if it has a colour for each value, as a writer needs it to."""
    return page.colormap if np.shape(page.colormap) == (3, 2**page.bitspersample) else None


def _invert(picture: Picture) -> np.ndarray:
    """Convert between white-is-zero and black-is-zero, either way, without overflow."""
    if picture.colour.dtype.kind == "f" or picture.bits:
        return picture.white - picture.colour
    return ~picture.colour


def _from_palette(indices: np.ndarray, colormap: np.ndarray) -> np.ndarray:
    # The standard has 16 bits an entry, but some writers store 8.
    palette = colormap >> 8 if colormap.max() > 255 else colormap
    return palette.T.astype(np.uint8).take(indices[..., 0], axis=0)


def _from_cmyk(inks: np.ndarray, profile: bytes | None) -> np.ndarray:
    if inks.dtype != np.uint8 or inks.shape[-1] != 4:
        raise ContentError("it is CMYK with more than 8 bits or four inks; save it as RGB")
    pages, height, width, _ = inks.shape
    image = Image.frombytes("CMYK", (width, pages * height), inks.tobytes())
    image.info["icc_profile"] = profile
    return np.asarray(plain(image)).reshape(pages, height, width, 3)


def _resolution(page: Any) -> Resolution | None:
    fractions = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    if not all(isinstance(pair, tuple) and len(pair) == 2 and min(pair) > 0 for pair in fractions):
        return None
    x, y = (top / bottom for top, bottom in fractions)
    if page.resolutionunit == RESUNIT.NONE:
        return Resolution(x, y, "none")
    if page.resolutionunit == RESUNIT.INCH:
        return Resolution(x, y, "inch")
    x, y = page.get_resolution(RESUNIT.CENTIMETER)
    return Resolution(x, y, "centimeter")
