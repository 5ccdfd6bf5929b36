"""The image formats: their suffixes, what each can hold, and the module that handles it."""

import importlib
from pathlib import Path
from types import ModuleType
from typing import NamedTuple


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    module: str  # has read(file, format, check_size) and write(file, format, picture, **extras)
    bits: int | None  # the deepest unsigned samples; None: any samples, channels and pages
    alpha: bool = True
    profile: bool = True
    max_side: int = 2**31 - 1

    def codec(self) -> ModuleType:
        return importlib.import_module(f"torchcsc.files.{self.module}")


FORMATS = {
    format.name: format
    for format in (
        Format("PNG", (".png",), "png", 16, max_side=1_000_000),
        Format("TIFF", (".tif", ".tiff"), "tiff", None),
        Format("JPEG", (".jpg", ".jpeg"), "pillow", 8, alpha=False, max_side=65500),
        Format("WebP", (".webp",), "pillow", 8, max_side=16383),
        Format("BMP", (".bmp",), "pillow", 8, alpha=False, profile=False),
        Format("NPY", (".npy",), "npy", None, profile=False),
    )
}
SUFFIXES = {suffix: format for format in FORMATS.values() for suffix in format.suffixes}


def format_to_write(path: Path) -> Format:
    """The format that the suffix of ``path`` asks for."""
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"cannot write {path}: its name must end in one of {', '.join(SUFFIXES)}")
    return SUFFIXES[path.suffix.lower()]
