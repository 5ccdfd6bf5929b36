"""The PSFs that the search proposes, each with its score."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torch import Tensor

from torchcsc.progress import Progress
from torchcsc.psf.blind.deconvolution import View
from torchcsc.psf.blind.families import BUILDERS, fit_family, named_shape
from torchcsc.psf.blind.likelihood import maximise_likelihood
from torchcsc.psf.blind.multistart import proposed_psfs, refined
from torchcsc.psf.blind.networks import assess
from torchcsc.psf.blind.pyramid import WIDEST_BLUR, Plan, view_of
from torchcsc.psf.blind.quality import Quality
from torchcsc.psf.blind.shapes import radius, reach, resampled

GOOD = -6  # A PSF with a smaller ``Quality.error``, in dB, ends the search.
SHAPE_GAIN, SHAPE_ODDS = 2, 1.5  # dB and log odds that a named shape gets for matching the estimate
STEPS, FEW_STEPS = 40, 16  # toward the likeliest PSF: from a new one, and from a refined one
SOFT_LENS = 1.3  # RMS radius in pixels; sharp pictures match narrower shapes too


class Candidate(NamedTuple):
    psf: Tensor
    name: str | None  # as ``--psf`` takes it
    quality: Quality


def searched(
    grey: Tensor, unusable: Tensor, family: str | None, size: int | None, progress: Progress | None
) -> list[Candidate]:
    """Take candidates until the one that promises the most is good, and return them all."""
    taken = []
    for candidate in _candidates(grey, unusable, family, size, progress):
        taken.append(candidate)
        if with_highest_gain(taken).quality.error <= GOOD:
            break
    return taken


def refitted(
    grey: Tensor, unusable: Tensor, psf: Tensor, family: str | None, size: int | None
) -> Candidate:
    """Go on from a PSF that was found in the same image under another tone curve."""
    *_, psf = refined(grey, unusable, Plan([1, 1], size or WIDEST_BLUR, psf))
    return _finished(grey, unusable, psf, family, size or 4 * WIDEST_BLUR, FEW_STEPS)


def with_highest_gain(candidates: Iterable[Candidate]) -> Candidate:
    return max(candidates, key=lambda candidate: float(candidate.quality.gain))


def scored(grey: Tensor, unusable: Tensor, psf: Tensor, name: str | None = None) -> Candidate:
    psf = psf.to(grey)
    return Candidate(psf, name, assess(grey, unusable, psf))


def refined_by_likelihood(view: View, psf: Tensor, widest: int, steps: int) -> Tensor:
    """Return the maximum-likelihood PSF near ``psf``, cropped to its support."""
    psf = maximise_likelihood(view, psf, steps)
    return resampled(psf, 1, [2 * min(int(n) + 2, (widest - 1) // 2) + 1 for n in reach(psf)])


def _candidates(
    grey: Tensor, unusable: Tensor, family: str | None, size: int | None, progress: Progress | None
) -> Iterator[Candidate]:
    """Yield the result of each attempt, and last the named shapes that are nearest to the best."""
    widest, results = size or 4 * WIDEST_BLUR, []
    for psf in proposed_psfs(grey, unusable, size, progress):
        results.append(_finished(grey, unusable, psf, family, widest))
        yield results[-1]
    best = with_highest_gain(results)
    for shape in (fit_family(name, best.psf) for name in BUILDERS if family is None):
        if max(shape.psf.shape) <= widest:
            yield scored(grey, unusable, shape.psf, shape.name)


def _finished(
    grey: Tensor, unusable: Tensor, psf: Tensor, family: str | None, widest: int, steps: int = STEPS
) -> Candidate:
    """Replace a PSF by a named shape that matches it, or else by the likeliest one nearby."""
    view = view_of(grey, unusable, 1, max(psf.shape))
    shape = named_shape(psf, family, view.images)
    if shape is not None and max(shape.psf.shape) <= widest:
        return _corroborated(scored(grey, unusable, shape.psf, shape.name))
    return scored(grey, unusable, refined_by_likelihood(view, psf, widest, steps))


def _corroborated(shape: Candidate) -> Candidate:
    """Raise the score of a named shape with which the free estimate agrees.

    The estimator is not told of that agreement, and underrates such shapes on simulated blurs.
    """
    if radius(shape.psf) < SOFT_LENS:
        return shape
    gain, odds, error = shape.quality
    return shape._replace(quality=Quality(gain + SHAPE_GAIN, odds + SHAPE_ODDS, error))
