"""Denoising real photographs, each against the mean of many frames of the same scene."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from evaluation.data import Data, DataSet
from evaluation.data_sets import bundled_images, find_file
from evaluation.degradations import quantise
from evaluation.metrics import PSNR
from evaluation.table import Case, Table, as_floats


def _read_pairs(folder: Path) -> list[Case]:
    cases = []
    for path in sorted(folder.glob("*_real.*")):
        mean = find_file(folder, path.name.replace("_real.", "_mean."))
        observed, truth = (np.array(Image.open(x).convert("RGB")) for x in (path, mean))
        cases.append(Case(path.name, as_floats(truth), observed, None))
    if not cases:
        raise ValueError(f"{folder} has no such pairs")
    return cases


def _simulated_pairs() -> list[Case]:
    random, cases = np.random.default_rng(0), []
    for name, image in bundled_images(colour=True).items():
        truth = ndimage.zoom(image, (2, 2, 1), order=1)
        grain = ndimage.gaussian_filter(random.normal(0, 0.15, truth.shape), (1, 1, 0.7))
        cases.append(Case(name, truth, quantise(truth + grain), None))
    return cases


GRAIN = DataSet("grain", "grain", "NAME_real.JPG and NAME_mean.JPG", _read_pairs, _simulated_pairs)


def pairs(data: Data) -> list[Case]:
    return data.load(GRAIN)


TABLE = Table(
    title="Real noise",
    data_sets=[GRAIN],
    rows={"photographs at high ISO": pairs},
    metrics=[PSNR],
    baselines={},
    models=["photo", "photo-2"],
)
