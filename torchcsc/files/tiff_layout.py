"""How OME, Micro-Manager, ImageJ and tifffile describe the axes of a TIFF file's pages."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers.expat import ExpatError

import numpy as np
import tifffile

from torchcsc.files import ome
from torchcsc.files.picture import UNKNOWN, Axes, Picture

_IMAGEJ_STRUCTURE = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_IMAGEJ_BINARY = ("Info", "Labels", "Ranges", "LUTs", "Plot", "ROI", "Overlays", "Properties")
_IMAGEJ_PLACES = ("ROI", "Overlays", "xorigin", "yorigin")  # These count pixels.
_TIFFFILE_ESCAPES = tifffile.imagej_description((1, 1), unit="µm").isascii()


class Layout(NamedTuple):
    parts: tuple[Any, ...]  # the pages, or tifffile's series, in the order in which they are read
    axes: Axes = ()
    indices: dict[str, np.ndarray] | None = None
    extras: dict[str, Any] = {}  # noqa: RUF012 - keywords for ``describing``
    own: tuple[str, ...] = ()
    lost: tuple[str, ...] = ()


def layout_of(tiff: Any, pages: list[Any], path: Path) -> Layout:
    """Return the arrangement of the full-size ``pages`` of the open file at ``path``."""
    unknown = Layout(tuple(pages), ((UNKNOWN, len(pages)),) * (len(pages) > 1))
    if tiff.is_ome or tiff.is_micromanager:
        for find_planes in (_ome_planes, _index_map_planes):
            with suppress(ExpatError, ValueError, LookupError, TypeError, ArithmeticError):
                return _from_planes(pages, *find_planes(tiff, pages, path))
        if tiff.is_ome or not tiff.is_imagej:
            return unknown._replace(lost=("the unusable description of its axes",))
    if not (tiff.is_imagej or tiff.is_shaped or tiff.is_stk):
        return Layout(tuple(pages))
    series = tiff.series[0]
    if len(tiff.series) != 1 or series.size < len(pages) * pages[0].size:
        named = any(letter in "TCZ" for series in tiff.series for letter in series.axes)
        return unknown if named else Layout(tuple(pages))
    axes = _axes(series)
    if axes is None:
        return Layout((series,))
    if series.kind == "shaped":
        notes = {
            k: v for k, v in tiff.shaped_metadata[0].items() if k not in ("shape", "truncated")
        }
        return Layout((series,), axes, None, {"notes": notes}, ("the description",) * bool(notes))
    if series.kind != "imagej" or pages[0].shaped[0] > 1:
        return Layout((series,), axes)
    kept = {
        k: _escaped(k, v) for k, v in tiff.imagej_metadata.items() if k not in _IMAGEJ_STRUCTURE
    }
    axes = tuple((letter.replace("I", "Z"), n) for letter, n in axes)
    own = ("ImageJ's calibration",) * bool(kept.keys() - {"mode", "loop"})
    return Layout((series,), axes, None, {"imagej": kept}, own)


def describing(
    picture: Picture,
    bigtiff: bool,
    compressed: bool,
    xml: str | None = None,
    imagej: dict[str, Any] | None = None,
    notes: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Return tifffile's keywords for writing the layout that ``layout_of`` found."""
    dtype, plain = picture.colour.dtype, {"metadata": None, "bigtiff": bigtiff}
    history = ", ".join(picture.history).encode("unicode_escape").decode()
    if xml is not None:
        xml = ome.with_history(xml, history) if history else xml
        return plain | {"description": ome.retyped(xml, dtype).encode()}
    channels = picture.colour.shape[-1] + (picture.alpha is not None)
    axes = "".join(letter for letter, _ in picture.axes) + "YX" + "S" * (channels > 1)
    if imagej is None or channels not in (1, 3, 4):
        return plain | {"metadata": _with_history(notes or {}, history)}
    imagej = _with_history(imagej, history)
    # Uncompressed, ImageJ's format passes 4 GB without BigTIFF, by listing its first page only.
    if dtype.char in ("B" if channels > 1 else "BHhf") and not (bigtiff and compressed):
        return {"imagej": True, "metadata": imagej | {"axes": axes}}
    # tifffile's ImageJ mode refuses the other types, but its description and tags serve for all.
    shape = (*picture.stack, *picture.colour.shape[1:3], *[channels] * (channels > 1))
    text = {key: value for key, value in imagej.items() if key not in _IMAGEJ_BINARY}
    return plain | {
        "description": tifffile.imagej_description(shape, axes=axes, rgb=channels > 1, **text),
        "extratags": tifffile.imagej_metadata_tag(imagej, "<"),
    }


