"""Deblurring Set12 under white noise. The models get the PSF and the noise level."""

from collections.abc import Iterable
from functools import partial
from itertools import cycle

import numpy as np

from evaluation.baselines import total_variation
from evaluation.data import Data
from evaluation.data_sets import LEVIN_PSFS, SET12, Images
from evaluation.degradations import valid_blur
from evaluation.metrics import PSNR, RIM_PSNR
from evaluation.table import Case, Table
from torchcsc import gaussian_psf


def gaussian_blur(data: Data, noise: float) -> list[Case]:
    """Blur every image with the same Gaussian."""
    return _blur_all(data.load(SET12), [gaussian_psf(1.6, size=11).numpy()], noise)


def camera_shake(data: Data, noise: float) -> list[Case]:
    """Blur the images with the eight measured shakes in turn."""
    return _blur_all(data.load(SET12), data.load(LEVIN_PSFS).values(), noise)


def _blur_all(images: Images, psfs: Iterable[np.ndarray], noise: float) -> list[Case]:
    random = np.random.default_rng(0)
    cases = []
    for (name, image), psf in zip(images.items(), cycle(psfs)):
        truth, blurred = valid_blur(image, psf)
        observed = random.normal(blurred, noise).astype(np.float32)
        cases.append(Case(name, truth, observed, psf, {"noise": noise}))
    return cases


TABLE = Table(
    title="White noise",
    data_sets=[SET12, LEVIN_PSFS],
    rows={
        "Gaussian of σ = 1.6, noise 0.01": partial(gaussian_blur, noise=0.01),
        "camera shake, noise 0.01": partial(camera_shake, noise=0.01),
        "camera shake, noise 0.03": partial(camera_shake, noise=0.03),
    },
    metrics=[PSNR, RIM_PSNR],
    baselines={"total variation": total_variation},
    models=["admm", "unrolled-plain", "unrolled", "unrolled-2", "photo", "photo-2"],
)
