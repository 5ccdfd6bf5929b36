"""``--preview``: one sheet that shows a telling crop at several strengths."""

import shlex
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from torchcsc.cli.comparison import write_comparison
from torchcsc.cli.jobs import Job
from torchcsc.files.picture import Picture
from torchcsc.models.restorer import Estimates
from torchcsc.ops.regions import bounds, inside
from torchcsc.progress import Progress
from torchcsc.psf.blind.grey import working_grey
from torchcsc.psf.blind.pyramid import select_patches
from torchcsc.restoration.deblur import Restored
from torchcsc.restoration.samples import ArrayDeblur, as_planes

SIDE = 400  # pixels across the crop
STRENGTHS = (0.5, 1, 2)  # as factors on the strength that would be used
# These change the result, and so are repeated in the command that is printed.
REPEATED = ("model", "noise", "mask", "region", "gain", "offset", "read_noise")
FLAGS = ("invert_mask", "mask_clipped", "float")


def write_preview(
    job: Job,
    picture: Picture,
    deblur: ArrayDeblur,
    build: Callable[..., ArrayDeblur],
    mask: np.ndarray | None,
    options: Namespace,
    progress: Progress,
) -> Restored:
    """Write the sheet for the middle page, and return what was found.

    ``deblur`` would restore the whole picture, and ``build`` makes others like it.
    """
    if picture.bayer:
        raise ValueError("--preview cannot show a colour mosaic; demosaic it first")
    page = len(picture.colour) // 2
    colour, blank = picture.colour[page], picture.blank((page,))
    observed = np.ones(colour.shape, bool) if blank is None else ~blank
    observed = observed if mask is None else observed & mask[..., None]
    blur = deblur.find_blur(colour, picture.white, None if observed.all() else observed, progress)
    psf, strength = (deblur.psf, 1.0) if blur is None else (blur.psf, blur.strength)
    assert psf is not None
    if blur is not None and blur.advice is not None:
        warnings.warn(blur.advice, stacklevel=1)
    if deblur.region is not None:
        area = bounds(inside(deblur.region, *colour.shape[:2]))
        colour, observed = colour[area], observed[area]
    wide, shown = _crop(colour, observed, max(psf.shape))
    colour, observed = colour[wide], observed[wide]
    panels, estimates = {"before": colour[shown]}, Estimates()
    for factor in STRENGTHS if psf.numel() > 1 else ():
        value = _rounded(factor * strength * options.strength)
        sharp, how = build(psf, strength=value, region=None).restore(
            colour, picture.white, None if observed.all() else observed
        )
        panels[f"--strength {value:g}"] = sharp[shown]
        estimates = how.estimates if factor == 1 else estimates
    write_comparison(job.output, panels, options.force, psf.cpu().numpy())
    return Restored(torch.empty(0), estimates._replace(blurs=blur and (blur,)))


def reusing_command(job: Job, how: Restored, options: Namespace) -> str:
    """Return the command that restores the whole picture with the PSF of its preview."""
    name, strength = (None, 1.0) if how.found is None else (how.found.name, how.found.strength)
    words = ["torchcsc", "deblur", job.source, "--psf", name or job.psf]
    words += ["--strength", f"{_rounded(strength * options.strength):g}"]
    for option in REPEATED:
        if (value := getattr(options, option)) not in (None, "auto"):
            text = ",".join(map(str, value)) if isinstance(value, tuple) else value
            words.append(f"--{option.replace('_', '-')}={text}")
    words += [f"--{flag.replace('_', '-')}" for flag in FLAGS if getattr(options, flag)]
    if options.linear_light is not None:
        words.append("--linear-light" if options.linear_light else "--no-linear-light")
    output = Path(job.output).with_name(f"sharp-{job.source.name}")
    return shlex.join(map(str, [*words, "-o", output]))


def _crop(colour: np.ndarray, observed: np.ndarray, margin: int) -> tuple[tuple, tuple]:
    """Index the square with the most edges: with a margin in the image, and without in that."""
    image = as_planes(np.where(observed, colour, 0), torch.float32)
    grey, unusable = working_grey(
        image, None if observed.all() else as_planes(observed, torch.float32)
    )
    square = np.s_[:SIDE, :SIDE]
    if min(colour.shape[:2]) > SIDE // 4:
        square = select_patches(grey, unusable, SIDE, 1)[0][1:]
    starts = [max((part.start or 0) - margin, 0) for part in square]
    wide = (slice(n, part.stop + margin) for n, part in zip(starts, square, strict=True))
    shown = (slice(x.stop - SIDE - n, x.stop - n) for n, x in zip(starts, square, strict=True))
    return tuple(wide), tuple(shown)


def _rounded(strength: float) -> float:
    return float(f"{min(max(strength, 1e-3), 1e3):.2g}")
