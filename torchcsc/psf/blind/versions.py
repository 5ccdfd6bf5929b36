"""The versions of a picture on which PSFs are scored: as stored, in light, and without lamps."""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchcsc.ops.colour import luma
from torchcsc.ops.tone import srgb_to_light
from torchcsc.psf.blind.candidates import Candidate, scored, with_highest_gain
from torchcsc.psf.blind.grey import working_grey
from torchcsc.psf.blind.networks import assess_at
from torchcsc.psf.blind.pyramid import SMALLEST_VIEW
from torchcsc.psf.blind.quality import Quality

if TYPE_CHECKING:
    from torchcsc.psf.blind.trails import Lights

SHARP = -10  # An image with a lower ``Quality.error`` for no PSF, in dB, counts as sharp.
NIGHT = 0.25  # the most median light of a picture that is searched for trails, with white at 1
JUDGED_LENGTH = 20  # pixels, to which trails are reduced to tell whether the rest is blurred
MANY_TRAILS = 5  # So many like streaks in a blurred rest show a shake, even if none explains it.
AGREEMENT = 2  # dB and log odds that a PSF gains, times the logarithm of the trails that show it


class Version(NamedTuple):
    grey: Tensor
    unusable: Tensor

    def blurredness(self, shrink: float = 1) -> float:
        return float(assess_at(*self, self.grey.new_ones(1, 1), shrink).error)


class Choice(NamedTuple):
    """A candidate, and the version on which it was scored."""

    candidate: Candidate
    version: Version


class Versions(NamedTuple):
    """A picture's luma as stored and in linear light, and at night its lights and the rest.

    The score takes bright trails for sharp detail, so ``rest`` has them masked.
    """

    stored: Version
    linear: Version | None = None  # if the picture may be sRGB
    lights: "Lights | None" = None  # if it is dark, has streaks of light, and is blurred elsewhere
    rest: Version | None = None

    def blurredness(self) -> float:
        shaken = self.lights is not None and len(self.lights.group) >= MANY_TRAILS
        return max(self.stored.blurredness(), SHARP if shaken else -math.inf)

    def score_trail(self, psf: Tensor, name: str | None = None) -> Choice:
        """Score a PSF with the lights masked, and add a bonus for the trails that match it."""
        if self.lights is None or self.rest is None:
            return Choice(scored(*self.stored, psf, name), self.stored)
        candidate = scored(*self.rest, psf, name)
        bonus = AGREEMENT * math.log(max(self.lights.count_matches(psf), 1))
        gain, odds, error = candidate.quality
        return Choice(
            candidate._replace(quality=Quality(gain + bonus, odds + bonus, error)), self.rest
        )

    def best_trail(self, widest: int | None) -> Choice | None:
        if self.lights is None or self.rest is None:
            return None
        psfs = [x for x in self.lights.agreeing_psfs() if max(x.shape) <= (widest or math.inf)]
        candidates = [self.score_trail(psf).candidate for psf in psfs]
        return Choice(with_highest_gain(candidates), self.rest) if psfs else None


def versions_of(
    image: Tensor,
    mask: Tensor | None,
    white: float | None,
    linear_light: bool | None,
    device: torch.device,
) -> Versions:
    def version(planes: Tensor, observed: Tensor | None) -> Version:
        return Version(*(x.to(device) for x in working_grey(planes, observed)))

    versions = Versions(version(image, mask))
    if linear_light is False or image.max() > 2 * (white or 1):
        return versions
    light = srgb_to_light(luma(image) / (white or 1))
    versions = versions._replace(
        linear=version(light, None if mask is None else mask.amin(1, True))
    )
    if light[..., ::4, ::4].cpu().median() > NIGHT:
        return versions
    from torchcsc.psf.blind.trails import find_lights  # It loads SciPy.

    lights = find_lights(light[0, 0].cpu().numpy())
    if not lights.streaks:
        return versions
    observed = torch.from_numpy(~lights.covered).to(image.device)[None, None]
    observed = observed if mask is None else observed & (mask > 0)
    rest = version(image * observed, observed)
    # Faint trails are left in the rest. Long ones pass for sharp lines, until they are reduced.
    shrink = min(lights.length() / JUDGED_LENGTH, min(image.shape[2:]) / SMALLEST_VIEW)
    is_blurred = rest.blurredness(max(shrink, 1)) > SHARP
    return versions._replace(lights=lights, rest=rest) if is_blurred else versions
