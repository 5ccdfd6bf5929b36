"""OME-XML: which plane each page of a TIFF file holds, and XML that describes this file alone.

A dataset may span several files, each of which lists the planes of all. Only the file's own planes
are read, so they are numbered anew, and the output is a dataset by itself.
"""

import math
import re
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple
from xml.dom import minidom

import numpy as np
import tifffile

_NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_PIXELS = re.compile(r"<(?:\w+:)?Pixels\b[^<>]*>")


class Plane(NamedTuple):
    """A page's place in the dataset. The fields have tifffile's letters for the axes."""

    R: int  # the position, which OME calls an Image
    T: int
    C: int
    Z: int


def parse(xml: str, path: Path) -> tuple[Any, str]:
    """Return the dataset's XML document, from its companion file if need be, and this file's ID."""
    document: Any = minidom.parseString(xml)
    identity = document.documentElement.getAttribute("UUID")
    for link in _find(document, "BinaryOnly"):
        companion = path.with_name(PureWindowsPath(link.getAttribute("MetadataFile")).name)
        if companion.is_file() and companion.suffix.lower() in (".ome", ".xml"):
            document = minidom.parseString(companion.read_bytes())
        elif companion.is_file():
            document = minidom.parseString(tifffile.tiffcomment(companion) or "")
    return document, identity


def files_of(document: Any) -> set[tuple[str, str]]:
    """Return the name and the UUID of each file that the document, or an element, refers to."""
    return {(link.getAttribute("FileName"), _text(link)) for link in _find(document, "UUID")}


