"""Turning the options into the settings of a restoration, or refusing them."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchcsc.cli.masks import read_region
from torchcsc.cli.processes import choose_device
from torchcsc.files.picture import Picture
from torchcsc.files.psf import read_psf, read_psf_grid
from torchcsc.models.photons.detector import check_proportions
from torchcsc.models.registry import restorer_for
from torchcsc.models.restorer import Options
from torchcsc.physics import Downsample, Mosaic, VaryingBlur
from torchcsc.physics.blur import BAYER_PATTERNS
from torchcsc.psf.blind.estimate import Search
from torchcsc.restoration.settings import Settings, shared_model
from torchcsc.restoration.stars import Stars


def settings_for(options: Namespace) -> list[Settings]:
    """Return the settings for all channels, or for each."""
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
    stars = any(isinstance(x, Stars) for x in psfs)
    name = "photons" if options.model == "auto" and stars else options.model
    model = shared_model(name, ndim, choose_device(options.device))
    if options.residual and not restorer_for(model).counts_photons:
        raise ValueError("--residual needs a detector's noise, and so --model photons")
    given = {name: value for name, value in vars(options).items() if name in Options._fields}
    wanted = Options(**given)._replace(residual=bool(options.residual))
    rest = options.noise, wanted, options.memory, None, ndim, read_region(options.region, options)
    return [Settings(model, psf, *rest).checked() for psf in psfs]


def fitted_to(picture: Picture, settings: Settings, options: Namespace) -> Settings:
    """Check the settings against a picture, and add the operator of ``upscale`` or ``demosaic``."""
    if any(x is not None for x in (options.gain, options.offset, options.read_noise)):
        low, high = (float(x.reduce(picture.colour, axis=None)) for x in (np.fmin, np.fmax))
        check_proportions(low, high, settings.options)
    if options.command == "upscale":
        if picture.bayer:
            raise ValueError("it is a colour mosaic; run torchcsc demosaic on it first")
        return settings._replace(blur=Downsample(options.factor, settings.blur)).checked()
    if options.command == "demosaic":
        pattern = options.pattern or picture.bayer
        if picture.colour.shape[-1] != 1:
            raise ValueError(f"it has {picture.colour.shape[-1]} channels, but a mosaic has one")
        if pattern not in BAYER_PATTERNS:
            raise ValueError(
                f"it declares no Bayer pattern; give --pattern {'|'.join(BAYER_PATTERNS)}"
            )
        return settings._replace(blur=Mosaic(pattern, settings.blur)).checked()
    return settings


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
