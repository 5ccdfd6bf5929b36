"""``--psf stars`` and ``--psf moffat``, which take each image's PSF from its own stars or beads."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchcsc.models.restorer import BlurEstimate
from torchcsc.progress import Progress
from torchcsc.psf.builders import moffat_psf
from torchcsc.restoration.deblur import Restored
from torchcsc.restoration.samples import ArrayDeblur


class Stars(NamedTuple):
    """A request for the average of the stars, or with ``moffat`` for a profile fitted to that."""

    moffat: bool


class StarDeblur:
    """Restores as an ``ArrayDeblur`` from ``build`` does, after measuring the PSF."""

    def __init__(self, build: Callable[..., ArrayDeblur], request: Stars) -> None:
        self.build, self.request = build, request

    def restore(
        self,
        colour: np.ndarray,
        white: int,
        mask: np.ndarray | None,
        progress: Progress | None,
        dtype: np.dtype,
    ) -> tuple[np.ndarray, Restored]:
        found = self._found(colour, mask)
        deblur = self.build(found.psf, ndim=found.psf.ndim)
        restored, how = deblur.restore(colour, white, mask, progress, dtype)
        return restored, how._replace(estimates=how.estimates._replace(blurs=(found,)))

    def _found(self, colour: np.ndarray, mask: np.ndarray | None) -> BlurEstimate:
        from torchcsc.psf.stars import average_star, moffat_of, psf_of  # It loads SciPy.

        grey: Any = colour[..., 0] if colour.shape[-1] == 1 else colour.mean(-1)
        average = average_star(grey if mask is None else np.where(mask.all(-1), grey, np.nan))
        sources = f"{average.stars} {'star' if grey.ndim == 2 else 'bead'}" + "s" * (
            average.stars > 1
        )
        if not self.request.moffat:
            return BlurEstimate(psf_of(average), "restored", name=f"the average of {sources}")
        fwhm, beta = moffat_of(average)
        return BlurEstimate(
            moffat_psf(fwhm, beta), "restored", name=f"moffat:{fwhm:g},{beta:g} from {sources}"
        )
