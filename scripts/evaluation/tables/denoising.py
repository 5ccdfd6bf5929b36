"""Denoising BSD68 and CBSD68. The noise is white and not clipped, and the models get its level."""

from functools import partial

import numpy as np

from evaluation.baselines import total_variation
from evaluation.data import Data, DataSet
from evaluation.data_sets import BSD68, CBSD68, Images
from evaluation.metrics import PSNR
from evaluation.table import Case, Table

NOISE = 25 / 255


def noisy_images(data_set: DataSet[Images], data: Data) -> list[Case]:
    """Add noise to every image of a data set."""
    random = np.random.default_rng(0)
    return [
        Case(name, image, random.normal(image, NOISE).astype(np.float32), None, {"noise": NOISE})
        for name, image in data.load(data_set).items()
    ]


TABLE = Table(
    title="Denoising at σ = 25/255",
    data_sets=[BSD68, CBSD68],
    rows={
        "BSD68, grey": partial(noisy_images, BSD68),
        "CBSD68, colour": partial(noisy_images, CBSD68),
    },
    metrics=[PSNR],
    baselines={"total variation": partial(total_variation, first_weight=0.7 * NOISE)},
    models=["unrolled", "unrolled-2", "photo", "photo-2"],
)
