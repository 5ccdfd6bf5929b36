"""The commands, their options and their help."""

import argparse
import importlib.metadata
from pathlib import Path
from typing import Any, NoReturn

from torchcsc.cli import values
from torchcsc.files.formats import (
    MAX_PIXELS,
    MAX_PSF_SIDE,
    MAX_TEXT_BYTES,
    SUFFIXES,
)

_EXAMPLES = {
    "demo": ["torchcsc demo"],
    "deblur": [
        "torchcsc deblur shaken.jpg -o sharp.png",
        "torchcsc deblur shaken.jpg --preview -o sheet.png",
        "torchcsc deblur soft.jpg --psf gaussian:1.5 -o sharp.png",
        "torchcsc deblur shaken.png --psf motion:15,30 -o sharp.png --compare both.png",
        "torchcsc deblur scans/ --psf measured.tif -o restored/ --skip-existing",
        "torchcsc deblur stack.tif --psf bead.tif -o sharp.tif",
        "torchcsc deblur galaxy.fits --psf moffat:3.5 --model photons -o sharp.fits",
    ],
    "denoise": ["torchcsc denoise grainy.png -o clean.png"],
    "inpaint": ["torchcsc inpaint scratched.png --mask scratches.png -o whole.png"],
    "upscale": ["torchcsc upscale small.png --factor 3 -o large.png"],
    "demosaic": ["torchcsc demosaic raw.fits -o colour.fits"],
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, examples: list[str], **settings: Any) -> None:
        super().__init__(
            epilog="\n  ".join(["examples:", *examples]),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
            **settings,
        )

    def error(self, message: str) -> NoReturn:
        line = " ".join(message.splitlines())
        self.exit(2, f"torchcsc: error: {line} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        [example for examples in _EXAMPLES.values() for example in examples],
        prog="torchcsc",
        description="Restore images by convolutional sparse coding.",
    )
    version = importlib.metadata.version("torchcsc")
    parser.add_argument("--version", action="version", version=f"torchcsc {version}")
    parser.add_argument("-q", "--quiet", action="store_true", help="print errors only")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        return commands.add_parser(
            name, help=summary, description=description, examples=_EXAMPLES[name]
        )

    demo = command("demo", "blur a bundled photograph, restore it, and write both side by side")
    demo.add_argument(
        "-o",
        "--output",
        type=values.path,
        metavar="FILE",
        help="the picture (default: demo.png, or if that is taken demo-2.png and so on)",
    )
    _add_common(demo)

    deblur = command("deblur", "remove camera shake, defocus or another blur")
    blurs = deblur.add_mutually_exclusive_group()
    blurs.add_argument(
        "--psf",
        type=values.psf,
        default="auto",
        help="the blur, in pixels, as the image is displayed: gaussian:SIGMA, disk:RADIUS, "
        "motion:LENGTH,ANGLE (degrees anticlockwise), moffat:FWHM,BETA, airy:RADIUS, "
        "microscope:NA,WAVELENGTH,INDEX,SLICE,PIXEL (nanometres), or an image, stack, .npy, .mat "
        "or text file. A 3-D PSF restores z-stacks as volumes. "
        "auto (default) estimates it, and gaussian, disk or motion alone estimates the numbers. "
        "point:X,Y takes it from the star or the trail of a light at that place. "
        "stars averages the image's stars or beads, and moffat alone is fitted to them",
    )
    blurs.add_argument(
        "--channel-psf",
        type=values.psf,
        action="append",
        metavar="PSF",
        help="in the place of --psf, once for each channel in turn",
    )
    blurs.add_argument(
        "--psf-grid",
        type=Path,
        metavar="FILE",
        help="for a blur that varies: an .npy file of PSFs (rows, columns, height, width), "
        "evenly spaced from corner to corner",
    )
    deblur.add_argument(
        "--psf-region",
        type=values.region,
        metavar="LEFT,TOP,WIDTH,HEIGHT",
        help="estimate the blur in this part of the image alone, and undo it everywhere",
    )
    deblur.add_argument(
        "--region",
        type=values.region,
        metavar="LEFT,TOP,WIDTH,HEIGHT",
        help="deblur this part alone, with a soft edge; or an image that is white in that part",
    )
    deblur.add_argument(
        "--preview",
        action="store_true",
        help="write to OUT a sheet with a crop at three strengths, and print the command that "
        "restores the whole image with the same PSF",
    )
    deblur.add_argument(
        "--save-psf",
        type=values.path,
        metavar="PATH",
        help="write the PSF as an image or .npy file for --psf; a folder when OUT is one",
    )
    limits = _add_restoring(deblur, needs_mask=False)
    _add_limit(limits, "--max-psf-side", MAX_PSF_SIDE, "height or width of a PSF file")
    _add_limit(limits, "--max-text-bytes", MAX_TEXT_BYTES, "size of a PSF text file")

    denoise = command("denoise", "remove noise")
    _add_restoring(denoise, needs_mask=False)
    inpaint = command("inpaint", "fill in missing pixels; the rest change only with --noise")
    _add_restoring(inpaint, needs_mask=True)
    upscale = command("upscale", "enlarge by a whole factor")
    upscale.add_argument(
        "--factor", type=int, choices=(2, 3, 4), default=2, help="along each axis (default: 2)"
    )
    demosaic = command("demosaic", "turn the samples of a Bayer colour filter array into RGB")
    demosaic.add_argument(
        "--pattern",
        type=str.upper,
        choices=("RGGB", "BGGR", "GRBG", "GBRG"),
        help="of the top left 2×2 pixels, as displayed (default: what the file declares)",
    )
    for reshaping, usual in ((upscale, "a bicubic reduction"), (demosaic, "none")):
        reshaping.add_argument(
            "--psf",
            type=values.psf,
            help=f"a known blur, in the result's pixels (default: {usual})",
        )
        _add_restoring(reshaping, needs_mask=False)
        reshaping.set_defaults(max_psf_side=MAX_PSF_SIDE, max_text_bytes=MAX_TEXT_BYTES)
    for other in (denoise, inpaint, upscale, demosaic):
        other.set_defaults(
            psf=None, channel_psf=None, psf_grid=None, psf_region=None, save_psf=None
        )
        other.set_defaults(region=None, preview=False)
    # cli/train.py parses these arguments, since it needs torch for that.
    train = commands.add_parser("train", help="train on your data", examples=[], prefix_chars="+")
    train.add_argument("arguments", nargs=argparse.REMAINDER)
    return parser


