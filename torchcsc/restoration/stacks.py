"""Restoring a picture part by part: its time points, channels, pages or volumes."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchcsc.files.formats import FORMATS
from torchcsc.files.picture import UNKNOWN, Picture
from torchcsc.files.samples import quantise
from torchcsc.models.restorer import Estimates
from torchcsc.physics import Downsample, Mosaic
from torchcsc.restoration.mosaics import restore_mosaic
from torchcsc.restoration.samples import restore_samples
from torchcsc.restoration.settings import Settings
from torchcsc.restoration.stars import Stars

_AXES = {"C": "channels", "T": "time points", "R": "positions", UNKNOWN: "of unknown arrangement"}


class Part(NamedTuple):
    pages: Any  # the index of one page, or of those of a volume
    samples: slice  # of the last axis
    page: int  # its first
    channel: int  # among those of the whole picture


Result = tuple[Part, np.ndarray, Estimates | None]  # A blank part has no estimates.
# Takes a function that restores a list of parts, and all parts. It may share them among processes.
Distribute = Callable[[Callable[[list[Part]], Iterator[Result]], list[Part]], Iterable[Result]]


def restore_picture(
    picture: Picture,
    channels: Sequence[Settings],
    mask: np.ndarray | None = None,
    *,
    inpainting: bool = False,
    floats: bool = False,
    distribute: Distribute | None = None,
) -> tuple[Picture, list[tuple[Part, Estimates]]]:
    """Return the restored picture, and what was estimated of each part that is not blank.

    Args:
        channels: The settings for all channels, or for each. They differ only in their blur.
        mask: Weights that broadcast to the picture's samples.
        inpainting: Fill in what the mask marks even if it is blank, and change nothing else unless
            a noise level is given.
        floats: Return floats, whatever the samples' type.
    """
    beads = all(isinstance(x.blur, Stars) and not x.blur.moffat for x in channels)
    ndim = 3 if beads and _has_depth(picture) else channels[0].ndim
    parts = list(_parts(picture, ndim, len(channels) > 1))
    if len(channels) not in (1, count := max(part.channel for part in parts) + 1):
        raise ValueError(f"it has {count} channels, but {len(channels)} PSFs are given")
    dtype = np.promote_types(picture.colour.dtype, "f4") if floats else picture.colour.dtype

    def restore(share: list[Part]) -> Iterator[Result]:
        for number, part in enumerate(share):
            settings = channels[part.channel % len(channels)].with_options(white=picture.white)
            settings = settings.within(number / len(share), (number + 1) / len(share))
            try:
                yield part, *_restore_part(picture, part, mask, settings, dtype, inpainting)
            except ValueError as error:
                if not parts[-1].page:
                    raise
                raise ValueError(f"page {part.page + 1}: {error}") from error

    result, estimated = outline(picture, channels[0].blur), []
    colour = np.empty(result.colour.shape, dtype)
    # A mosaic gives three channels for each of its own.
    by_sample = colour.reshape(*colour.shape[:-1], picture.colour.shape[-1], -1)
    for part, samples, estimates in distribute(restore, parts) if distribute else restore(parts):
        shape = *samples.shape[:-1], -1, by_sample.shape[-1]
        by_sample[part.pages, ..., part.samples, :] = samples.reshape(shape)
        estimated += [] if estimates is None else [(part, estimates)]
    valid, alpha = result.valid, _resized(picture.alpha, colour.shape)
    if valid is not None and mask is not None and inpainting:
        valid = valid | ~mask
    bits = None if floats else picture.bits
    return replace(result, colour=colour, alpha=alpha, valid=valid, bits=bits), estimated


def outline(picture: Picture, blur: Any) -> Picture:
    """Return a picture with the result's shape and metadata, which an operator may change."""
    if not isinstance(blur, Downsample | Mosaic):
        return picture
    factor, (pages, height, width, channels) = getattr(blur, "factor", 1), picture.colour.shape
    demosaicing, resolution = isinstance(blur, Mosaic), picture.resolution
    shape = pages, factor * height, factor * width, 3 * channels if demosaicing else channels
    if resolution is not None:
        resolution = resolution._replace(x=factor * resolution.x, y=factor * resolution.y)
    picture = replace(
        picture,
        colour=np.broadcast_to(np.fmax.reduce(picture.colour, axis=None), shape),
        resolution=resolution,
        independent=picture.independent and not demosaicing,
        no_data=None,
        valid=None,
        bayer=None,
    )
    codec: Any = FORMATS[picture.format].codec() if picture.format else None
    if demosaicing:
        return codec.demosaiced(picture) if hasattr(codec, "demosaiced") else picture
    return codec.enlarged(picture, factor) if hasattr(codec, "enlarged") else picture


