"""``--preview``: one sheet that shows a telling crop at several strengths."""

import shlex
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsc.cli.jobs import Job
from torchcsc.cli.record import found_blur
from torchcsc.files.picture import Picture
from torchcsc.models.restorer import BlurEstimate, Estimates
from torchcsc.ops.regions import bounds, inside
from torchcsc.psf.blind.estimate import Finding, Search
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
MOST_CANDIDATES = 3  # that are shown if no blur is found
# These change the result, and so are repeated in the command that is printed.
REPEATED = ("model", "noise", "mask", "region", "gain", "offset", "read_noise")
FLAGS = ("invert_mask", "mask_clipped", "float")


class Trial(NamedTuple):
    label: str  # the options that give this result
    psf: Tensor
    strength: float


class Preview(NamedTuple):
    panels: dict[str, np.ndarray]
    insets: dict[str, np.ndarray]  # the PSF to show in some of them
    estimates: Estimates
    psf: Tensor  # to be saved


def make_preview(
    job: Job, picture: Picture, settings: Settings, mask: np.ndarray | None
) -> Preview:
    """Restore a crop of the middle page at several strengths, or with several rejected PSFs."""
    if picture.bayer:
        raise ValueError("--preview cannot show a colour mosaic; demosaic it first")
    page = len(picture.colour) // 2
    colour, blank = picture.colour[page], picture.blank((page,))
    observed = np.ones(colour.shape, bool) if blank is None else ~blank
    observed = observed if mask is None else observed & mask[..., None]
    settings = settings.with_options(white=picture.white)
    searches = isinstance(settings.blur, Search)
    found = Finding(BlurEstimate(settings.blur, "restored"))
    if searches:
        device = settings.model.dictionary.device
        tensors = as_tensors(colour, None if observed.all() else observed, device)
        observed_range(*tensors)
        found = on_host(estimate_blur(*tensors, settings))
    if found.linear_light is not None:
        settings = settings.with_options(linear_light=found.linear_light)
    trials, saved = _trials(found, settings.options.strength, job)
    if settings.region is not None:
        area = bounds(inside(settings.region, *colour.shape[:2]))
        colour, observed = colour[area], observed[area]
    wide, shown = _crop(colour, observed, max((max(x.psf.shape) for x in trials), default=0))
    colour, observed = colour[wide], observed[wide]
    panels, estimates = {"before": colour[shown]}, Estimates()
    for number, (label, psf, strength) in enumerate(trials):
        own = settings.with_options(strength=strength)._replace(
            blur=psf, region=None, progress=None
        )
        seen = None if observed.all() else observed
        sharp, estimated = restore_samples(colour, seen, own, colour.dtype)
        panels[label] = sharp[shown]
        estimates = estimated if number == 1 and not found.rejected else estimates
    insets = {x.label: x.psf.cpu().numpy() for x in (trials if found.rejected else trials[-1:])}
    return Preview(
        panels, insets, estimates._replace(blurs=(found.blur,) if searches else None), saved
    )


def _trials(found: Finding, strength: float, job: Job) -> tuple[list[Trial], Tensor]:
    """Return what to show, and the PSF for the file beside the sheet.

    That file holds one PSF, so only the best of the rejected ones that have no name is shown.
    """
    psf = found.blur.psf
    if not found.rejected:
        values = [_rounded(x * found.blur.strength * strength) for x in STRENGTHS]
        return [Trial(f"--strength {x:g}", psf, x) for x in values if psf.numel() > 1], psf
    best: dict[str | None, Tensor] = {}
    for candidate in found.rejected:
        best.setdefault(candidate.name, candidate.psf)
    trials = [Trial(f"--psf {name or _as_word(job.psf)}", x, strength) for name, x in best.items()]
    return trials[:MOST_CANDIDATES], best.get(None, psf)


def reusing_command(job: Job, estimates: Estimates, options: Namespace) -> str:
    """Return the command that restores the whole picture with the PSF of its preview."""
    name, strength = (x.name, x.strength) if (x := found_blur(estimates)) else (None, 1.0)
    words = ["torchcsc", "deblur", _as_word(job.source), "--psf", name or _as_word(job.psf)]
    words += ["--strength", f"{_rounded(strength * options.strength):g}"]
    for option in REPEATED:
        if (value := getattr(options, option)) not in (None, "auto"):
            text = ",".join(map(str, value)) if isinstance(value, tuple) else value
            words.append(f"--{option.replace('_', '-')}={text}")
    words += [f"--{flag.replace('_', '-')}" for flag in FLAGS if getattr(options, flag)]
    if options.linear_light is not None:
        words.append("--linear-light" if options.linear_light else "--no-linear-light")
    elif (
        found_blur(estimates)
        and estimates.linear_light is not None
        and estimates.linear_light.all()
    ):
        words.append("--linear-light")  # A PSF in a file does not say that it comes from lights.
    output = Path(job.output).with_name(f"sharp-{job.source.name}")
    return shlex.join(map(str, [*words, "-o", _as_word(output)]))


def _as_word(path: Path | None) -> str:
    """Return a path as it must be typed so as not to pass for an option."""
    return f"./{path}" if str(path).startswith("-") else str(path)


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
