"""Taking an image's PSF from its own stars or beads."""

from typing import Any, NamedTuple

import numpy as np

from torchcsc.models.restorer import BlurEstimate
from torchcsc.psf.builders import moffat_psf


class Stars(NamedTuple):
    """A request for the average of the stars, or with ``moffat`` for a profile fitted to that."""

    moffat: bool


def psf_from_stars(colour: np.ndarray, mask: np.ndarray | None, request: Stars) -> BlurEstimate:
    from torchcsc.psf.stars import average_star, moffat_of, psf_of  # It loads SciPy.

    grey: Any = colour[..., 0] if colour.shape[-1] == 1 else colour.mean(-1)
    average = average_star(grey if mask is None else np.where(mask.all(-1), grey, np.nan))
    noun = "star" if grey.ndim == 2 else "bead"
    sources = f"{average.stars} {noun}" + "s" * (average.stars > 1)
    if not request.moffat:
        return BlurEstimate(psf_of(average), "restored", name=f"the average of {sources}")
    fwhm, beta = moffat_of(average)
    name = f"moffat:{fwhm:g},{beta:g} from {sources}"
    return BlurEstimate(moffat_psf(fwhm, beta), "restored", name=name)
