"""Reading the images that mark missing pixels, or a region."""

import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

from torchcsc.files.reading import read_picture
from torchcsc.ops.regions import Region, as_region


def read_mask(options: Namespace) -> np.ndarray | None:
    """Return the mask that ``--mask`` names, true where pixels are observed."""
    path = options.mask
    if path is None:
        if options.invert_mask:
            raise ValueError("--invert-mask needs --mask")
        return None
    observed = _white_in(path, options) != options.invert_mask
    meaning = "black marks missing pixels, or white with --invert-mask"
    if not observed.any():
        raise ValueError(f"{path}: the mask leaves no pixel observed; {meaning}")
    if observed.all():
        warnings.warn(f"{path}: the mask marks no pixel as missing; {meaning}", stacklevel=1)
    elif (missing := 1 - observed.mean()) > 0.75:
        warnings.warn(f"{path}: the mask marks {missing:.0%} as missing; {meaning}", stacklevel=1)
    return observed


def read_region(given: tuple[int, ...] | Path | None, options: Namespace) -> Region | None:
    if given is None:
        return None
    return as_region(_white_in(given, options) if isinstance(given, Path) else given)


def _white_in(path: str | Path, options: Namespace) -> np.ndarray:
    picture = read_picture(path, max_pixels=options.max_pixels)
    if len(picture.colour) > 1:
        raise ValueError(f"{path}: the mask has {len(picture.colour)} pages; expected one")
    if picture.alpha is not None and picture.alpha.min() != picture.alpha.max():
        raise ValueError(f"{path}: the mask has transparent parts; flatten it to black and white")
    levels = picture.colour[0].max(axis=-1)
    if not (np.isfinite(levels) & (levels >= 0)).all():
        raise ValueError(f"{path}: the mask has negative, infinite or NaN values")
    # Half its own peak serves masks of 0 and 1, of 0 and 255, and those that JPEG has smudged.
    return levels > levels.max() / 2
