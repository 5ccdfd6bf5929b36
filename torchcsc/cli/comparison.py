"""Before and after, side by side."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torchcsc.files.formats import format_to_write
from torchcsc.files.picture import Picture
from torchcsc.files.samples import rescale
from torchcsc.files.writing import check_fits, write_picture

_GAP = 8


def write_comparison(
    path: Path,
    before: np.ndarray,
    after: np.ndarray,
    labels: tuple[str, str],
    overwrite: bool,
    psf: np.ndarray | None = None,
) -> None:
    """Write two ``(H, W, C)`` images under their labels, on one 8-bit scale, and a PSF inset."""
    height, width, channels = after.shape
    low, high = (0, 255) if after.dtype == np.uint8 else (float(after.min()), float(after.max()))
    text_size = max(10, width // 28)
    top = 2 * text_size
    canvas = Image.new("RGB", (2 * width + _GAP, top + height), "white")
    draw, font = ImageDraw.Draw(canvas), ImageFont.load_default(text_size)
    for left, image, label in zip((0, width + _GAP), (before, after), labels, strict=True):
        shown = image if channels == 3 else image[..., 0]
        shown = np.nan_to_num(shown - np.result_type(image.dtype, np.float32).type(low), copy=False)
        shown = rescale(shown.clip(0, high - low), (high - low) or 1, np.uint8)
        canvas.paste(Image.fromarray(shown), (left, top))
        draw.text((left + text_size // 2, text_size // 2.5), label, "black", font)
    if psf is not None:
        side = max(psf.shape) + 2
        inset = Image.new("L", (side, side))
        spot = Image.fromarray(rescale(psf, psf.max(), np.uint8))
        inset.paste(spot, ((side - spot.width) // 2, (side - spot.height) // 2))
        side = max(min(height, width) // 5, 1)
        canvas.paste(inset.resize((side, side), Image.Resampling.NEAREST), (width + _GAP, top))
    picture, format = Picture.of(np.asarray(canvas)), format_to_write(path)
    check_fits(picture, format, path)
    write_picture(path, picture, format, overwrite=overwrite)
