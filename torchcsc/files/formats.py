"""The table of file formats and size limits. It imports no codec, so ``--help`` is quick."""

import importlib
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

MAX_PIXELS = 250_000_000
MAX_PSF_SIDE = 4096
MAX_TEXT_BYTES = 32_000_000
_FITS = (".fits", ".fit", ".fts")
_METADATA = ("alpha", "profile", "resolution", "exif", "xmp")


class Format(NamedTuple):
    """A format's module has ``read(file, format, check_size)`` and ``write(file, format, picture,
    **extras)``. If its extras describe the pixels or the channels, it also has
    ``enlarged(picture, factor)`` or ``demosaiced(picture)``, which bring them up to date.
    """

    name: str
    suffixes: tuple[str, ...]
    module: str
    bits: int | None  # the deepest unsigned samples; None: any samples, channels and pages
    holds: tuple[str, ...] = _METADATA  # fields of a Picture
    max_side: int = 2**31 - 1
    extra: str | None = None  # that installs its library

    def codec(self) -> ModuleType:
        try:
            return importlib.import_module(f"torchcsc.files.{self.module}")
        except ModuleNotFoundError as error:
            wanted = f'".[{self.extra}]" in the clone' if self.extra else error.name
            raise ModuleNotFoundError(
                f"{self.name} files need {error.name}: pip install {wanted}", name=error.name
            ) from None


FORMATS = {
    format.name: format
    for format in (
        Format("PNG", (".png",), "png", 16, max_side=1_000_000),
        Format("TIFF", (".tif", ".tiff"), "tiff", None, (*_METADATA, "no_data", "valid")),
        Format("JPEG", (".jpg", ".jpeg"), "pillow", 8, _METADATA[1:], max_side=65500),
        Format("WebP", (".webp",), "pillow", 8, ("alpha", "profile", "exif", "xmp"), 16383),
        Format("BMP", (".bmp",), "pillow", 8, ("resolution",)),
        Format("NPY", (".npy",), "npy", None, ("alpha",)),
        Format(
            "FITS", (*_FITS, *(f"{x}.gz" for x in _FITS)), "fits", None, ("no_data",), extra="fits"
        ),
        Format(
            "HEIC", (".heic", ".heif"), "heic", 8, ("alpha", "profile", "exif", "xmp"), extra="heic"
        ),
    )
}
SUFFIXES = {suffix: format for format in FORMATS.values() for suffix in format.suffixes}


def suffix_of(path: Path) -> str:
    """Return the suffix in lower case, with the one before it if it is ``.gz``."""
    return "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :]).lower()


def format_to_write(path: Path) -> Format:
    """Return the format that the suffix of ``path`` asks for."""
    if suffix_of(path) not in SUFFIXES:
        raise ValueError(f"cannot write {path}: its name must end in one of {', '.join(SUFFIXES)}")
    return SUFFIXES[suffix_of(path)]