def with_new_pixels(picture: Picture, factor: int) -> Picture:
    """Fit the layout to pixels that are smaller by ``factor``, or if that is 1 have become RGB."""
    extras, marked = dict(picture.extras), False
    if "xml" in extras:
        extras["xml"], marked = ome.reshaped(extras["xml"], picture.colour.shape[-1], factor)
    if factor == 1 and "axes" in extras.get("notes", {}):
        axes = "".join(letter for letter, _ in picture.axes) + "YXS"
        extras["notes"] = extras["notes"] | {"axes": axes}
    if "imagej" in extras and factor > 1:
        marked = any(key in extras["imagej"] for key in _IMAGEJ_PLACES)
        extras["imagej"] = {k: v for k, v in extras["imagej"].items() if k not in _IMAGEJ_PLACES}
    return replace(picture, extras=extras, lost=picture.lost + ("each ROI and origin",) * marked)


def _with_history(notes: dict[str, Any], history: str) -> dict[str, Any]:
    """Add to the history that a description of keys and values may hold already."""
    if not history:
        return notes
    return notes | {"history": f"{notes['history']}; {history}" if "history" in notes else history}


def _axes(series: Any) -> Axes | None:
    page = series.keyframe
    stack = series.shape[: len(series.shape) - page.ndim]
    if stack + page.shape != series.shape or page.imagedepth > 1:
        return None
    return tuple(zip(series.axes, stack, strict=False))


def _ome_planes(tiff: Any, pages: list[Any], path: Path) -> tuple[Any, list[ome.Plane]]:
    """Return the OME document and each page's plane, or raise if it does not list them all."""
    document, identity = ome.parse(tiff.ome_metadata, path)
    planes = ome.planes_of(document, identity, path.name, len(tiff.pages), pages[0].samplesperpixel)
    return document, [planes[page.index] for page in pages]


def _index_map_planes(tiff: Any, pages: list[Any], path: Path) -> tuple[Any, list[ome.Plane]]:
    """Return the same from Micro-Manager's index map, which an interrupted acquisition has too."""
    rows = tiff.micromanager_metadata["IndexMap"].tolist()
    by_offset = {offset: ome.Plane(r, t, c, z) for c, z, t, r, offset in rows}
    planes = [by_offset[page.offset] for page in pages]
    for axis in "RC":  # The new document lists only the positions and channels that are here.
        ranks = np.unique([getattr(plane, axis) for plane in planes], return_inverse=True)[1]
        planes = [x._replace(**{axis: int(rank)}) for x, rank in zip(planes, ranks, strict=True)]
    positions, _, channels, _ = np.max(planes, axis=0) + 1
    return ome.skeleton(positions, channels, *pages[0].shaped[2:4]), planes


def _from_planes(pages: list[Any], document: Any, planes: list[ome.Plane]) -> Layout:
    """Sort the pages by their planes, and give them axes if they fill a grid, or else indices."""
    if len(set(planes)) < len(planes):
        raise ValueError("two pages hold the same plane")
    letters, interleaved = ome.axis_order(document), ome.planes_per_slice(document)
    order = sorted(range(len(pages)), key=lambda n: [getattr(planes[n], x) for x in letters])
    planes, indices = [planes[n] for n in order], {}
    for letter in letters:
        values = np.array([getattr(plane, letter) for plane in planes])
        if letter == "Z":
            indices["Z"], indices["A"] = np.divmod(values, interleaved)
        else:
            indices[letter] = values
    indices = {k: np.unique(v, return_inverse=True)[1] for k, v in indices.items() if np.ptp(v)}
    axes = tuple((letter, int(values.max()) + 1) for letter, values in indices.items())
    regular = math.prod(n for _, n in axes) == len(pages)
    partial = len(ome.files_of(document)) > 1
    return Layout(
        tuple(pages[n] for n in order),
        axes if regular else (),
        None if regular else indices,
        {"xml": ome.describe(document, planes, pages[0].samplesperpixel)},
        ("the OME metadata",),
        ("the OME metadata of other files' planes",) * partial,
    )


def _escaped(key: str, value: Any) -> Any:
    """Spell µm as \\u00B5m, as ImageJ's ASCII description does, unless tifffile will do that."""
    if _TIFFFILE_ESCAPES or not isinstance(value, str) or key in _IMAGEJ_BINARY:
        return value
    return "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in value)
