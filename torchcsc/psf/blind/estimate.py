"""Blind estimation of an image's PSF: candidates are proposed, and one score decides."""

from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.models.restorer import BlurEstimate
from torchcsc.ops.colour import luma
from torchcsc.ops.regions import Region, cropped, inside
from torchcsc.ops.tone import ToneCurve
from torchcsc.progress import Progress
from torchcsc.psf.blind.candidates import Candidate, best_candidate, scored
from torchcsc.psf.blind.evidence import unexplained_detail
from torchcsc.psf.blind.grey import is_featureless, working_grey
from torchcsc.psf.blind.networks import assess_at, assessment_shrink
from torchcsc.psf.blind.pyramid import view_of
from torchcsc.psf.blind.shapes import deconvolved, stacked
from torchcsc.psf.blind.varying import NODES, local_candidates
from torchcsc.psf.builders import gaussian_psf
from torchcsc.runtime import full_precision

SMALLEST_IMAGE = 40
# These are levels of ``Quality.error``, in dB.
PLAINLY_SHARP = -18  # An image that is blurred less is not searched.
SHARP = -10  # One that is blurred less counts as sharp.
EXACT = -12  # A PSF with a smaller error is undone at full strength.
LEAST_CONFIDENCE, LEAST_STRENGTH = 0.565, 0.25
# The search picks the PSF that scores best, so its log odds are too high, and are scaled by this.
ODDS_SCALE = 0.65
# The softness of an ordinary photograph promises up to this many dB, and is no blur to be undone.
LEAST_GAIN_IF_SHARP = 4
FULL_SIZE_BIAS = 2.5  # log odds by which a wide PSF scores too low on the full-size image
MOST_UNEXPLAINED = 0.003  # in working units; nine in ten simulated wide blurs leave less
# A picture of at least this size is taken to have the softness of a lens, with this σ in pixels.
# A smaller one has usually been reduced, and is sharp to the pixel.
CAMERA_SIZE, LENS = 600, 0.6
TINY = "{}×{} pixels are too few to estimate a blur from, so none is removed"
FLAT = "there are no edges to estimate a blur from, so none is removed"
UNSURE = "that PSF does not explain the image well, so look at the result; a region may suit it"
NOT_FOUND = (
    "this looks blurred, but no PSF that was found explains it, so it is left as it is. If only a "
    "part is blurred, give that as the region; at night, point to the trail of a light; or give "
    "the PSF, or its shape"
)


class Search(NamedTuple):
    """A request to estimate the PSF, which ``Deblur`` accepts in the place of one.

    A PSF of a given ``family``, or from a given ``point``, is used whatever its score.
    """

    family: str | None = None
    size: int | None = None
    region: Region | None = None
    point: tuple[int, int] | None = None  # the column and row of a point of light
    white: float | None = None  # If this is given, the light of that point is stored as sRGB.
    uniform: bool = False  # whether the caller needs one PSF for the whole frame

    def allows_grid(self) -> bool:
        """Tell whether the result may be a grid of PSFs, which any constraint rules out."""
        asked = self.family, self.size, self.region, self.point
        return not self.uniform and all(value is None for value in asked)


