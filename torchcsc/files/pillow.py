"""JPEG, WebP and BMP files, and Pillow's images as arrays."""

import io
import math
import warnings
from typing import Any, BinaryIO

import numpy as np
from PIL import BmpImagePlugin, ExifTags, Image, ImageCms, JpegImagePlugin, WebPImagePlugin

from torchcsc.files.picture import Picture, Resolution
from torchcsc.files.source import ContentError, SizeCheck

# Image.open would apply Pillow's process-wide limit on pixels in the place of ours.
_OPENERS: dict[str, Any] = {
    "JPEG": JpegImagePlugin.jpeg_factory,
    "WebP": WebPImagePlugin.WebPImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
}


def read(file: BinaryIO, format: str, check_size: SizeCheck) -> Picture:
    image = _OPENERS[format](file)
    check_header(image, check_size)
    return with_metadata(np.asarray(plain(image)), image, format=format)


def write(file: BinaryIO, format: str, picture: Picture) -> None:
    options: dict[str, Any] = {"exif": picture.exif or b""}
    # WebP stores grey as colour, which a grey profile does not describe.
    if picture.profile and not (format == "WebP" and picture.colour.shape[-1] == 1):
        options["icc_profile"] = picture.profile
    dpi = picture.resolution and picture.resolution.dpi()
    if dpi and max(dpi) < 2**16:
        options["dpi"] = dpi
    if format == "JPEG":
        options |= {"quality": 95, "subsampling": "4:4:4"}
        if len(options["exif"]) > 65533:  # more than a JPEG segment holds
            del options["exif"]
    elif format == "WebP":
        options |= {"lossless": True, "exact": True}
    Image.fromarray(picture.pixels()[0]).save(file, format, **options)


def check_header(image: Any, check_size: SizeCheck) -> None:
    """Refuse an image that is too large, or that is only the first of several."""
    check_size(1, image.height, image.width)
    frames = getattr(image, "n_frames", 1)
    if image.format == "MPO":
        # Cameras append previews, depth maps and gain maps, which are not pictures of their own.
        kinds = [entry["Attribute"]["MPType"] for entry in image.mpinfo[0xB002]]
        frames = 1 + sum(kind.startswith("Multi-Frame") for kind in kinds[1:])
    if frames > 1:
        raise ContentError(f"it has {frames} frames; save them as separate files or a TIFF stack")


def plain(image: Image.Image) -> Image.Image:
    """The image as grey or RGB intensities, with or without alpha."""
    if image.mode in ("LA", "RGBA", "F") or image.mode.startswith("I"):
        return image
    if image.mode == "CMYK" and (profile := image.info.get("icc_profile")):
        try:
            source, srgb = io.BytesIO(profile), ImageCms.createProfile("sRGB")
            if converted := ImageCms.profileToProfile(image, source, srgb, outputMode="RGB"):
                return converted
        except ImageCms.PyCMSError as error:
            warnings.warn(f"the CMYK colour profile is ignored ({error})", stacklevel=2)
    mode = "L" if image.mode in ("1", "L", "La") else "RGB"
    if image.has_transparency_data:
        mode += "A"
    if mode == image.mode:
        return image
    converted = image.convert(mode)
    if image.mode == "CMYK":
        converted.info.pop("icc_profile", None)
    return converted


def with_metadata(pixels: np.ndarray, image: Image.Image, **fields: Any) -> Picture:
    """The upright picture of ``pixels``, with the metadata that Pillow found in ``image``."""
    orientation, exif = _exif(image)
    profile = None if image.mode == "CMYK" else image.info.get("icc_profile")
    picture = Picture.of(
        pixels, profile=profile, resolution=_resolution(image), exif=exif, **fields
    )
    return picture.upright(orientation)


def _resolution(image: Image.Image) -> Resolution | None:
    x, y = map(float, image.info.get("dpi") or image.info.get("aspect") or (0, 0))
    if not 0 < x * y < math.inf:
        return None
    return Resolution(x, y, "inch" if "dpi" in image.info else "none")


def _exif(image: Image.Image) -> tuple[object, bytes | None]:
    orientation = None
    try:
        exif = image.getexif()
        orientation = exif.pop(ExifTags.Base.Orientation, None)
        return orientation, exif.tobytes() if exif else None
    except Exception as error:  # damaged EXIF data is common, and the pixels do not depend on it
        warnings.warn(f"damaged EXIF data is ignored ({error})", stacklevel=2)
        return orientation, None
