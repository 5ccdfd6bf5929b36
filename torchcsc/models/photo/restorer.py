"""How ``"photo"`` and ``"photo-2"`` restore photographs. Each is a list of shared steps."""

from functools import partial

from torch import Tensor

from torchcsc.models.photo.preparation.consistency import consistent
from torchcsc.models.photo.preparation.estimation import in_working_units
from torchcsc.models.photo.preparation.frames import restore_in_frame
from torchcsc.models.photo.preparation.gamma import prior_odds
from torchcsc.models.photo.preparation.observation import Photograph
from torchcsc.models.photo.preparation.outliers import restore_apart
from torchcsc.models.photo.preparation.psf_size import estimate_zoom
from torchcsc.models.restorer import (
    Estimates,
    Footprint,
    InTiles,
    Options,
    Planes,
    Restorer,
    ringing,
)
from torchcsc.models.units import Units


class PhotoRestorer(Restorer):
    channels = (1, 3)

    def run(self, given: Planes, options: Options, in_tiles: InTiles) -> tuple[Tensor, Estimates]:
        model, units = self.model, Units.standard(given.images, given.mask, given.noise)
        photos = in_working_units(given, options, units, self.dtype)
        if given.noise is None:
            windows = model.windows_of(photos.planes)
            photos = photos.with_noise(model.noise_in(windows))
            if windows.psf is not None and photos.may_judge_gamma():
                photos = photos.with_gamma(model.gamma_odds(windows, photos.as_linear_light()))
            if windows.psf is not None and photos.may_resize():
                zoom = estimate_zoom(windows, photos.degradation).factor
                photos = photos.resized(zoom, model.noise_of)
        return photos.finished(photos.restored(in_tiles))

    def footprint(self, planes: Planes) -> Footprint:
        blur = 1 if planes.psf is None else max(planes.psf.shape[2:])
        margin = 16 + ringing(planes.psf) // 2
        return Footprint(self.model.working_maps(), (blur + 24,) * 2, (margin,) * 2)

    def restore(self, planes: Planes) -> Tensor:
        photograph, restored = self._on_grid(planes)
        return photograph.observation.window.crop(restored)

    def _on_grid(self, planes: Planes) -> tuple[Photograph, Tensor]:
        photograph = self.model.observe(planes)
        return photograph, self.model.restore(photograph)


class Photo2Restorer(PhotoRestorer):
    takes_patterns = True

    def run(self, given: Planes, options: Options, in_tiles: InTiles) -> tuple[Tensor, Estimates]:
        restore = partial(self._run, options=options, in_tiles=in_tiles)
        return restore_in_frame(partial(restore_apart, restore, options=options), given)

    def _run(self, given: Planes, options: Options, in_tiles: InTiles) -> tuple[Tensor, Estimates]:
        model, units = self.model, Units.robust(given.images, given.mask, given.noise)
        photos = in_working_units(given, options, units, self.dtype)
        if given.noise is None:
            windows = model.windows_of(photos.planes)
            photos = photos.with_noise(model.noise_in(windows))
            if windows.psf is not None and photos.may_judge_gamma():
                odds = model.gamma_odds(windows, photos.as_linear_light())
                photos = photos.with_gamma(odds + prior_odds(windows, photos.degradation))
            if windows.psf is not None and photos.may_resize():
                zoom = estimate_zoom(windows, photos.degradation).if_strong()
                photos = photos.resized(zoom, model.noise_of)
        sharp = photos.restored(in_tiles)
        kept = photos.share_kept(sharp) if given.pattern is None else None
        sharp, estimates = photos.finished(sharp)
        return sharp, estimates._replace(kept=kept)

    def restore(self, planes: Planes) -> Tensor:
        if self.model.consistent and planes.pattern is None:
            return consistent(*self._on_grid(planes), planes)
        return super().restore(planes)