@torch.no_grad()
def find_blur(
    image: Tensor,
    mask: Tensor | None,
    wanted: Search,
    progress: Progress | None = None,
    device: torch.device | None = None,
) -> BlurEstimate:
    """Estimate the PSF of one validated image ``(1, channels, height, width)``.

    The search runs on ``device``, by default the image's. The PSF is on the image's device.
    """
    image, device = image.detach(), device or image.device
    from_camera = min(image.shape[2:]) >= CAMERA_SIZE
    pointed = None if wanted.point is None else _from_point(image, mask, wanted)
    if wanted.region is not None:
        image, mask = cropped(image, mask, inside(wanted.region, *image.shape[2:]))
    identity, (height, width) = image.new_ones(1, 1, dtype=torch.float32), image.shape[2:]
    if min(height, width) < SMALLEST_IMAGE:
        return BlurEstimate(identity, "not found", advice=TINY.format(width, height))
    with full_precision(image.device), full_precision(device):
        grey, unusable = (x.to(device) for x in working_grey(image, mask))
        if is_featureless(grey):
            return BlurEstimate(identity, "not found", advice=FLAT)
        blurredness = scored(grey, unusable, identity).quality.error
        requested = wanted.family is not None or pointed is not None
        if blurredness < PLAINLY_SHARP and not requested:
            return BlurEstimate(identity, "sharp")
        if pointed is None:
            best = best_candidate(grey, unusable, wanted.family, wanted.size, progress)
        else:
            best = scored(grey, unusable, pointed)
        confidence = _confidence(grey, unusable, best)
        least_gain = LEAST_GAIN_IF_SHARP if blurredness < SHARP else 0
        if requested or (confidence >= LEAST_CONFIDENCE and best.quality.gain > least_gain):
            parts = local_candidates(grey, unusable, best) if wanted.allows_grid() else None
            return _accepted(best, parts, confidence, from_camera and pointed is None, image.device)
    if blurredness < SHARP:
        return BlurEstimate(identity, "sharp")
    return BlurEstimate(identity, "not found", advice=NOT_FOUND)


def _accepted(
    best: Candidate,
    parts: list[Candidate] | None,
    confidence: float,
    has_lens_blur: bool,
    device: torch.device,
) -> BlurEstimate:
    """Describe the blur that will be undone. ``parts`` are the nodes of a grid, if it varies."""

    def psf_of(candidate: Candidate) -> Tensor:
        psf = candidate.psf
        if has_lens_blur and candidate.name is None:
            psf = deconvolved(psf, gaussian_psf(LENS))  # Only the shake is to be undone.
        return psf.to(device)

    advice = None if confidence >= LEAST_CONFIDENCE else UNSURE
    blur = BlurEstimate(psf_of(best), "restored", confidence, best.name, _strength(best), advice)
    if parts is None:
        return blur
    grid = stacked([psf_of(part) for part in parts]).unflatten(0, (NODES, NODES))
    return blur._replace(name=None, strength=fmean(map(_strength, parts)), psf_grid=grid)


def _confidence(grey: Tensor, unusable: Tensor, candidate: Candidate) -> float:
    """Return the probability that restoring with the candidate improves the image.

    A wide PSF was scored on a smaller image, so it is checked against the full-size detail too.
    """
    odds = candidate.quality.odds
    if assessment_shrink(candidate.psf) > 1:
        view = view_of(grey, unusable, 1, max(candidate.psf.shape))
        if unexplained_detail(view, candidate.psf) > MOST_UNEXPLAINED:
            return 0.0
        odds = odds.minimum(assess_at(grey, unusable, candidate.psf, 1).odds + FULL_SIZE_BIAS)
    return float((ODDS_SCALE * odds).sigmoid())


def _strength(candidate: Candidate) -> float:
    """Return the factor on the strength: the less exact a PSF, the less it may amplify.

    A named shape has no specks to amplify. The finest detail of a wide PSF has not been judged.
    """
    excess = 0 if candidate.name else max(float(candidate.quality.error) - EXACT, 0)
    return max(10 ** (-excess / 20) / assessment_shrink(candidate.psf), LEAST_STRENGTH)


def _from_point(image: Tensor, mask: Tensor | None, wanted: Search) -> Tensor:
    from torchcsc.psf.points import psf_from_point

    assert wanted.point is not None
    (column, row), (height, width) = wanted.point, image.shape[2:]
    if column >= width or row >= height:
        raise ValueError(f"the point {column},{row} lies outside the {width}×{height} image")
    light = image if wanted.white is None else ToneCurve().linearise(image / wanted.white)
    if mask is not None:
        light = light.masked_fill(mask == 0, torch.nan)
    return psf_from_point(luma(light)[0, 0], (row, column), wanted.size)
