"""How photon counts are restored: their missing samples, their units, and the model's tiles."""

import torch
from torch import Tensor

from torchcsc.models.photons.detector import Detector, detector_of
from torchcsc.models.photons.flux import flux_ratio
from torchcsc.models.photons.margins import zero_margins
from torchcsc.models.photons.scene import restored_scene
from torchcsc.models.restorer import Estimates, Footprint, InTiles, Options, Planes, Restorer
from torchcsc.ops.statistics import saturation_level
from torchcsc.runtime import has_values


class PhotonRestorer(Restorer):
    dimensions = (2, 3)
    channels = (1,)
    counts_photons = True
    _with_residual = False  # whether a restored tile has its residual as a second channel

    def run(self, given: Planes, options: Options, in_tiles: InTiles) -> tuple[Tensor, Estimates]:
        if options.linear_light:
            raise ValueError("counts are linear already, so model='photons' takes no linear_light")
        images, mask, psf, noise, *_ = given
        mask, margins = _without_margins(images, mask)
        if options.mask_clipped:
            unclipped = images < saturation_level(images, mask)
            mask = unclipped * (images.new_ones(()) if mask is None else mask)
        if psf is None:
            psf = images.new_ones(len(images), *[1] * (images.ndim - 1))
        found = [
            detector_of(
                x.detach(),
                None if mask is None else mask[i],
                options,
                None if noise is None else noise[i],
            )
            for i, x in enumerate(images)
        ]
        detector = Detector(*(torch.stack(values) for values in zip(*found, strict=True)))
        floor = detector.offset.clamp_min(0)
        # The more photons the values stand for, the more strongly they are deblurred.
        noise_factor = options.noise_factor(given)
        extras = detector.gain / noise_factor**2, detector.zero, floor
        self._with_residual = options.residual
        planes = Planes(images, mask, psf, None, extras, None, given.psf_grid)
        sharp, residual = in_tiles(planes).tensor_split([1], dim=1)
        estimates = Estimates(
            gain=detector.gain,
            offset=detector.offset,
            read_noise=detector.read_noise(),
            flux=flux_ratio(planes, sharp.detach()),
        )
        if options.residual:
            residual = residual.detach() * noise_factor
            residual = residual if mask is None else residual.masked_fill(mask <= 0, torch.nan)
            estimates = estimates._replace(residual=residual[:, 0])
        return sharp if margins is None else sharp.masked_fill(margins, 0), estimates

    def footprint(self, planes: Planes) -> Footprint:
        """The light from beyond a tile is modelled, so a margin need not hold the whole PSF."""
        assert planes.psf is not None
        sizes = planes.psf.shape[2:]
        margins = tuple(4 + min(k // 2, 12) for k in sizes)
        return Footprint(self.model.working_maps(), tuple(k + 4 for k in sizes), margins)

    def restore(self, planes: Planes) -> Tensor:
        return torch.cat(
            [self._restore_one(planes.tile(slice(n, n + 1))) for n in range(len(planes.images))]
        )

    def _restore_one(self, planes: Planes) -> Tensor:
        """Convert a tile to photons and back, which saves two copies of a large volume."""
        assert planes.psf is not None
        gain, zero, floor = planes.extras
        counts, under = (planes.images - zero) * gain, (floor - zero) * gain
        if planes.mask is not None:
            counts = counts * (planes.mask > 0)
        light, expected = restored_scene(self.model, counts, planes.mask, planes.psf, under)
        sharp = floor + light / gain
        if not self._with_residual:
            return sharp
        return torch.cat([sharp, (counts - expected) / expected.clamp_min(1e-3).sqrt()], dim=1)


def _without_margins(images: Tensor, mask: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
    """Return the mask with the zero-filled margins missing too, and those margins, if any."""
    if not has_values(images):
        return mask, None
    observed = torch.ones_like(images, dtype=torch.bool) if mask is None else mask > 0
    margins = None
    for index, image in enumerate(images):
        if found := zero_margins(image[0].detach(), observed[index, 0]):
            margins = torch.zeros_like(observed) if margins is None else margins
            margins[index, 0] = found[0]
            observed[index, 0] &= ~(found[0] | found[1])
    if margins is None:
        return mask, None
    return observed.to(images.dtype) if mask is None else observed * mask, margins
