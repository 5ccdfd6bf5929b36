"""Blind estimation of an image's PSF: candidates are proposed, and one score decides."""

from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchcsc.models.restorer import BlurEstimate
from torchcsc.ops.colour import luma
from torchcsc.ops.regions import Region, cropped, inside
from torchcsc.ops.tone import srgb_to_light
from torchcsc.progress import Progress, progress_within
from torchcsc.psf.blind.candidates import Candidate, refitted, searched, with_highest_gain
from torchcsc.psf.blind.evidence import unexplained_detail
from torchcsc.psf.blind.grey import is_featureless
from torchcsc.psf.blind.networks import assess_at, assessment_shrink
from torchcsc.psf.blind.pyramid import view_of
from torchcsc.psf.blind.shapes import deconvolved, stacked
from torchcsc.psf.blind.subject import blurred_subject
from torchcsc.psf.blind.varying import NODES, local_candidates
from torchcsc.psf.blind.versions import SHARP, Choice, Versions, versions_of
from torchcsc.psf.builders import gaussian_psf
from torchcsc.runtime import full_precision

SMALLEST_IMAGE = 40
# These are levels of ``Quality.error``, in dB.
PLAINLY_SHARP = -18  # An image that is blurred less is not searched.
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
UNSURE = "that PSF does not explain the image well, so look at the result{}"
NOT_FOUND = (
    "this looks blurred, but no PSF that was found explains it, so it is left as it is. {}At "
    "night, point to the trail of a light; or give the PSF, or its shape"
)
PART_BLURRED = (
    "most of this is sharp, but the part at {},{},{},{} (left, top, width, height) looks blurred; "
    "if that is the subject, give it as the region"
)
SEARCH_PROGRESS = 0.8  # The rest is for linear light, and for a blur that varies over the frame.


class Search(NamedTuple):
    """A request to estimate the PSF, which ``Deblur`` accepts in the place of one.

    A PSF of a given ``family``, or from a given ``point``, is used whatever its score.
    """

    family: str | None = None
    size: int | None = None
    region: Region | None = None
    point: tuple[int, int] | None = None  # the column and row of a point of light
    white: float | None = None  # the samples' full scale, if it is not 1
    uniform: bool = False  # whether the caller needs one PSF for the whole frame
    linear_light: bool | None = None  # None tries both

    def allows_grid(self) -> bool:
        """Tell whether the result may be a grid of PSFs, which any constraint rules out."""
        asked = self.family, self.size, self.region, self.point
        return not self.uniform and all(value is None for value in asked)


class Finding(NamedTuple):
    blur: BlurEstimate
    linear_light: bool | None = None  # True if the PSF comes from lights, and else left open
    rejected: tuple[Candidate, ...] = ()  # if no blur was found, the most promising first


@torch.no_grad()
def find_blur(
    image: Tensor,
    mask: Tensor | None,
    wanted: Search,
    progress: Progress | None = None,
    device: torch.device | None = None,
) -> Finding:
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
        return Finding(BlurEstimate(identity, "not found", advice=TINY.format(width, height)))
    with full_precision(image.device), full_precision(device):
        versions = versions_of(image, mask, wanted.white, wanted.linear_light, device)
        if is_featureless(versions.stored.grey):
            return Finding(BlurEstimate(identity, "not found", advice=FLAT))
        if pointed is None:
            found = _search(versions, wanted, from_camera, progress)
        else:
            choice = versions.score_trail(pointed)
            found = Finding(_accepted(choice, _confidence(choice), wanted, False))
    return tree_map_only(Tensor, lambda x: x.to(image.device), found)


def _search(
    versions: Versions, wanted: Search, from_camera: bool, progress: Progress | None
) -> Finding:
    """Decide between the three outcomes."""
    blurredness, identity = versions.blurredness(), versions.stored.grey.new_ones(1, 1)
    trail = None if wanted.family else versions.best_trail(wanted.size)
    tried: list[Candidate] = []
    if blurredness >= PLAINLY_SHARP or wanted.family or trail:
        choice, tried = _best(versions, trail, wanted, progress)
        is_trail, confidence = choice.version is versions.rest, _confidence(choice)
        least_gain = LEAST_GAIN_IF_SHARP if blurredness < SHARP and not is_trail else 0
        gains = confidence >= LEAST_CONFIDENCE and choice.candidate.quality.gain > least_gain
        if gains and is_trail:
            blur = _accepted(choice, confidence, wanted._replace(uniform=True), False)
            return Finding(blur, linear_light=True)
        if gains or wanted.family:
            return Finding(_accepted(choice, confidence, wanted, from_camera))
    if blurredness < SHARP:
        part = blurred_subject(versions.stored.grey) if wanted.region is None else None
        return Finding(BlurEstimate(identity, "sharp", advice=part and PART_BLURRED.format(*part)))
    hint = "If only a part is blurred, give that as the region. " * (wanted.region is None)
    blur = BlurEstimate(identity, "not found", advice=NOT_FOUND.format(hint))
    return Finding(blur, rejected=tuple(sorted(tried, key=lambda x: -float(x.quality.gain))))


