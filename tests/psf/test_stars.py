"""PSFs from the stars or beads that an image holds."""

import numpy as np
import pytest

from tests.psf.test_points import gaussian, misplaced
from torchcsc import moffat_psf
from torchcsc.psf.stars import average_star, moffat_of, psf_of


def sky(random, fwhm, beta, shape=(200, 200)):
    """Stars, of which the brightest is saturated, among galaxies and cosmic rays on a slope."""
    rows, columns = np.indices(shape)
    light = 200 + 0.3 * rows
    for height in [1e6, *10 ** random.uniform(2.5, 4.5, 24)]:
        row, column = random.uniform(0, shape)
        squared = ((rows - row) ** 2 + (columns - column) ** 2) * (2 / fwhm) ** 2
        light = light + height * (1 + squared * (2 ** (1 / beta) - 1)) ** -beta
    for _ in range(5):
        light += 1e5 * gaussian(shape, random.uniform(0, shape), fwhm * random.uniform(0.7, 2, 2))
    counts = random.poisson(light)
    counts[tuple(random.integers(0, shape, (20, 2)).T)] += 20000
    return counts.clip(0, 65535).astype("u2")


@pytest.mark.parametrize("seed", range(6))
def test_stars_among_galaxies_and_cosmic_rays(seed):
    random = np.random.default_rng(seed)
    fwhm, beta = random.uniform((2.2, 2.5), (5, 4.5))
    average = average_star(sky(random, fwhm, beta))
    assert misplaced(psf_of(average), moffat_psf(fwhm, beta).numpy()) < 0.04
    found = moffat_of(average)
    assert found[0] == pytest.approx(fwhm, rel=0.03)
    assert found[1] == pytest.approx(beta, rel=0.12)


def test_beads():
    random, shape, sigmas = np.random.default_rng(0), (24, 50, 75), (1.8, 1.2, 1.2)
    places = [random.normal((12, 12 + 25 * y, 12 + 25 * x)) for y, x in np.ndindex(2, 3)]
    average = average_star(
        random.poisson(100 + sum(5e4 * gaussian(shape, x, sigmas) for x in places))
    )
    assert average.stars == 6
    assert misplaced(psf_of(average), gaussian((21, 21, 21), 10, sigmas)) < 0.04


def test_an_image_without_stars_is_refused():
    noise = np.random.default_rng(0).poisson(100, (80, 80))
    saturated = (noise + 1e6 * gaussian((80, 80), 40, 2)).clip(0, 4095)
    for image in (noise, saturated, np.zeros((80, 80)), np.ones((2, 3))):
        with pytest.raises(ValueError, match="no unsaturated star"):
            average_star(image)
