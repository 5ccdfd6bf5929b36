"""Turning the options into the object that restores each picture, or refusing them."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from torchcsc.cli.masks import read_mask, read_region
from torchcsc.cli.processes import choose_device
from torchcsc.cli.reshaping import ReshapingDeblur
from torchcsc.cli.stacks import StackDeblur
from torchcsc.cli.stars import Stars
from torchcsc.files.psf import read_psf, read_psf_grid
from torchcsc.models.registry import restorer_for
from torchcsc.physics import VaryingBlur
from torchcsc.psf.blind.estimate import Search
from torchcsc.restoration.deblur import shared_model
from torchcsc.restoration.samples import ArrayDeblur


def deblur_for(options: Namespace) -> StackDeblur | ReshapingDeblur:
    psfs = [_psf(given, options) for given in options.channel_psf or [options.psf]]
    if options.psf_grid:
        psfs = [VaryingBlur(read_psf_grid(options.psf_grid, max_side=options.max_psf_side))]
        if options.save_psf or options.psf_region:
            raise ValueError(
                "--psf-grid gives the blur, so --save-psf and --psf-region have no use"
            )
    reshaping = options.command in ("upscale", "demosaic")
    if reshaping and not (psfs[0] is None or (isinstance(psfs[0], Tensor) and psfs[0].ndim == 2)):
        raise ValueError(f"{options.command} takes a known 2-D PSF, such as gaussian:1.2")
    ndim, *others = {psf.ndim if isinstance(psf, Tensor) else 2 for psf in psfs}
    if others:
        raise ValueError("--channel-psf gives both 2-D and 3-D PSFs; expected one kind")
    if options.save_psf and (ndim == 3 or len(psfs) > 1):
        raise ValueError("--save-psf writes one 2-D PSF, but there are several, or a 3-D one")
    if options.preview and (ndim == 3 or len(psfs) > 1 or isinstance(psfs[0], VaryingBlur | Stars)):
        raise ValueError("--preview shows one 2-D PSF, which is given or estimated from edges")
    if options.preview and (options.compare or options.residual):
        raise ValueError("--preview restores only a crop, so --compare and --residual have no use")
    if options.region and options.residual:
        raise ValueError("--residual is that of a whole image, and cannot go with --region")
    mask = read_mask(options)
    names = ("strength", "linear_light", "memory", "gain", "offset", "read_noise")
    settings = {name: value for name, value in vars(options).items() if name in names}
    device, clipped = choose_device(options.device), getattr(options, "mask_clipped", False)
    stars = any(isinstance(x, Stars) for x in psfs)
    model = "photons" if options.model == "auto" and stars else options.model
    settings |= {"model": shared_model(model, ndim, device), "ndim": ndim}
    settings["residual"] = bool(options.residual)
    if options.residual and not restorer_for(settings["model"]).counts_photons:
        raise ValueError("--residual needs a detector's noise, and so --model photons")
    settings["region"] = read_region(options.region, options)
    build = partial(
        ArrayDeblur, noise=options.noise, device=device, mask_clipped=clipped, **settings
    )
    if reshaping:
        factor, pattern = getattr(options, "factor", None), getattr(options, "pattern", None)
        return ReshapingDeblur(build, psfs[0], mask, options.float, factor, pattern)
    return StackDeblur(build, psfs, mask, options.command == "inpaint", options.float)


def _psf(psf: Any, options: Namespace) -> Any:
    if isinstance(psf, Search):
        uniform = bool(options.save_psf or options.preview)  # Their file holds one PSF.
        return psf._replace(region=read_region(options.psf_region, options), uniform=uniform)
    if options.psf_region:
        raise ValueError("--psf-region is where the blur is estimated, but --psf gives the blur")
    if not isinstance(psf, Path):
        return psf
    limits = {"max_side": options.max_psf_side, "max_text_bytes": options.max_text_bytes}
    return read_psf(psf, ndim=None, **limits)