def _best(
    versions: Versions, trail: Choice | None, wanted: Search, progress: Progress | None
) -> tuple[Choice, list[Candidate]]:
    """Search the stored image, and return what is best in any version, and all that was tried."""
    asked = wanted.family, wanted.size
    tried = searched(*versions.stored, *asked, progress_within(progress, 0, SEARCH_PROGRESS))
    choice = Choice(with_highest_gain(tried), versions.stored)
    psf = choice.candidate.psf
    if trail is not None:
        tried.append(trail.candidate)
        rival = versions.score_trail(psf, choice.candidate.name)
        # With its lights a picture can flatter a blob, and without them it may show too little.
        gain = (choice.candidate.quality.gain + rival.candidate.quality.gain) / 2
        if trail.candidate.quality.gain > gain:
            return trail, tried
        choice = max(choice, rival, key=lambda x: float(x.candidate.quality.odds))
    is_inexact = choice.candidate.quality.error > EXACT
    if versions.linear is not None and is_inexact and assessment_shrink(psf) == 1:
        tried.append(refitted(*versions.linear, psf, *asked))
        if tried[-1].quality.gain > choice.candidate.quality.gain:
            choice = Choice(tried[-1], versions.linear)
    if progress is not None:
        progress(SEARCH_PROGRESS)
    return choice, tried


def _accepted(
    choice: Choice, confidence: float, wanted: Search, has_lens_blur: bool
) -> BlurEstimate:
    """Describe the blur that will be undone, with a grid of PSFs if it varies over the frame."""

    def psf_of(candidate: Candidate) -> Tensor:
        psf = candidate.psf
        if has_lens_blur and candidate.name is None:
            psf = deconvolved(psf, gaussian_psf(LENS))  # Only the shake is to be undone.
        return psf

    best, hint = choice.candidate, "; a region may suit it" * (wanted.region is None)
    advice = None if confidence >= LEAST_CONFIDENCE else UNSURE.format(hint)
    blur = BlurEstimate(psf_of(best), "restored", confidence, best.name, _strength(best), advice)
    parts = local_candidates(*choice.version, best) if wanted.allows_grid() else None
    if parts is None:
        return blur
    grid = stacked([psf_of(part) for part in parts]).unflatten(0, (NODES, NODES))
    return blur._replace(name=None, strength=fmean(map(_strength, parts)), psf_grid=grid)


def _confidence(choice: Choice) -> float:
    """Return the probability that restoring with the candidate improves the image.

    A wide PSF was scored on a smaller image, so it is checked against the full-size detail too.
    """
    (psf, _, quality), (grey, unusable) = choice
    odds = quality.odds
    if assessment_shrink(psf) > 1:
        if unexplained_detail(view_of(grey, unusable, 1, max(psf.shape)), psf) > MOST_UNEXPLAINED:
            return 0.0
        odds = odds.minimum(assess_at(grey, unusable, psf, 1).odds + FULL_SIZE_BIAS)
    return float((ODDS_SCALE * odds).sigmoid())


def _strength(candidate: Candidate) -> float:
    """Return the factor on the strength: the less exact a PSF, the less it may amplify.

    A named shape has no specks to amplify. The finest detail of a wide PSF has not been judged.
    """
    excess = 0 if candidate.name else max(float(candidate.quality.error) - EXACT, 0)
    return max(10 ** (-excess / 20) / assessment_shrink(candidate.psf), LEAST_STRENGTH)


def _from_point(image: Tensor, mask: Tensor | None, wanted: Search) -> Tensor:
    from torchcsc.psf.points import psf_at  # It loads SciPy.

    assert wanted.point is not None
    (column, row), (height, width) = wanted.point, image.shape[2:]
    if column >= width or row >= height:
        raise ValueError(f"the point {column},{row} lies outside the {width}×{height} image")
    # Samples of 8 bits are usually sRGB, and deeper ones linear.
    is_srgb = wanted.white == 255 if wanted.linear_light is None else wanted.linear_light
    light = srgb_to_light(image / (wanted.white or 1)) if is_srgb else image
    if mask is not None:
        light = light.masked_fill(mask == 0, torch.nan)
    samples = luma(light)[0, 0].cpu().numpy()
    return psf_at(samples, np.array([row, column]), wanted.size, f"{column},{row}")
