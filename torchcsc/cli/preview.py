"""``--preview``: one sheet that shows a telling crop at several strengths."""

import shlex
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch

from torchcsc.cli.comparison import write_comparison
from torchcsc.cli.jobs import Job
from torchcsc.cli.record import found_blur
from torchcsc.files.picture import Picture
from torchcsc.models.restorer import Estimates
from torchcsc.ops.regions import bounds, inside
from torchcsc.psf.blind.estimate import Search
from torchcsc.psf.blind.grey import working_grey
from torchcsc.psf.blind.pyramid import select_patches
from torchcsc.restoration.samples import (
    as_planes,
    as_tensors,
    observed_range,
    on_host,
    restore_samples,
)
from torchcsc.restoration.settings import Settings
from torchcsc.restoration.tensors import estimate_blur

SIDE = 400  # pixels across the crop
STRENGTHS = (0.5, 1, 2)  # as factors on the strength that would be used
# These change the result, and so are repeated in the command that is printed.
REPEATED = ("model", "noise", "mask", "region", "gain", "offset", "read_noise")
FLAGS = ("invert_mask", "mask_clipped", "float")


def write_preview(
    job: Job, picture: Picture, settings: Settings, mask: np.ndarray | None, overwrite: bool
) -> Estimates:
    """Write the sheet for the middle page, and return what was estimated."""
    if picture.bayer:
        raise ValueError("--preview cannot show a colour mosaic; demosaic it first")
    page = len(picture.colour) // 2
    colour, blank = picture.colour[page], picture.blank((page,))
    observed = np.ones(colour.shape, bool) if blank is None else ~blank
    observed = observed if mask is None else observed & mask[..., None]
    settings, blur = settings.with_options(white=picture.white), None
    if isinstance(settings.blur, Search):
        device = settings.model.dictionary.device
        tensors = as_tensors(colour, None if observed.all() else observed, device)
        observed_range(*tensors)
        blur = on_host(estimate_blur(*tensors, settings))
    psf, strength = (settings.blur, 1.0) if blur is None else (blur.psf, blur.strength)
    if settings.region is not None:
        area = bounds(inside(settings.region, *colour.shape[:2]))
        colour, observed = colour[area], observed[area]
    wide, shown = _crop(colour, observed, max(psf.shape))
    colour, observed = colour[wide], observed[wide]
    panels, estimates = {"before": colour[shown]}, Estimates()
    for factor in STRENGTHS if psf.numel() > 1 else ():
        value = _rounded(factor * strength * settings.options.strength)
        own = settings.with_options(strength=value)._replace(blur=psf, region=None, progress=None)
        seen = None if observed.all() else observed
        sharp, estimated = restore_samples(colour, seen, own, colour.dtype)
        panels[f"--strength {value:g}"] = sharp[shown]
        estimates = estimated if factor == 1 else estimates
    write_comparison(job.output, panels, overwrite, psf.cpu().numpy())
    return estimates._replace(blurs=blur and (blur,))


def reusing_command(job: Job, estimates: Estimates, options: Namespace) -> str:
    """Return the command that restores the whole picture with the PSF of its preview."""
    name, strength = (x.name, x.strength) if (x := found_blur(estimates)) else (None, 1.0)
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
