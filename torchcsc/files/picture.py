"""What an image file holds, in one form for all formats."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from torchcsc.files.samples import full_scale, join_alpha, split_alpha

Axes = tuple[tuple[str, int], ...]  # tifffile's letter and the length of each, slowest first
UNKNOWN = "?"  # the letter for pages that have axes, which the file's metadata fail to give


class Resolution(NamedTuple):
    """Pixels per unit; without a unit only the ratio has a meaning."""

    x: float
    y: float
    unit: Literal["inch", "centimeter", "none"] = "inch"

    def dpi(self) -> tuple[float, float] | None:
        if self.unit == "none":
            return None
        units_per_inch = 2.54 if self.unit == "centimeter" else 1.0
        return self.x * units_per_inch, self.y * units_per_inch


@dataclass(frozen=True)
class Picture:
    """Samples in the file's own type and units, and the metadata that an output should keep."""

    colour: np.ndarray  # (pages, height, width, channels); larger is brighter
    alpha: np.ndarray | None = None  # (pages, height, width, 1); not premultiplied
    format: str = ""
    bits: int | None = None  # where the file has fewer than the samples' type
    profile: bytes | None = None  # ICC
    resolution: Resolution | None = None
    exif: bytes | None = None  # without the orientation, which the samples have taken on
    xmp: bytes | None = None  # also without the orientation
    axes: Axes = ()  # over which the pages are arranged, if the file says
    indices: dict[str, np.ndarray] | None = (
        None  # of each page along each axis, if they fill no grid
    )
    independent: bool = False  # whether the channels are stains or bands, rather than RGB
    no_data: float | None = None  # the value that marks a missing sample
    valid: np.ndarray | None = None  # (pages, height, width, 1); false where a mask hides a pixel
    bayer: str | None = None  # a mosaic's square of colours as displayed, as "RGGB"; "?" if unnamed
    bottom_up: bool = False  # whether the file counts rows upward, which moves a PSF's origin
    history: tuple[str, ...] = ()  # how the samples were made, which FITS and TIFF files record
    extras: dict[str, Any] = field(default_factory=dict)  # keywords for the writer of `format`
    own: tuple[str, ...] = ()  # names, for warnings, of the metadata in `extras`
    lost: tuple[str, ...] = ()  # names of the metadata that no output keeps

    @classmethod
    def of(cls, pixels: np.ndarray, **metadata: Any) -> Self:
        """Make a picture of one page from ``(H, W)`` or ``(H, W, C)`` samples, alpha included."""
        if pixels.dtype.kind == "b":
            pixels = pixels.astype(np.uint8) * 255
        native = pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
        return cls(*split_alpha(np.atleast_3d(native)[None]), **metadata)

    @property
    def white(self) -> int:
        return full_scale(self.colour.dtype) if self.bits is None else 2**self.bits - 1

    @property
    def stack(self) -> tuple[int, ...]:
        """The shape in which the pages are arranged."""
        return tuple(n for _, n in self.axes) or (len(self.colour),) * (len(self.colour) > 1)

    def blank(self, place: Any) -> np.ndarray | None:
        """Return where ``colour[place]`` is marked as missing, or None if nothing can be."""
        hidden = None
        if self.valid is not None:
            hidden = ~np.broadcast_to(self.valid, self.colour.shape)[place]
        if self.no_data is None:
            return hidden
        samples = self.colour[place]
        with np.errstate(over="ignore"):
            marked = np.isnan(samples) if np.isnan(self.no_data) else samples == self.no_data
        return marked if hidden is None else marked | hidden

    def pixels(self) -> np.ndarray:
        """Return colour and alpha together, as ``(pages, H, W)`` or ``(pages, H, W, C)``."""
        pixels = join_alpha(self.colour, self.alpha)
        return np.ascontiguousarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)

    def without(self, *names: str) -> Self:
        """Move those names from ``own`` to ``lost``, so that writing the picture warns of them."""
        own = tuple(name for name in self.own if name not in names)
        return replace(self, own=own, lost=(*self.lost, *(x for x in self.own if x in names)))

    def upright(self, orientation: object) -> Self:
        """Turn the samples as an EXIF or TIFF orientation tag says they are displayed."""
        transposed = orientation in (5, 6, 7, 8)
        down = -1 if orientation in (3, 4, 7, 8) else 1
        across = -1 if orientation in (2, 3, 6, 7) else 1

        def turn(pages: np.ndarray) -> np.ndarray:
            return (pages.swapaxes(1, 2) if transposed else pages)[:, ::down, ::across]

        resolution = self.resolution
        if transposed and resolution:
            resolution = resolution._replace(x=resolution.y, y=resolution.x)
        alpha, valid = (None if x is None else turn(x) for x in (self.alpha, self.valid))
        colour = turn(self.colour)
        return replace(self, colour=colour, alpha=alpha, valid=valid, resolution=resolution)
