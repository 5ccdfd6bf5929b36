"""The flux of simulated stars and beads in apertures, and the dark rings around them."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.signal import fftconvolve
from skimage.feature import peak_local_max

from evaluation.baselines import richardson_lucy
from evaluation.data import Data
from evaluation.table import Case, Metric, Table
from evaluation.tables.photons import PEAK_PSNR
from torchcsc import microscope_psf, moffat_psf

FIELDS_PER_ROW = 3
FLUXES = np.geomspace(2e4, 2e6, 4)  # in photons
SIGMA = 0.6  # of each source, in pixels
APERTURES = {2: 8, 3: 4}  # radii in pixels, by the number of axes


def stars(data: Data, seeing: float) -> list[Case]:
    """Simulate stars under a Moffat profile that is ``seeing`` times as wide as the given one."""
    given, true = (moffat_psf(3 * factor, beta=3.5).numpy() for factor in (1, seeing))
    return _fields(data, (80, 80), true, given, sky=150)


def beads(data: Data) -> list[Case]:
    """Simulate beads under a widefield microscope, whose haze holds most of their light."""
    psf = microscope_psf(1.4, 520, 1.515, (300, 110), (5, 11) if data.quick else (13, 25)).numpy()
    return _fields(data, (12, 28, 28) if data.quick else (18, 48, 48), psf, psf, sky=10)


def _fields(
    data: Data, shape: tuple[int, ...], true: np.ndarray, given: np.ndarray, sky: float
) -> list[Case]:
    """Put one source into each quarter of the frame, and count the photons."""
    cases = []
    for seed in range(1 if data.quick else FIELDS_PER_ROW):
        random, scene = np.random.default_rng(seed), np.zeros(shape)
        for flux, (row, column) in zip(random.permutation(FLUXES), np.ndindex(2, 2), strict=True):
            middle = np.multiply(shape, (0.5, 0.25 + row / 2, 0.25 + column / 2)[-len(shape) :])
            spot = np.exp(-0.5 * (_distances(shape, random.normal(middle, 0.5)) / SIGMA) ** 2)
            scene += flux * spot / spot.sum()
        counts = random.poisson(fftconvolve(scene, true, "same") + sky).astype(np.float32)
        cases.append(Case(f"field {seed}", scene + sky, counts, given, {"ndim": len(shape)}))
    return cases


def _distances(shape: tuple[int, ...], place: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.indices(shape).T - place, axis=-1).T


def _apertures(case: Case, factor: float = 1) -> Iterator[np.ndarray]:
    for place in peak_local_max(case.truth, num_peaks=len(FLUXES)):
        yield _distances(case.truth.shape, place) <= factor * APERTURES[case.truth.ndim]


def _flux_error(result: np.ndarray, case: Case) -> float:
    sky = case.truth.min()
    ratios = [(result - sky)[x].sum() / (case.truth - sky)[x].sum() for x in _apertures(case)]
    return 100 * float(np.abs(np.subtract(ratios, 1)).max())


def _ring_depth(result: np.ndarray, case: Case) -> float:
    sky = case.truth.min()
    return float((sky - min(result[x].min() for x in _apertures(case, 1.5))) / np.sqrt(sky))


TABLE = Table(
    title="Photometry",
    data_sets=[],
    rows={
        "stars": partial(stars, seeing=1),
        "stars, PSF 5 % too wide": partial(stars, seeing=1 / 1.05),
        "widefield beads": beads,
    },
    metrics=[
        PEAK_PSNR,
        Metric("The largest error of an aperture's flux, in %", _flux_error, max, 1),
        Metric("The deepest ring, in standard deviations of the sky", _ring_depth, max, 1),
    ],
    baselines={"Richardson-Lucy": richardson_lucy},
    models=["photons"],
)
