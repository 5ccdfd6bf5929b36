"""Blind deblurring: how good its results are, and how far what it says of them is true."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy import fft
from torch.nn import functional

from evaluation.data import Data, DataSet
from evaluation.data_sets import COLOUR_SCENES, LEVIN_PHOTOGRAPHS, LEVIN_PSFS, bundled_images
from evaluation.degradations import central_part, quantise, valid_blur
from evaluation.metrics import PSNR
from evaluation.table import Case, Metric, Row, Table, as_floats
from evaluation.tables import photo
from evaluation.tables.faults import VARIED
from torchcsc import motion_psf, read_image, restore
from torchcsc.models.restorer import Options
from torchcsc.ops.scales import centred
from torchcsc.psf.blind.estimate import Search
from torchcsc.restoration.samples import restore_samples
from torchcsc.restoration.settings import Settings, resolve_model
from torchcsc.simulate.shaken import random_shaken

ROW_NAMES = (
    "32 real photographs from a shaken camera",
    "JPEG 95, noise 0.005",
    "defocus, JPEG 95",
    "no blur, JPEG 95",
)
WIDTHS = (7, 11, 15, 19, 27, 35, 47, 71)  # of the simulated blurs, in turn
FRAME, BLURS_EACH = 304, 3
ROLLS = (3, 6, 9)  # pixels by which the corners move
HIGH_CONFIDENCE = 0.9
Pairs = dict[str, tuple[np.ndarray, np.ndarray]]  # sharp and blurred, by name


def _read_koehler(folder: Path) -> Pairs:
    def read(path: Path) -> np.ndarray:
        return read_image(path).permute(1, 2, 0).numpy()

    pairs = {}
    for sharp in sorted(folder.glob("*_sharp.*")):
        for path in sorted(folder.glob(sharp.name.partition("_")[0] + "_[0-9]*")):
            pairs[path.name] = read(sharp), quantise(read(path))
    if not pairs:
        raise ValueError(f"{folder} has no pairs such as 1_sharp.png and 1_01.png")
    return pairs


def _bundled_pairs() -> Pairs:
    images = bundled_images(colour=True).items()
    pairs = {name: valid_blur(image, motion_psf(7, 30).numpy()) for name, image in images}
    return {name: (sharp, quantise(blurred)) for name, (sharp, blurred) in pairs.items()}


KOEHLER = DataSet(
    "koehler",
    "koehler",
    "for each scene a sharp frame, such as 1_sharp.png, and its shakes 1_01.png to 1_12.png",
    _read_koehler,
    _bundled_pairs,
)


def without_psf(row: Row) -> Row:
    """Make the models estimate the PSF. That leaves its position open, so results may shift."""

    def cases(data: Data) -> list[Case]:
        return [
            replace(case, psf=None, options={**case.options, "psf": "auto"}, shifted=True)
            for case in row(data)
        ]

    return cases


def real_shakes(data: Data) -> list[Case]:
    return [Case(name, *pair, None, {"psf": "auto"}) for name, pair in data.load(KOEHLER).items()]


def luma_psnr(result: np.ndarray, case: Case) -> float:
    """Score as Köhler et al. (2012) do: match the brightness, and shift by whole pixels."""
    truth, size = case.truth, np.array(case.truth.shape[:2])
    result = result * (result * truth).sum() / np.square(result).sum()
    match = fft.irfft2(fft.rfft2(truth.mean(2)) * fft.rfft2(result.mean(2)).conj(), size)
    shift = (np.array(np.unravel_index(match.argmax(), size)) + size // 2) % size - size // 2
    error = (np.roll(result, shift, (0, 1)) - truth) @ [0.299, 0.587, 0.114]
    overlap = tuple(slice(max(s, 0), n + min(s, 0)) for s, n in zip(shift, size, strict=True))
    return float(-10 * np.log10(np.square(error[overlap]).sum() / error.size))


def sharp_pictures(data: Data) -> list[Case]:
    """The truth is the picture before it was rounded, with a little noise, to eight bits."""
    random, pictures = np.random.default_rng(0), data.load(VARIED).items()
    return [Case(name, x, quantise(random.normal(x, 0.001)), None) for name, x in pictures]


def simulated_blurs(data: Data) -> list[Case]:
    """Photograph each picture through random blurs, of which a third are uneven."""
    cases, pictures = [], list(data.load(VARIED).items())
    for number, (name, picture) in enumerate(BLURS_EACH * pictures):
        size = min(FRAME, *picture.shape[:2])
        shift = 3 * (number // len(pictures))  # A picture gets another width each time.
        width = WIDTHS[(number + shift) % len(WIDTHS)]
        scene = torch.from_numpy(picture).permute(2, 0, 1).float()
        shot = random_shaken(scene, size, width, np.random.default_rng(number))
        truth = centred((size, size), shot.sharp.shape[1:]).crop(shot.sharp)
        pair = (x.permute(1, 2, 0).numpy() for x in (truth, shot.stored))
        cases.append(Case(name, next(pair), quantise(next(pair)), None, shifted=True))
    return cases


def rolled_shakes(data: Data) -> list[Case]:
    """Join four pictures, and photograph them with a camera that shakes and rolls."""
    cases, pictures = [], list(data.load(VARIED).values())
    size = min(min(picture.shape[:2]) for picture in pictures)
    for number in range(max(len(pictures) // 6, 1)):
        random = np.random.default_rng(number)
        a, b, c, d = (pictures[n][:size, :size] for n in random.choice(len(pictures), 4))
        scene = np.vstack([np.hstack([a, b]), np.hstack([c, d])])
        blurred = random.normal(_shaken(scene, ROLLS[number % len(ROLLS)], random), 0.005)
        truth, blurred = (central_part(x, (7 * size // 4,) * 2) for x in (scene, blurred))
        cases.append(Case(str(number), truth, quantise(blurred), None, {"psf": "auto"}, True))
    return cases


def _shaken(scene: np.ndarray, roll: float, random: np.random.Generator) -> np.ndarray:
    """Average a square scene over a smooth random path of shifts and small rotations."""
    path = (random.normal(0, 0.3, (40, 3)).cumsum(0) + random.normal(size=3)).cumsum(0)
    path, half = path - path.mean(0), len(scene) / 2
    shifts = path[:, :2] * random.uniform(8, 20) / np.ptp(path[:, :2], axis=0).max() / half
    angles = path[:, 2] * roll / np.ptp(path[:, 2]) / (2**0.5 * half)
    image, total = torch.from_numpy(scene).permute(2, 0, 1)[None].float(), torch.zeros(())
    for (x, y), angle in zip(shifts, angles, strict=True):
        pose = image.new_tensor([[[1, -angle, x], [angle, 1, y]]])
        places = functional.affine_grid(pose, list(image.shape), align_corners=False)
        total = total + functional.grid_sample(image, places, align_corners=False)
    return total[0].permute(1, 2, 0).numpy() / len(path)


def with_one_psf(cases: Sequence[Case], _: Metric) -> list[np.ndarray]:
    settings = Settings(resolve_model("auto"), Search(uniform=True), options=Options(white=255))
    images = [np.asarray(case.observed) for case in cases]
    return [as_floats(restore_samples(x, None, settings, x.dtype)[0]) for x in images]


def restore_and_report(case: Case, model: str) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        result, estimates = restore(case.observed, "auto", model=model, full_output=True)
    case.report.update(estimates.blurs[0]._asdict())
    return as_floats(result)


def _share(description: str, outcome: str, least: float = 0, only_failures: bool = False) -> Metric:
    def measure(result: np.ndarray, case: Case) -> float:
        report = case.report
        said = report.get("outcome") == outcome and (report["confidence"] or 0) >= least
        if said and only_failures:
            return 100.0 * (
                PSNR.measure(result, case) <= PSNR.measure(as_floats(case.observed), case)
            )
        return 100.0 * said

    return Metric(f"Percentage of the images {description}", measure, max, 1)


TABLE = Table(
    title="Blind deblurring",
    data_sets=[COLOUR_SCENES, LEVIN_PSFS, LEVIN_PHOTOGRAPHS],
    rows={name: without_psf(photo.TABLE.rows[name]) for name in ROW_NAMES},
    metrics=[PSNR],
    baselines={},
    models=["photo-2"],
)
SHAKES = Table(
    title="Real shakes with rotation",
    data_sets=[KOEHLER],
    rows={"Köhler et al.": real_shakes},
    metrics=[Metric("PSNR in dB of the luma", luma_psnr)],
    baselines={},
    models=["photo-2"],
)
ROLLED = Table(
    title="Simulated shakes with roll",
    data_sets=[VARIED],
    rows={"shakes with roll": rolled_shakes},
    metrics=[PSNR],
    baselines={"one PSF": with_one_psf},
    models=["photo-2"],
)
OUTCOMES = Table(
    title="What blind deblurring says",
    data_sets=[VARIED],
    rows={"sharp pictures": sharp_pictures, "simulated blurs": simulated_blurs},
    metrics=[
        PSNR,
        _share("called sharp already", "sharp"),
        _share("left as they were", "not found"),
        _share("restored", "restored"),
        _share("restored, yet no better", "restored", only_failures=True),
        _share("restored with high confidence", "restored", HIGH_CONFIDENCE),
        _share("restored with high confidence, yet no better", "restored", HIGH_CONFIDENCE, True),
    ],
    baselines={},
    models=["photo-2"],
    run_model=restore_and_report,
)
