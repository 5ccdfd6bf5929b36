"""TIFF files, through tifffile."""

import logging
import math
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from torchcsc.files.picture import Picture, Resolution
from torchcsc.files.pillow import plain
from torchcsc.files.samples import full_scale, quantise, rescale
from torchcsc.files.source import ContentError, SizeCheck, captured_log

_COLOUR_CHANNELS = {
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.YCBCR: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_IMAGEJ_KEYS = ("unit", "yunit", "zunit", "spacing", "finterval", "fps", "tunit", "mode", "Info")


def read(file: BinaryIO, format: str, check_size: SizeCheck) -> Picture:
    with captured_log("tifffile") as log, tifffile.TiffFile(file) as tiff:
        pages = [page.aspage() for page in tiff.pages]
        pages = [page for page in pages if not (page.is_reduced or page.is_mask)]
        _check_pages(pages, tiff.filehandle.size)
        first = pages[0]
        # The layout that ImageJ, MetaMorph or tifffile describe may span more than the pages.
        described = (tiff.is_imagej or tiff.is_shaped or tiff.is_stk) and not tiff.is_ome
        series = tiff.series[0] if described and len(tiff.series) == 1 else None
        if series and series.size < len(pages) * first.size:
            series = None
        count = series.size // first.size if series else len(pages)
        count = max(count * first.imagedepth, (tiff.imagej_metadata or {}).get("images", 1))
        bands = math.ceil(first.samplesperpixel / 4)
        check_size(count * bands, first.imagelength, first.imagewidth)
        stored = series.asarray() if series else np.stack([page.asarray() for page in pages])
        # tifffile logs a broken chain of pages, and goes on with those before the break.
        planar, depth, height, width, interleaved = first.shaped
        if stored.size != count * planar * height * width * interleaved or any(
            record.levelno >= logging.ERROR and "offset" in record.getMessage() for record in log
        ):
            raise ContentError("this TIFF file is truncated or damaged: pages are missing")
        samples = np.moveaxis(stored.reshape(-1, *first.shaped), 1, -1)
        samples = samples.reshape(-1, height, width, planar * interleaved)
        extras = _layout(tiff, series) if series and depth == 1 else {}
        return _interpret(samples, first, extras).upright(first.tags.valueof("Orientation"))


def write(
    file: BinaryIO,
    format: str,
    picture: Picture,
    *,
    stack: tuple[int, ...] | None = None,
    imagej: dict[str, Any] | None = None,
    colormap: np.ndarray | None = None,
    inverted: bool = False,
    bands: bool = False,
    planar: bool = False,
    compressed: bool = False,
) -> None:
    pixels = picture.pixels()
    channels = picture.colour.shape[-1]
    rgb = channels == 3 and not bands
    photometric = "rgb" if rgb else "minisblack" if colormap is None else "palette"
    if inverted:
        photometric = "miniswhite"
        pixels = pixels.copy()
        pixels.reshape(*picture.colour.shape[:3], -1)[..., :channels] = _invert(picture)
    extrasamples = ["unspecified"] * (0 if rgb else channels - 1)
    extrasamples += ["unassalpha"] * (picture.alpha is not None)
    if stack is None:
        stack = () if len(pixels) == 1 else (len(pixels),)
    planarconfig = None if pixels.ndim == 3 else "separate" if planar else "contig"
    if planarconfig == "separate":
        pixels = np.moveaxis(pixels, -1, 1)
    resolution = picture.resolution
    tifffile.imwrite(
        file,
        pixels.reshape(*stack, *pixels.shape[1:]),
        photometric=photometric,
        planarconfig=planarconfig,
        extrasamples=extrasamples or None,
        bitspersample=picture.bits,
        colormap=colormap,
        compression="zlib" if compressed and picture.bits is None else None,
        iccprofile=picture.profile,
        resolution=(resolution.x, resolution.y) if resolution else None,
        resolutionunit=resolution.unit if resolution else None,
        imagej=imagej is not None,
        metadata=imagej or {},
    )


def _check_pages(pages: list[Any], file_size: int) -> None:
    if not pages:
        raise ContentError(
            "it has no full-size image: it is truncated, or a camera raw file to be developed first"
        )

    def kind(page: Any) -> tuple[object, ...]:
        orientation = page.tags.valueof("Orientation", 1)
        return page.shaped, page.dtype, page.bitspersample, page.photometric, orientation

    first = pages[0]
    if len({kind(page) for page in pages}) > 1 or (
        first.photometric == PHOTOMETRIC.PALETTE
        and not first.parent.is_imagej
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
    if any(max(page.dataoffsets, default=file_size) >= file_size for page in pages):
        raise ContentError("this TIFF file is truncated")


def _layout(tiff: Any, series: Any) -> dict[str, Any]:
    """The axes over which the pages are arranged, with ImageJ's calibration of them."""
    page = series.keyframe
    stack = series.shape[: len(series.shape) - page.ndim]
    if stack + page.shape != series.shape:
        return {}
    if series.kind != "imagej" or page.shaped[0] > 1:
        return {"stack": stack}
    kept = {key: value for key, value in tiff.imagej_metadata.items() if key in _IMAGEJ_KEYS}
    for key in ("unit", "yunit", "zunit", "tunit"):
        if key in kept:  # the description must be ASCII, so ImageJ spells µm as \u00B5m
            kept[key] = "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in str(kept[key]))
    axes = series.axes[: len(stack)].replace("I", "Z") + "YX" + "S" * (page.samplesperpixel > 1)
    return {"stack": stack, "imagej": kept | {"axes": axes}}


def _interpret(samples: np.ndarray, page: Any, extras: dict[str, Any]) -> Picture:
    """Turn stored ``(pages, H, W, samples)`` into intensities and alpha."""
    photometric, bits = page.photometric, page.bitspersample
    if photometric == PHOTOMETRIC.PALETTE and "imagej" in extras:
        # To ImageJ the samples are the measurements, and the palette is only a way to show them.
        photometric, extras = PHOTOMETRIC.MINISBLACK, extras | {"colormap": page.colormap}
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
    if spare and (last != EXTRASAMPLE.UNSPECIFIED or (channels > 1 and spare == 1)):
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
        "bands": channels == 1 and photometric != PHOTOMETRIC.PALETTE,
        "planar": page.shaped[0] > 1,
        "compressed": page.compression != COMPRESSION.NONE,
    }
    picture = Picture(
        colour, alpha, "TIFF", bits if packed else None, profile, _resolution(page), extras=extras
    )
    return replace(picture, colour=_invert(picture)) if extras["inverted"] else picture


def _invert(picture: Picture) -> np.ndarray:
    """Between white-is-zero and black-is-zero, either way, without overflow."""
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