def _restore_part(
    picture: Picture,
    part: Part,
    mask: np.ndarray | None,
    settings: Settings,
    dtype: np.dtype,
    inpainting: bool,
) -> tuple[np.ndarray, Estimates | None]:
    """Restore one part. Blank and transparent pixels are missing data, and stay as they are."""
    place, reshaping = (
        (part.pages, ..., part.samples),
        isinstance(settings.blur, Downsample | Mosaic),
    )
    samples, blank = picture.colour[place], picture.blank(place)
    if blank is not None and blank.all() and not reshaping:
        return samples, None
    if mask is not None:
        mask = np.broadcast_to(mask, (*picture.colour.shape[:-1], mask.shape[-1]))
        mask = mask[place if mask.shape[-1] > 1 else part.pages]
    seen = mask if blank is None else ~blank if mask is None else mask * ~blank
    if picture.alpha is not None and (transparent := picture.alpha[part.pages] == 0).any():
        visible = ~transparent if seen is None else seen * ~transparent
        seen = visible if visible.any() else seen
        blank = transparent if blank is None else blank | transparent
    restore = restore_samples
    if picture.bayer and not reshaping:
        restore = partial(restore_mosaic, period=math.isqrt(len(picture.bayer)))
    restored, estimates = restore(samples, seen, settings, dtype)
    if blank is not None and not reshaping:
        if dtype.kind != "f":  # A good sample must not come to look like a missing one.
            np.copyto(restored, samples, where=restored == picture.no_data)
        np.copyto(restored, samples, where=blank & mask if inpainting else blank)
    if inpainting and mask is not None and not settings.noise:
        np.copyto(restored, samples, where=mask & ~np.isnan(samples))
    return restored, estimates


def _resized(alpha: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray | None:
    if alpha is None or alpha.shape[:-1] == shape[:-1]:
        return alpha
    from skimage.transform import resize

    larger = resize(alpha, (*shape[:-1], 1), order=1, mode="edge", preserve_range=True)
    return quantise(larger, alpha.dtype)


def _parts(picture: Picture, ndim: int, separate: bool) -> Iterator[Part]:
    """Yield each page, or with ``ndim`` 3 each volume. ``separate`` takes even RGB apart."""
    letters = [letter for letter, _ in picture.axes] or ["I"] * len(picture.stack)
    indices: Iterable[tuple] = np.ndindex(picture.stack)
    if picture.indices is not None:
        letters, indices = list(picture.indices), zip(*picture.indices.values(), strict=True)
    depth = _depth_axis(letters) if ndim == 3 else None
    groups: dict[tuple, list[int]] = {}
    for page, index in enumerate(indices):
        key = tuple(0 if axis == depth else int(n) for axis, n in enumerate(index))
        groups.setdefault(key, []).append(page)
    apart = separate or picture.independent or ndim == 3
    count = picture.colour.shape[-1] if apart else 1
    for key, pages in groups.items():
        first = key[letters.index("C")] * count if "C" in letters else 0
        place = pages[0] if depth is None else _as_slice(pages)
        for sample in range(count):
            samples = slice(sample, sample + 1) if apart else slice(None)
            yield Part(place, samples, pages[0], first + sample)


def _as_slice(pages: list[int]) -> slice | list[int]:
    """Return evenly spaced pages as a slice, which indexes a large volume without copying it."""
    steps = set(np.diff(pages).tolist())
    return pages if len(steps) > 1 else slice(pages[0], pages[-1] + 1, max(steps, default=1))


def _has_depth(picture: Picture) -> bool:
    """Return whether the pages are slices, or at least are not marked as anything else."""
    if picture.indices is not None:
        return "Z" in picture.indices
    letters = [letter for letter, n in picture.axes if n > 1] if picture.axes else "I"
    return len(picture.colour) > 1 and any(letter in "ZIQ" for letter in letters)


def _depth_axis(letters: list[str]) -> int:
    """Return the axis that the file calls Z, or else the last one to which it gives no meaning."""
    if "Z" in letters:
        return letters.index("Z")
    if unnamed := [axis for axis, letter in enumerate(letters) if letter in "IQ"]:
        return unnamed[-1]
    if not letters:
        raise ValueError("a 3-D PSF needs a z-stack, but it has no depth axis; give a 2-D PSF")
    found = " and ".join(_AXES.get(letter, f"{letter} planes") for letter in letters)
    raise ValueError(
        f"a 3-D PSF needs a z-stack, but its pages are {found}, with no depth axis; give a 2-D "
        "PSF, or if they are slices mark them so, as under Image > Properties in ImageJ"
    )
