"""Before and after, side by side."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torchcsc.files.formats import format_to_write
from torchcsc.files.picture import Picture
from torchcsc.files.samples import rescale
from torchcsc.files.writing import check_fits, write_picture

_GAP = 8
_STRETCH = 30  # The asinh curve is linear up to one part in so many of the range.


def write_comparison(
    path: Path, panels: dict[str, np.ndarray], overwrite: bool, insets: dict[str, np.ndarray]
) -> None:
    """Write ``(H, W, C)`` images under their labels, on one 8-bit scale, with any inset PSFs."""
    before, after = next(iter(panels.values())), list(panels.values())[-1]
    height, width, channels = after.shape
    low, high, stretched = _scale(before, after)
    text_size = max(10, width // 28)
    top = 2 * text_size
    canvas = Image.new("RGB", (len(panels) * (width + _GAP) - _GAP, top + height), "white")
    draw, font = ImageDraw.Draw(canvas), ImageFont.load_default(text_size)
    for number, (label, image) in enumerate(panels.items()):
        left = number * (width + _GAP)
        shown = image if channels == 3 else image[..., 0]
        shown = np.nan_to_num(shown - np.result_type(image.dtype, np.float32).type(low), copy=False)
        shown = shown.clip(0, high - low) / ((high - low) or 1)
        if stretched:
            shown = np.arcsinh(_STRETCH * shown) / np.arcsinh(_STRETCH)
        canvas.paste(Image.fromarray(rescale(shown, 1, np.uint8)), (left, top))
        caption = f"{label} (asinh)" if stretched else label
        draw.text((left + text_size // 2, text_size // 2.5), caption, "black", font)
        if label in insets and insets[label].size > 1:
            canvas.paste(_inset(insets[label], max(min(height, width) // 5, 1)), (left, top))
    picture, format = Picture.of(np.asarray(canvas)), format_to_write(path)
    check_fits(picture, format, path)
    write_picture(path, picture, format, overwrite=overwrite)


def _inset(psf: np.ndarray, size: int) -> Image.Image:
    psf = psf if psf.ndim == 2 else psf.max(0)
    side = max(psf.shape) + 2
    inset, spot = Image.new("L", (side, side)), Image.fromarray(rescale(psf, psf.max(), np.uint8))
    inset.paste(spot, ((side - spot.width) // 2, (side - spot.height) // 2))
    return inset.resize((size, size), Image.Resampling.NEAREST)


def _scale(before: np.ndarray, after: np.ndarray) -> tuple[float, float, bool]:
    """Return the values for black and white, and whether the range between them is stretched.

    A few stars or beads would leave all else black. Such images are clipped at percentiles, and
    get the asinh curve of Lupton et al. (2004).
    """
    seen, sharp = (x[np.isfinite(x)] for x in (before, after))
    if not (seen.size and sharp.size):
        return 0, 1, False
    if after.dtype == np.uint8 and sharp.max() >= 64:
        return 0, 255, False
    low, high = float(sharp.min()), float(sharp.max())
    dark, usual, bright = np.percentile(seen, (0.5, 90, 99.9)).tolist()
    if usual - dark >= 0.1 * (high - low):
        return low, high, False
    return dark, bright if bright > dark else high, True
