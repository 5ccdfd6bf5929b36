"""Restoring tensors, which every image passes through: find its blur, and run the model on it."""

import warnings
from functools import partial

import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.memory import require_memory
from torchcsc.models.registry import restorer_for
from torchcsc.models.restorer import Estimates, Planes, Restorer, joined
from torchcsc.ops.regions import bounds, cropped, inside, soft_edged
from torchcsc.ops.statistics import per_sample
from torchcsc.parameters import frozen_on
from torchcsc.physics import VaryingBlur
from torchcsc.psf.blind.estimate import Finding, Search, find_blur
from torchcsc.restoration.operators import has_psf, is_operator, planes_for
from torchcsc.restoration.plug_and_play import Denoise, restore_through
from torchcsc.restoration.settings import Settings
from torchcsc.restoration.tiles import check_psf_size, restore_in_tiles
from torchcsc.runtime import converted, full_precision, has_values

SEARCH_PIXELS = 3e6  # The search for a blur takes about as long as restoring so many.
SHARP_STRENGTH = 0.75  # for denoising an image that shows no blur
MUCH_KEPT = 0.2  # the share of a blurred picture that may come out unchanged without a warning
Restored = tuple[Tensor, Estimates]


def restore_tensor(image: Tensor, mask: Tensor | None, settings: Settings) -> Restored:
    """Check a user's image and mask, and restore it as ``Deblur`` documents."""
    if mask is not None and checks.as_tensor("mask", mask).ndim == 0:
        raise ValueError(
            f"mask must have axes, got the number {float(mask):g}; to give the noise level "
            "with each call, as plug-and-play methods do, use Denoiser"
        )
    if is_operator(settings.blur) and not has_psf(settings.blur):
        return _plug_and_play(image, mask, settings)
    images = checks.batched("image", image, settings.ndim)
    if images.shape[1] > 4 and images.shape[-1] in (1, 3, 4):
        raise ValueError(
            f"image has shape {tuple(image.shape)}, so its channels seem to come last; put "
            f"them first with image.movedim(-1, {-settings.ndim - 1}). If it really has "
            f"{images.shape[1]} channels, pass them as a batch of single channels"
        )
    images, mask = checks.observed("image", images, mask)
    if mask is not None:
        mask = mask.expand(-1, -1, *images.shape[2:])
    # An image on the host stays there, and only its tiles go to the model's GPU.
    device = settings.model.dictionary.device if images.is_cpu else images.device
    model = frozen_on(settings.model, device, images.dtype)
    sharp, estimates = restore_batch(images, mask, settings._replace(model=model))
    if isinstance(settings.blur, Tensor):  # It was scaled to sum to 1.
        sums = converted(settings.blur, sharp.device, sharp.dtype).flatten(-settings.ndim).sum(-1)
        sharp = sharp / per_sample(sums if sums.ndim else sums[None], sharp)
    return (sharp if image.ndim == images.ndim else sharp[0]).to(image.dtype), estimates


def restore_batch(images: Tensor, mask: Tensor | None, settings: Settings) -> Restored:
    """Restore checked images, which are zero where the mask is. A PSF is scaled to sum to 1."""
    if not len(images):
        return images, Estimates()
    require_memory(
        (5 if settings.ndim == 2 else 2) * images.element_size() * images.numel(),
        images.device,
        f"deblurring an image of shape {tuple(images.shape)}",
        "pass fewer or smaller images at a time",
    )
    if mask is not None and has_values(mask) and not (mask > 0).flatten(2).any(2).all():
        raise ValueError("mask is zero on a whole image or channel; expected observed pixels")
    noise = settings.noise
    if noise is not None:
        noise = _for_each("noise", checks.as_tensor("noise", noise, images).flatten(), images)
    planes = Planes(images, mask, None, noise)
    if not isinstance(settings.blur, Search):
        return _restore_region(planes, settings)
    count = len(images)
    results = [
        _restore_blindly(planes.tile(slice(n, n + 1)), settings.within(n / count, (n + 1) / count))
        for n in range(count)
    ]
    return torch.cat([sharp for sharp, _ in results]), joined([x for _, x in results])


def denoiser_of(settings: Settings) -> Denoise:
    """Return a function of images and their noise level, with the settings' model and memory."""
    plain = Settings(settings.model, memory=settings.memory)
    return lambda images, sigma: restore_tensor(images, None, plain._replace(noise=sigma))[0]


def estimate_blur(image: Tensor, mask: Tensor | None, settings: Settings) -> Finding:
    """Run the ``Search`` of the settings on a batch of one, and warn if it has advice."""
    if image.ndim > 4:
        raise ValueError(
            "the PSF of a volume cannot be estimated; measure it, or use microscope_psf"
        )
    search, (white, linear_light, *_) = settings.blur, settings.options
    region = settings.region if search.region is None else search.region
    search = search._replace(white=white, linear_light=linear_light, region=region)
    found = find_blur(image, mask, search, settings.progress, settings.model.dictionary.device)
    if found.blur.advice is not None:
        warnings.warn(found.blur.advice, stacklevel=2)
    return found


