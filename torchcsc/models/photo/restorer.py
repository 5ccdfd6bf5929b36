"""Preparing photographs: their units, noise, clipping, gamma and the size of their PSF."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcsc.models.photo.consistency import consistent
from torchcsc.models.photo.gamma import prior_odds
from torchcsc.models.photo.layers import restore_in_layers
from torchcsc.models.photo.noise import LEAST_LEVEL, NEVER, Degradation
from torchcsc.models.photo.observation import Photograph, observe
from torchcsc.models.photo.psf_size import estimate_zoom, zoomed
from torchcsc.models.photo.windows import Windows, measurement_windows
from torchcsc.models.photons.detector import looks_like_counts
from torchcsc.models.restorer import (
    Estimates,
    Footprint,
    Options,
    Planes,
    Prepared,
    Restorer,
    ringing,
    within_noise,
)
from torchcsc.models.units import Units, white_of
from torchcsc.ops.statistics import CLIPPING, highest, lowest, saturation_level
from torchcsc.ops.tone import SRGB_BLACK, SRGB_GAMMA
from torchcsc.runtime import maybe_any

FAINTEST = 0.01  # Under this share of white, an image's contrast sees the sRGB curve as straight.
SMALLEST_CLASSIFIED = 96  # pixels; the border of a smaller image misleads the gamma classifier
COUNTS = (
    "this looks like photon counts on a dark field; the model 'photons' keeps their flux and "
    "leaves no dark rings"
)


class PhotoRestorer(Restorer):
    """A sparse model has robust estimates, and keeps the input where it cannot explain it."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.robust = self.takes_patterns = model.sparse

    def run(
        self, given: Planes, options: Options, in_tiles: Callable[[Planes], Tensor]
    ) -> tuple[Tensor, Estimates]:
        restore = partial(super().run, options=options, in_tiles=in_tiles)
        if given.images.shape[1] not in (1, 3):
            sharp, estimates = self.run(given.regrouped(1), options, in_tiles)
            return sharp.view(given.images.shape), estimates
        return restore_in_layers(restore, given, options) if self.robust else restore(given)

    def prepare(self, given: Planes, options: Options) -> Prepared:
        images, mask, psf, noise = given[:4]
        plain = psf is not None and images.shape[1] == 1 and given.pattern is None
        if plain and looks_like_counts(images[0], None if mask is None else mask[0]):
            warnings.warn(COUNTS, stacklevel=2)
        least = images.new_zeros(1) if noise is None else noise
        units = (Units.robust if self.robust else Units.standard)(images, mask, least)
        scale, high = units.scale.flatten(), highest(images, mask)
        white, low = white_of(high, options), lowest(images, mask)
        top = torch.where(high <= white, (1 - CLIPPING) * white, torch.inf)
        if options.mask_clipped:
            top = saturation_level(images, mask, CLIPPING)
        bottom = torch.where((low >= 0) & (high <= white), 0, -torch.inf)
        limits = torch.cat([SRGB_BLACK * white, white, top, bottom], dim=1)
        limits = units.to_working(limits, self.dtype)
        limits = limits.flatten(1).nan_to_num(NEVER).clamp(-NEVER, NEVER)

        planes = given._replace(images=units.to_working(images, self.dtype, mask), noise=None)
        level = None if noise is None else (noise / scale).to(self.dtype)
        encoded = (high < 1.99 * white).flatten()  # Floats that reach farther are not sRGB.
        planes, degradation, zoom = self._estimated(planes, level, limits, encoded, options)
        level_used = degradation.noise() * scale if noise is None else noise
        kept = torch.zeros_like(scale) if self.robust and given.pattern is None else None
        factor = options.noise_factor(psf if given.pattern is None else given.pattern)
        levels = (degradation.levels * factor).clamp(LEAST_LEVEL, 2.0)

        def finish(sharp: Tensor) -> Tensor:
            if kept is not None:
                same = (sharp.detach() - planes.images).abs_().amax(1) < 1e-6
                kept.copy_(same.flatten(1).sum(1) / same[0].numel())
            if psf is None and given.pattern is None and level is not None:
                sharp = within_noise(sharp, planes.images, mask, level * factor)
            return units.from_working(sharp * (high > low).to(sharp))

        estimates = Estimates(level_used, degradation.gamma > 1, zoom=zoom, kept=kept)
        return Prepared(
            planes._replace(extras=degradation._replace(levels=levels)), finish, estimates
        )

    def footprint(self, planes: Planes) -> Footprint:
        blur = 1 if planes.psf is None else max(planes.psf.shape[2:])
        margin = 16 + ringing(planes.psf) // 2
        return Footprint(self.model.working_maps(), (blur + 24,) * 2, (margin,) * 2)

    def restore(self, planes: Planes) -> Tensor:
        def under(mask: Tensor | None) -> tuple[Photograph, Tensor]:
            given = planes.images, mask, planes.psf, Degradation(*planes.extras)
            photograph = observe(*given, sparse=self.robust, pattern=planes.pattern)
            return photograph, self.model.restore(photograph)

        if self.robust and self.model.consistent and planes.pattern is None:
            return consistent(under, planes.images, planes.mask, planes.psf)
        photograph, restored = under(planes.mask)
        return photograph.observation.window.crop(restored)

    def _estimated(
        self,
        planes: Planes,
        noise: Tensor | None,
        limits: Tensor,
        encoded: Tensor,
        options: Options,
    ) -> tuple[Planes, Degradation, Tensor | None]:
        """Estimate what is not given, and return the planes with their PSFs at the right size.

        ``limits`` holds each image's black, white, top and bottom level. The factors on the PSFs'
        sizes are returned as well.
        """
        psf, (black, white, top, bottom) = planes.psf, limits.unbind(1)
        if noise is None:
            windows, seen = self._windows(planes)
            degradation = Degradation.estimated(self.model.noise_estimator(windows, seen))
        else:
            seen, degradation = None, Degradation.of_white_noise(noise)
        degradation, usable = (
            degradation._replace(top=top, bottom=bottom),
            white - black < 1 / FAINTEST,
        )
        curved = degradation._replace(
            gamma=torch.where(usable, SRGB_GAMMA, degradation.gamma),
            black=torch.where(usable, black, degradation.black),
            white=torch.where(usable, white, degradation.white),
        )
        if psf is not None and options.linear_light:
            degradation = curved
        if psf is None or seen is None:
            return planes, degradation, None
        if options.linear_light is None and min(planes.images.shape[2:]) >= SMALLEST_CLASSIFIED:
            odds = self.model.gamma_classifier(windows, psf, curved)
            odds = odds + prior_odds(windows, degradation) if self.robust else odds
            degradation = degradation.replaced((odds > 0) & encoded, curved)
        if planes.psf_grid is not None or not options.may_resize:
            return planes, degradation, None
        # The outlines of clipped lamps put lines of their own into the spectrum.
        lamps = (degradation.gamma > 1) & (planes.images.amax((1, 2, 3)) >= degradation.top)
        zoom = torch.where(lamps, 1, estimate_zoom(windows, psf, degradation, self.robust))
        planes = planes._replace(psf=zoomed(psf, zoom.to(psf)[:, None]))
        if maybe_any(zoom != 1, wait=True):
            levels = self.model.noise_estimator(*self._windows(planes))
            degradation = degradation.replaced(zoom != 1, degradation._replace(levels=levels))
        return planes, degradation, zoom

    def _windows(self, planes: Planes) -> tuple[Windows, Tensor | None]:
        return measurement_windows(*planes[:3], planes.pattern, self.robust)
