"""The trails that a shake makes of small lights at night, each of which is a picture of the PSF.

Hu, Cho, Wang and Yang (2014) deblur from such streaks. One streak may as well be a lit edge, so a
shape is proposed only if several lights agree on it.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal
from torch import Tensor

from torchcsc.psf.points import psf_at

LEAST_LIGHT = 0.05  # by which a light exceeds twice its surroundings
SURROUNDINGS = 8  # They are averaged over one part in so many of the picture's shorter side.
LENGTHS = range(7, 200)  # of a trail, in pixels
MOST_FILLED = 0.6  # the share of the square of its length that it covers; a lamp's glow is round
MOST_LIGHTS, MOST_PROPOSED = 20, 6
LEAST_CORRELATION = 0.85  # of two trails that agree
TOLERANCE = 0.025  # the share of their length by which their paths may differ
HALO = 3  # pixels around a light that still hold some of it


class Streak(NamedTuple):
    place: tuple[int, int]  # the row and column of its peak
    light: np.ndarray  # above its surroundings


class Lights(NamedTuple):
    image: np.ndarray  # linear light, with white at 1
    covered: np.ndarray  # true at all that is far brighter than its surroundings
    streaks: list[Streak]  # the brightest first
    group: list[Streak]  # the largest set of them that have the same shape

    def count_matches(self, psf: Tensor) -> int:
        return sum(_agree(psf.cpu().numpy(), streak.light) for streak in self.streaks)

    def length(self) -> int:
        """Return the length, in pixels, of the shortest streak of the group."""
        return min(max(streak.light.shape) for streak in self.group)

    def agreeing_psfs(self) -> Iterator[Tensor]:
        """Yield PSFs from the faintest streaks of the group, which are the least clipped."""
        for place, light in self.group[-MOST_PROPOSED:] if len(self.group) > 1 else ():
            with suppress(ValueError):  # It is cut off by the frame, or does not stand out.
                psf = psf_at(self.image, np.array(place), None, "", 4 * max(light.shape))
                if _agree(psf.numpy(), light):
                    yield psf


def find_lights(image: np.ndarray) -> Lights:
    around = ndimage.uniform_filter(image, max(min(image.shape) // SURROUNDINGS, 4 * LENGTHS[0]))
    bright = image > 2 * around + LEAST_LIGHT
    streaks = _streaks(ndimage.label(bright, np.ones((3, 3)))[0], image - around)
    groups = ([b for b in streaks if _agree(a.light, b.light)] for a in streaks)
    covered = ndimage.maximum_filter(bright, 2 * HALO + 1)
    return Lights(image, covered, streaks, max(groups, key=len, default=[]))


def _streaks(labels: np.ndarray, light: np.ndarray) -> list[Streak]:
    """Return the brightest of the labelled regions that are long and thin."""
    streaks = []
    for label, box in enumerate(ndimage.find_objects(labels), start=1):
        own = labels[box] == label
        length = max(own.shape)
        if length in LENGTHS and own.sum() < MOST_FILLED * length**2:
            values = light[box] * own
            row, column = divmod(int(values.argmax()), own.shape[1])
            streaks.append(Streak((box[0].start + row, box[1].start + column), values))
    return sorted(streaks, key=lambda streak: -streak.light.max())[:MOST_LIGHTS]


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Compare two shapes by their normalised cross-correlation, at the best shift.

    A camera also turns, which bends long trails differently, so both are smoothed by their length.
    """
    sigma = TOLERANCE * min(max(first.shape), max(second.shape))
    first, second = (
        ndimage.gaussian_filter(np.pad(x, int(3 * sigma)), sigma, mode="constant")
        for x in (first, second)
    )
    best = signal.fftconvolve(first, second[::-1, ::-1]).max()
    return bool(best > LEAST_CORRELATION * np.linalg.norm(first) * np.linalg.norm(second))
