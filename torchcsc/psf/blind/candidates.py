"""The PSFs that the search proposes, each with its score."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torch import Tensor

from torchcsc.progress import Progress
from torchcsc.psf.blind.deconvolution import View
from torchcsc.psf.blind.families import BUILDERS, fit_family, named_shape
from torchcsc.psf.blind.likelihood import maximise_likelihood
from torchcsc.psf.blind.multistart import proposed_psfs
from torchcsc.psf.blind.networks import assess
from torchcsc.psf.blind.pyramid import WIDEST_BLUR, view_of
from torchcsc.psf.blind.quality import Quality
from torchcsc.psf.blind.shapes import radius, reach, resampled

GOOD = -6  # A PSF with a smaller ``Quality.error``, in dB, ends the search.
SHAPE_GAIN, SHAPE_ODDS = 2, 1.5  # dB and log odds that a named shape gets for matching the estimate
SOFT_LENS = 1.3  # RMS radius in pixels; sharp pictures match narrower shapes too


class Candidate(NamedTuple):
    psf: Tensor
    name: str | None  # as ``--psf`` takes it
    quality: Quality


def best_candidate(
    grey: Tensor, unusable: Tensor, family: str | None, size: int | None, progress: Progress | None
) -> Candidate:
    """Take candidates until one is good, and return the one that promises the most."""
    candidates = _candidates(grey, unusable, family, size, progress)
    best = next(candidates)
    while best.quality.error > GOOD and (other := next(candidates, None)) is not None:
        best = _with_highest_gain([best, other])
    return best


def _with_highest_gain(candidates: Iterable[Candidate]) -> Candidate:
    return max(candidates, key=lambda candidate: float(candidate.quality.gain))


def scored(grey: Tensor, unusable: Tensor, psf: Tensor, name: str | None = None) -> Candidate:
    psf = psf.to(grey)
    return Candidate(psf, name, assess(grey, unusable, psf))


def refined_by_likelihood(view: View, psf: Tensor, widest: int, steps: int = 40) -> Tensor:
    """Return the maximum-likelihood PSF near ``psf``, cropped to its support."""
    psf = maximise_likelihood(view, psf, steps)
    return resampled(psf, 1, [2 * min(int(n) + 2, (widest - 1) // 2) + 1 for n in reach(psf)])


def _candidates(
    grey: Tensor, unusable: Tensor, family: str | None, size: int | None, progress: Progress | None
) -> Iterator[Candidate]:
    """Yield the result of each attempt, and last the named shapes that are nearest to the best."""
    widest, results = size or 4 * WIDEST_BLUR, []
    for psf in proposed_psfs(grey, unusable, size, progress):
        view = view_of(grey, unusable, 1, max(psf.shape))
        shape = named_shape(psf, family, view.images)
        if shape is not None and max(shape.psf.shape) <= widest:
            results.append(_corroborated(scored(grey, unusable, shape.psf, shape.name)))
        else:
            results.append(scored(grey, unusable, refined_by_likelihood(view, psf, widest)))
        yield results[-1]
    best = _with_highest_gain(results)
    for shape in (fit_family(name, best.psf) for name in BUILDERS if family is None):
        if max(shape.psf.shape) <= widest:
            yield scored(grey, unusable, shape.psf, shape.name)


def _corroborated(shape: Candidate) -> Candidate:
    """Raise the score of a named shape with which the free estimate agrees.

    The estimator is not told of that agreement, and underrates such shapes on simulated blurs.
    """
    if radius(shape.psf) < SOFT_LENS:
        return shape
    gain, odds, error = shape.quality
    return shape._replace(quality=Quality(gain + SHAPE_GAIN, odds + SHAPE_ODDS, error))