def _add_restoring(parser: argparse.ArgumentParser, needs_mask: bool) -> Any:
    """Add what the commands on users' files share, and return the group of limits."""
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        type=values.path,
        metavar="IN",
        help="PNG, JPEG, TIFF, WebP, BMP, HEIC, FITS or .npy files, or folders of them",
    )
    add(
        "-o",
        "--output",
        type=values.path,
        required=True,
        metavar="OUT",
        help="a file, whose suffix chooses the format, or a folder, where names and formats stay",
    )
    add(
        "--strength",
        type=values.factor,
        default=1.0,
        metavar="FACTOR",
        help="to taste: 2 has more effect than the automatic choice, 0.5 less (default: 1)",
    )
    add(
        "--noise",
        type=values.noise,
        metavar="SIGMA",
        help="standard deviation of white noise: a fraction of full scale for integer files, such "
        "as 0.01, and in the file's units for float files (default: estimated)",
    )
    add(
        "--mask",
        type=values.path,
        required=needs_mask,
        metavar="FILE",
        help="an image of the same size: black where pixels are missing, white where they are good",
    )
    add("--invert-mask", action="store_true", help="white marks the missing pixels instead")
    add("--mask-clipped", action="store_true", help="the highest value is clipped, whatever it is")
    add(
        "--linear-light",
        action=argparse.BooleanOptionalAction,
        help="whether the blur acted in linear light or on sRGB values (default: estimated)",
    )
    add(
        "--compare",
        type=values.path,
        metavar="PATH",
        help="also write before and after side by side; a folder when OUT is one",
    )
    add(
        "--format",
        type=lambda text: text.lower().lstrip("."),
        choices=[suffix[1:] for suffix in SUFFIXES],
        metavar="SUFFIX",
        help="the format of the files written into a folder, such as png or tif",
    )
    add("--float", action="store_true", help="write floats, in the same units, so nothing clips")
    add = parser.add_argument_group(
        "photon counts, with --model photons (default: estimated)"
    ).add_argument
    add("--gain", type=values.positive, help="photons, or electrons, per unit of the file")
    add("--offset", type=values.number, help="the value without light; minus a subtracted sky")
    add("--read-noise", type=values.noise, metavar="SIGMA", help="in photons")
    add(
        "--residual",
        type=values.path,
        metavar="PATH",
        help="also write the misfit in standard deviations; a folder when OUT is one",
    )
    existing = _add_common(parser)
    existing.add_argument(
        "--skip-existing", action="store_true", help="write only the files that are missing"
    )
    limits = parser.add_argument_group("limits")
    _add_limit(limits, "--max-pixels", MAX_PIXELS, "pixels in an image, over all its pages")
    return limits


def _add_common(parser: argparse.ArgumentParser) -> Any:
    """Add what all commands share, and return the group of ways to treat existing files."""
    add = parser.add_argument
    add(
        "--model",
        default="auto",
        help="auto (default), photons for counts, another name, or a file",
    )
    add("--device", help="cpu, cuda, cuda:1, mps... (default: cuda if there is one, else cpu)")
    add(
        "--memory",
        type=values.byte_count,
        metavar="SIZE",
        help="budget for the solver, such as 500MB; larger images are restored in tiles",
    )
    # No default here, so that a --quiet before the command holds too.
    add("-q", "--quiet", action="store_true", default=argparse.SUPPRESS, help="print errors only")
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("-f", "--force", action="store_true", help="overwrite existing files")
    return existing


def _add_limit(group: Any, flag: str, default: int, what: str) -> None:
    group.add_argument(
        flag, type=values.count, default=default, metavar="N", help=f"{what} (default: {default})"
    )