def _plug_and_play(measurement: Tensor, mask: Tensor | None, settings: Settings) -> Restored:
    given, noise = checks.floating("measurement", measurement), settings.noise
    values = given.to(torch.promote_types(given.dtype, torch.float32))
    noise = None if noise is None else checks.as_tensor("noise", noise, values.real)
    prior = noise, denoiser_of(settings), settings.options.strength
    with full_precision(values.device):
        signal, level = restore_through(settings.blur, values, mask, *prior, settings.progress)
    if not (given.is_complex() or signal.is_complex()):
        signal = signal.to(given.dtype)
    return signal, Estimates(level)


def _restore_blindly(planes: Planes, settings: Settings) -> Restored:
    """Undo one image's blur. If it is sharp, denoise it; if none is found, only fill its holes."""
    share = SEARCH_PIXELS / (SEARCH_PIXELS + planes.images[0, 0].numel())
    blur, linear_light, _ = estimate_blur(planes.images, planes.mask, settings.within(0, share))
    settings = settings.within(share, 1).with_options(may_resize=False)
    if linear_light is not None:
        settings = settings.with_options(linear_light=linear_light)
    sharp, estimates = planes.images, Estimates()
    if blur.outcome != "not found":
        if restorer_for(settings.model).has_strength:
            factor = SHARP_STRENGTH if blur.outcome == "sharp" else blur.strength
            settings = settings.with_options(strength=settings.options.strength * factor)
        found = blur.psf if blur.psf_grid is None else VaryingBlur(blur.psf_grid)
        sharp, estimates = _restore_region(planes, settings._replace(blur=found))
    elif planes.mask is not None:
        sharp = sharp.where(
            planes.mask > 0, _restore_region(planes, settings._replace(blur=None))[0]
        )
    elif settings.progress is not None:
        settings.progress(1.0)
    return sharp, estimates._replace(blurs=(blur,))


def _restore_region(planes: Planes, settings: Settings) -> Restored:
    """Restore the region alone, as if nothing were known of the rest, and blend it in."""
    if settings.region is None:
        return _run_model(planes, settings)
    flags = inside(settings.region, *planes.images.shape[2:])
    images, mask = cropped(planes.images, planes.mask, flags)
    sharp, estimates = _run_model(planes._replace(images=images, mask=mask), settings)
    share, result = soft_edged(flags).to(sharp), planes.images.clone()
    share = share if mask is None else share.where(mask > 0, 1)
    result[..., *bounds(flags)] = torch.lerp(images, sharp, share)
    return result, estimates


def _run_model(planes: Planes, settings: Settings) -> Restored:
    restorer, psf = restorer_for(settings.model), settings.blur
    if is_operator(settings.blur):
        planes = planes_for(settings.blur, planes)
        planes, psf = planes._replace(psf=None), planes.psf
    if planes.pattern is not None and not restorer.takes_patterns:
        raise ValueError("Downsample and Mosaic need model='photo-2' or 'auto'")
    shape, planes = planes.images.shape, _independent(planes, psf, restorer)
    check_psf_size(restorer, planes)
    with full_precision(planes.images.device), full_precision(restorer.device):
        tiles = partial(
            restore_in_tiles, restorer, memory=settings.memory, progress=settings.progress
        )
        sharp, estimates = restorer.run(planes, settings.options, tiles)
    was_given = planes.psf is not None and settings.options.may_resize  # and not estimated
    if was_given and estimates.kept is not None:
        _warn_if_much_is_kept(estimates.kept)
    return sharp.reshape(shape), estimates


def _warn_if_much_is_kept(shares: Tensor) -> None:
    if has_values(shares) and (most := float(shares.max())) > MUCH_KEPT:
        warnings.warn(
            f"{most:.0%} of the picture is kept as it was, since the PSF does not explain it: it "
            "is sharp there, or blurred in another way",
            stacklevel=2,
        )


def _independent(planes: Planes, psf: Tensor | None, restorer: Restorer) -> Planes:
    """Give each image its PSF. Channels become images if they have a PSF each, or are not RGB."""
    images, channels = planes.images, planes.images.shape[1]
    if psf is not None and psf.ndim == images.ndim and psf.shape[1] > 1:
        if psf.shape[1] != channels:
            raise ValueError(f"psf is given for {psf.shape[1]} channels, but there are {channels}")
        planes, psf = planes.regrouped(1), _for_each("psf", psf, images).flatten(0, 1)
    if psf is not None:
        psf = checks.point_spread(checks.as_tensor("psf", psf, images), images.ndim - 2)
        psf = _for_each("psf", psf / per_sample(psf.flatten(1).sum(1), psf), planes.images)
        planes = planes._replace(psf=None if max(psf.shape[2:]) == 1 else psf)
    together = restorer.channels is None or planes.images.shape[1] in restorer.channels
    return planes if together else planes.regrouped(1)


def _for_each(name: str, value: Tensor, images: Tensor) -> Tensor:
    checks.one_or_each(name, len(value), len(images))
    return value.expand(len(images), *value.shape[1:])