def planes_of(
    document: Any, identity: str, name: str, pages: int, samples: int
) -> dict[int, Plane]:
    """Return the plane in each of the ``pages`` IFDs of the file with that UUID or name."""
    files = files_of(document)
    own = {file for file in files if identity and file[1] == identity}
    own = own or {file for file in files if file[0] == name or len(files) == 1}
    planes = {}
    for position, pixels in enumerate(_find(document, "Pixels")):
        order = pixels.getAttribute("DimensionOrder")[:1:-1]  # slowest first
        sizes = {axis: int(pixels.getAttribute(f"Size{axis}")) for axis in order}
        sizes["C"] = max(sizes["C"] // samples, 1)
        shape = tuple(sizes.values())
        for block in _find(pixels, "TiffData") or [document.createElement("TiffData")]:
            if not files_of(block) <= own:
                continue
            first = int(np.ravel_multi_index([_number(block, f"First{x}") for x in order], shape))
            start, count = _number(block, "IFD"), 1 if block.hasAttribute("IFD") else pages
            count = _number(block, "PlaneCount", _number(block, "NumPlanes", count))
            for step in range(min(count, pages - start, math.prod(shape) - first)):
                place = map(int, np.unravel_index(first + step, shape))
                planes[start + step] = Plane(position, **dict(zip(order, place, strict=True)))
    return planes


def axis_order(document: Any) -> str:
    """Return the letters of the axes, slowest first."""
    return "R" + _find(document, "Pixels")[0].getAttribute("DimensionOrder")[:1:-1]


def planes_per_slice(document: Any) -> int:
    """Return how many angles, phases or the like a Modulo annotation interleaves along Z."""
    for modulo in _find(document, "ModuloAlongZ"):
        if labels := _find(modulo, "Label"):
            return len(labels)
        start, end, step = (float(modulo.getAttribute(x) or 1) for x in ("Start", "End", "Step"))
        return max(round((end - start) / step) + 1, 1)
    return 1


def skeleton(positions: int, channels: int, height: int, width: int) -> Any:
    """Return a document for ``describe`` to fill in, for a file that has axes but no XML."""
    images = "".join(
        f'<Image ID="Image:{n}"><Pixels ID="Pixels:{n}" DimensionOrder="XYCZT" Type="uint8" '
        f'SizeX="{width}" SizeY="{height}">'
        + "".join(f'<Channel ID="Channel:{n}:{channel}"/>' for channel in range(channels))
        + "</Pixels></Image>"
        for n in range(positions)
    )
    return minidom.parseString(f'<OME xmlns="{_NAMESPACE}">{images}</OME>')


def describe(document: Any, planes: list[Plane], samples: int) -> str:
    """Edit the document to describe a file whose pages are ``planes``, and return its XML."""
    if document.documentElement.hasAttribute("UUID"):
        document.documentElement.removeAttribute("UUID")
    positions: dict[int, dict[int, Plane]] = {}
    for page, plane in enumerate(planes):
        positions.setdefault(plane.R, {})[page] = plane
    absent = set()
    for position, pixels in enumerate(_find(document, "Pixels")):
        if position in positions:
            _renumber(pixels, positions[position], samples)
        else:
            absent.add(pixels.parentNode.getAttribute("ID"))
            _remove(pixels.parentNode)
    for reference in _find(document, "ImageRef"):
        if reference.getAttribute("ID") in absent:
            _remove(reference)
    return document.toxml(encoding="UTF-8").decode()


def retyped(xml: str, dtype: np.dtype) -> str:
    """Return the XML for little-endian samples of ``dtype``."""
    name = {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name)

    def changed(tag: re.Match[str]) -> str:
        text = re.sub(r'\bType="\w+"', f'Type="{name}"', tag[0])
        return re.sub(r'\s(SignificantBits|BigEndian)="\w+"', "", text)

    return _PIXELS.sub(changed, xml)


def reshaped(xml: str, samples: int, factor: int) -> tuple[str, bool]:
    """Return the XML for images that are enlarged by ``factor``, or else have become RGB.

    Also return whether it had regions of interest, which enlarging removes.
    """
    document: Any = minidom.parseString(xml)
    for pixels in _find(document, "Pixels"):
        for size in ("SizeX", "SizeY"):
            pixels.setAttribute(size, str(factor * _number(pixels, size)))
            if length := pixels.getAttribute(f"Physical{size}"):
                pixels.setAttribute(f"Physical{size}", repr(float(length) / factor))
        if factor == 1:
            pixels.setAttribute("SizeC", str(samples * _number(pixels, "SizeC")))
            pixels.setAttribute("Interleaved", "true")
            for channel in _find(pixels, "Channel"):
                channel.setAttribute("SamplesPerPixel", str(samples))
    regions = _find(document, "ROI") + _find(document, "ROIRef") if factor > 1 else []
    for region in regions:
        _remove(region)
    return document.toxml(encoding="UTF-8").decode(), bool(regions)


def with_history(xml: str, history: str) -> str:
    """Return the XML with a line added to the Description of each Image."""
    document: Any = minidom.parseString(xml)
    for image in _find(document, "Image"):
        children = [node for node in image.childNodes if node.localName]
        description = next((x for x in children if x.localName == "Description"), None)
        if description is None:
            description = document.createElement(image.tagName.replace("Image", "Description"))
            earlier = ("AcquisitionDate", "ExperimenterRef")  # The schema fixes the order.
            image.insertBefore(description, next(x for x in children if x.localName not in earlier))
        line = "\n" * description.hasChildNodes() + history
        description.appendChild(document.createTextNode(line))
    return document.toxml(encoding="UTF-8").decode()


def _renumber(pixels: Any, planes: dict[int, Plane], samples: int) -> None:
    """Keep only the channels and planes that are in ``planes``, and say which page holds each."""
    new = {}
    for axis in "TCZ":
        present = sorted({getattr(plane, axis) for plane in planes.values()})
        new[axis] = {old: str(index) for index, old in enumerate(present)}
        pixels.setAttribute(f"Size{axis}", str(len(present) * (samples if axis == "C" else 1)))
    for index, channel in enumerate(_find(pixels, "Channel")):
        if index not in new["C"]:
            _remove(channel)
    # The schema wants the TiffData before the Planes, which hold times and stage positions.
    records = _find(pixels, "Plane")
    replaced = ("TiffData", "MetadataOnly", "Plane")
    pixels.childNodes[:] = [node for node in pixels.childNodes if node.localName not in replaced]
    for page, plane in planes.items():
        block = pixels.ownerDocument.createElement(pixels.tagName.replace("Pixels", "TiffData"))
        block.setAttribute("IFD", str(page))
        block.setAttribute("PlaneCount", "1")
        for axis in new:
            block.setAttribute(f"First{axis}", new[axis][getattr(plane, axis)])
        pixels.appendChild(block)
    for record in records:
        place = {axis: new[axis].get(_number(record, f"The{axis}")) for axis in new}
        if None not in place.values():
            for axis, value in place.items():
                record.setAttribute(f"The{axis}", value)
            pixels.childNodes.append(record)


def _find(node: Any, name: str) -> list[Any]:
    return list(node.getElementsByTagNameNS("*", name))


def _text(element: Any) -> str:
    return "".join(child.nodeValue or "" for child in element.childNodes).strip()


def _number(element: Any, name: str, default: int = 0) -> int:
    return int(element.getAttribute(name) or default)


def _remove(element: Any) -> None:
    element.parentNode.removeChild(element)
