"""What is estimated once from whole photographs, and then shared by all their tiles."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.models.photo.preparation.noise import LEAST_LEVEL, NEVER, Degradation
from torchcsc.models.photo.preparation.psf_size import zoomed
from torchcsc.models.photons.detector import looks_like_counts
from torchcsc.models.restorer import Estimates, InTiles, Options, Planes, within_noise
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


class Photos(NamedTuple):
    """Images in working units, with what is known so far of how they were degraded."""

    planes: Planes
    options: Options
    units: Units
    degradation: Degradation
    curve: tuple[Tensor, Tensor, Tensor]  # the gamma, black and white of sRGB in working units
    may_be_srgb: Tensor  # false for floats that reach far above white
    varied: Tensor  # false for a constant image
    noise: Tensor | None  # as the caller gave it
    zoom: Tensor | None = None

    def with_noise(self, levels: Tensor) -> "Photos":
        return self._replace(degradation=self.degradation._replace(levels=levels))

    def as_linear_light(self) -> Degradation:
        """Return the degradation under the assumption that the blur acted on linear light."""
        gamma, black, white = self.curve
        return self.degradation._replace(gamma=gamma, black=black, white=white)

    def may_judge_gamma(self) -> bool:
        large = min(self.planes.images.shape[2:]) >= SMALLEST_CLASSIFIED
        return large and self.options.linear_light is None

    def with_gamma(self, log_odds: Tensor) -> "Photos":
        linear = (log_odds > 0) & self.may_be_srgb
        return self._replace(degradation=self.degradation.replaced(linear, self.as_linear_light()))

    def may_resize(self) -> bool:
        return self.planes.psf_grid is None and self.options.may_resize

    def resized(self, zoom: Tensor, noise_of: Callable[[Planes], Tensor]) -> "Photos":
        """Enlarge each PSF by its ``zoom``, and estimate the noise again where that is not 1."""
        planes, degradation = self.planes, self.degradation
        assert planes.psf is not None
        # The outlines of clipped lamps put lines of their own into the spectrum.
        lamps = (degradation.gamma > 1) & (planes.images.amax((1, 2, 3)) >= degradation.top)
        zoom = torch.where(lamps, 1, zoom)
        planes = planes._replace(psf=zoomed(planes.psf, zoom.to(planes.psf)[:, None]))
        if maybe_any(zoom != 1, wait=True):
            degradation = degradation.replaced(
                zoom != 1, degradation._replace(levels=noise_of(planes))
            )
        return self._replace(planes=planes, degradation=degradation, zoom=zoom)

    def restored(self, in_tiles: InTiles) -> Tensor:
        levels = (self.degradation.levels * self._noise_factor()).clamp(LEAST_LEVEL, 2.0)
        return in_tiles(self.planes._replace(extras=self.degradation._replace(levels=levels)))

    def share_kept(self, sharp: Tensor) -> Tensor:
        """Return the share of each image that came out as it went in; 0 for a constant one."""
        same = (sharp.detach() - self.planes.images).abs_().amax(1, keepdim=True) < 1e-6
        same = same & self.varied
        return (same.flatten(1).sum(1) / same[0].numel()).to(self.units.scale)

    def finished(self, sharp: Tensor) -> tuple[Tensor, Estimates]:
        """Return the restored images in the caller's units, and the estimates."""
        planes, scale = self.planes, self.units.scale.flatten()
        if planes.psf is None and planes.pattern is None and self.noise is not None:
            level = (self.noise / scale).to(sharp.dtype) * self._noise_factor()
            sharp = within_noise(sharp, planes.images, planes.mask, level)
        noise = self.degradation.noise() * scale if self.noise is None else self.noise
        estimates = Estimates(noise, self.degradation.gamma > 1, zoom=self.zoom)
        return self.units.from_working(sharp * self.varied.to(sharp)), estimates

    def _noise_factor(self) -> float:
        return self.options.noise_factor(self.planes)


def in_working_units(given: Planes, options: Options, units: Units, dtype: torch.dtype) -> Photos:
    """Convert the images, and their levels of black, white and clipping."""
    images, mask, psf, noise = given[:4]
    plain = psf is not None and images.shape[1] == 1 and given.pattern is None
    if plain and looks_like_counts(images[0], None if mask is None else mask[0]):
        warnings.warn(COUNTS, stacklevel=2)
    low, high = lowest(images, mask), highest(images, mask)
    white = white_of(high, options)
    top = torch.where(high <= white, (1 - CLIPPING) * white, torch.inf)
    if options.mask_clipped:
        top = saturation_level(images, mask, CLIPPING)
    bottom = torch.where((low >= 0) & (high <= white), 0, -torch.inf)
    may_be_srgb = (high < 1.99 * white).flatten()
    limits = units.to_working(torch.cat([SRGB_BLACK * white, white, top, bottom], dim=1), dtype)
    black, white, top, bottom = limits.flatten(1).nan_to_num(NEVER).clamp(-NEVER, NEVER).unbind(1)

    level = torch.zeros_like(top) if noise is None else (noise / units.scale.flatten()).to(dtype)
    stated = torch.full_like(top, noise is not None)
    straight = Degradation.of_white_noise(level)._replace(stated=stated, top=top, bottom=bottom)
    curved = straight._replace(gamma=SRGB_GAMMA * straight.gamma, black=black, white=white)
    curved = straight.replaced(white - black < 1 / FAINTEST, curved)
    degradation = curved if psf is not None and options.linear_light else straight
    planes = given._replace(images=units.to_working(images, dtype, mask), noise=None)
    curve = curved.gamma, curved.black, curved.white
    return Photos(planes, options, units, degradation, curve, may_be_srgb, high > low, noise)
