"""HEIC files, as phones save them, through pillow-heif."""

from typing import Any, BinaryIO

import numpy as np
import pillow_heif

from torchcsc.files.picture import Picture
from torchcsc.files.pillow import check_frames, with_metadata
from torchcsc.files.source import SizeCheck


def read(file: BinaryIO, format: str, check_size: SizeCheck) -> Picture:
    image = pillow_heif.open_heif(file, convert_hdr_to_8bit=False)
    check_size(1, image.size[1], image.size[0])
    check_frames(len(image))
    info = image.info
    beside = info.get("depth_images") or info.get("aux")
    primaries = info.get("nclx_profile")
    unusual = primaries and primaries["color_primaries"] not in (1, 2)
    return with_metadata(
        np.array(image),
        info,
        turned=True,  # by the decoder
        format=format,
        extras={"primaries": primaries},
        own=("the colour primaries",) if unusual else (),
        lost=("the depth or gain map",) if beside else (),
    )


def write(file: BinaryIO, format: str, picture: Picture, primaries: Any = None) -> None:
    pixels = picture.pixels()[0]
    mode = ("L", "LA", "RGB", "RGBA")[np.atleast_3d(pixels).shape[2] - 1]
    image = pillow_heif.from_bytes(mode, pixels.shape[1::-1], pixels.tobytes())
    known = {"exif": picture.exif, "xmp": picture.xmp, "icc_profile": picture.profile}
    known["nclx_profile"] = primaries
    image.info.update({name: value for name, value in known.items() if value})
    image.save(file, quality=90, chroma=444, save_nclx_profile=True)
