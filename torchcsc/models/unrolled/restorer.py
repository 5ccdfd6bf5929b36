"""How layers, and the models that were trained on white noise, restore images."""

import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcsc.models.restorer import (
    Estimates,
    Footprint,
    InTiles,
    Options,
    Planes,
    Restorer,
    ringing,
    within_noise,
)
from torchcsc.models.units import CONTRAST, Units, white_of
from torchcsc.ops.boundary import dilate
from torchcsc.ops.colour import opponent
from torchcsc.ops.noise import measure_noise
from torchcsc.ops.statistics import average, highest, saturation_level
from torchcsc.ops.tone import SRGB_BLACK, SRGB_GAMMA, ToneCurve
from torchcsc.runtime import has_values

TRAINED_NOISE = (0.002, 0.1)  # for images in [0, 1]
TRAINED_PSF = 27
LEAST_NOISE = 0.001  # once the contrast is normalised
CLIPPED_RIM = 3  # pixels around a blurred, clipped highlight that would ring if they were trusted


class LayerRestorer(Restorer):
    """A layer with its own λ, which sees images in the units that they come in.

    It solves with the blurred dictionary and reconstructs with the sharp one.
    """

    has_strength = False

    def __init__(self, model: Any) -> None:
        if model.dictionary.ndim != 4:
            shape = tuple(model.dictionary.shape)
            raise ValueError(f"model must have a 2-D dictionary, got one of shape {shape}")
        super().__init__(model)

    def run(self, given: Planes, options: Options, in_tiles: InTiles) -> tuple[Tensor, Estimates]:
        """Linearise the images and mask clipped samples, since these models can do neither."""
        images, mask, psf, noise, *_ = given
        high, tone, clipped = highest(images, mask), None, None
        if options.mask_clipped:
            clipped = images >= saturation_level(images, mask)
            lost = dilate(clipped, 0 if psf is None else CLIPPED_RIM)
            lost = lost & ~lost.all(3, keepdim=True).all(2, keepdim=True)
            mask = ~lost * (torch.ones_like(images) if mask is None else mask)
        if options.linear_light:
            white = white_of(high, options)
            tone = ToneCurve(SRGB_GAMMA, SRGB_BLACK * white, white)
            if noise is not None:  # The curve stretches noise unevenly, so take its average.
                noise = noise * average(tone.slope(images).square(), mask).sqrt().flatten()
            images = tone.linearise(images)
        linear = given._replace(images=images, mask=mask, noise=noise)
        sharp, estimates = self._run_linear(linear, options, in_tiles)
        sharp = sharp if tone is None else tone.encode(sharp)
        if clipped is not None and psf is None:  # A blur spreads a lamp over dark surroundings.
            sharp = torch.where(clipped, sharp.maximum(high), sharp)
        return sharp, estimates

    def _run_linear(
        self, given: Planes, options: Options, in_tiles: InTiles
    ) -> tuple[Tensor, Estimates]:
        if options.strength != 1:
            raise ValueError("strength needs a trained model; set the lam of a MaskedCSC instead")
        if options.white is None:
            return self._in_its_colours(given, in_tiles), Estimates()
        units = Units.spanning(given.images, given.mask)  # Its λ is meant for images in [0, 1].
        planes = given._replace(images=units.to_working(given.images, self.dtype, given.mask))
        if given.noise is not None:
            planes = planes._replace(noise=given.noise / units.scale.flatten())
        return units.from_working(self._in_its_colours(planes, in_tiles)), Estimates()

    def _in_its_colours(self, given: Planes, restore: InTiles) -> Tensor:
        """Give a grey model each channel as an image, with RGB in the opponent basis."""
        images, mask = given.images, given.mask
        channels, group = images.shape[1], self.model.dictionary.shape[1] * self.model.groups
        if group not in (1, channels):
            raise ValueError(
                f"image has {channels} channels but the model's dictionary has {group}"
            )
        # Channels can be mixed only where all of them are seen at the same pixels.
        if channels == 3 and group == 1 and _same_in_channels(mask):
            sharp = restore(given._replace(images=opponent(images)).regrouped(1))
            return opponent(sharp.view(images.shape), inverse=True)
        return restore(given.regrouped(group)).view(images.shape)

    def footprint(self, planes: Planes) -> Footprint:
        kernel, exact = max(self.model.dictionary.shape[2:]), self.model.padding
        blur = 1 if planes.psf is None else max(planes.psf.shape[2:])
        padding = 2 * exact if isinstance(exact, int) else blur + kernel + 32
        margin = 16 + kernel // 2 + ringing(planes.psf)
        return Footprint(self.model.working_maps(), (padding,) * 2, (margin,) * 2)

    def restore(self, planes: Planes) -> Tensor:
        told = {"noise": planes.noise} if self.model.takes_noise() else {}
        return self.model.solve(planes.images, planes.mask, psf=planes.psf, **told).reconstruct()


class WhiteNoiseRestorer(LayerRestorer):
    """A trained model, which sets λ from the level of white noise, in standard units."""

    has_strength = True

    def _run_linear(
        self, given: Planes, options: Options, in_tiles: InTiles
    ) -> tuple[Tensor, Estimates]:
        noise = measure_noise(given.images, given.mask) if given.noise is None else given.noise
        planes = given._replace(noise=noise * options.noise_factor(given))
        sharp = self._in_its_colours(planes, partial(self._in_standard_units, in_tiles))
        linear_light = torch.full_like(noise, bool(options.linear_light), dtype=torch.bool)
        return sharp, Estimates(noise, linear_light)

    def _in_standard_units(self, in_tiles: InTiles, planes: Planes) -> Tensor:
        images, mask, psf, noise, *_ = planes
        assert noise is not None
        units = Units.standard(images, mask, noise)
        images, level = units.to_working(images, self.dtype, mask), noise / units.scale.flatten()
        if psf is not None:
            _warn_if_too_clean(level)
        sharp = in_tiles(planes._replace(images=images, noise=level.clamp_min(LEAST_NOISE)))
        return units.from_working(
            within_noise(sharp, images, mask, level) if psf is None else sharp
        )

    def restore(self, planes: Planes) -> Tensor:
        images, mask, psf, noise, *_ = planes
        return self.model.solve(images, mask, psf=psf, noise=noise).reconstruct()


def _same_in_channels(mask: Tensor | None) -> bool:
    if mask is None or mask.shape[1] == 1:
        return True
    return has_values(mask) and bool((mask == mask[:, :1]).all())


def _warn_if_too_clean(level: Tensor) -> None:
    if has_values(level) and (level < LEAST_NOISE).any():
        warnings.warn(
            f"the noise is below this model's trained range, so {LEAST_NOISE / CONTRAST:.1%} of "
            "the image's standard deviation is assumed; the model 'auto' suits clean and "
            "compressed images",
            stacklevel=2,
        )
