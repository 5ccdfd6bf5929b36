"""Fully sampled MRI scans, reconstructed from a quarter of their lines by plug-and-play ADMM.

The loop's constants were chosen on photographs with a simulated phase, not on these scans.
"""

from functools import partial

import numpy as np
import torch

from evaluation.baselines import at_best_weight
from evaluation.data import Data
from evaluation.data_sets import MRI_SCANS
from evaluation.metrics import PSNR
from evaluation.operators import Measured, as_image, total_variation
from evaluation.table import Case, Table
from torchcsc import Denoiser
from torchcsc.physics import MaskedFourier

SAMPLED = 0.25  # The share of lines that are kept,
CENTRE = 0.08  # and the share that lie together in the middle of k-space.
ITERATIONS = 30
FIRST_SIGMA, LAST_SIGMA = 1.0, 0.1  # over the zero-filled image's root mean square
NOISE_MARGIN = 2.0  # Sigma stays this far above the scan's own noise.
DUAL_DECAY = 0.85
FLIPS: list[list[int]] = [[-1], [-2], [-2, -1], []]


def random_lines(count: int) -> torch.Tensor:
    """Return a mask ``(count, 1)`` of the central rows and of others drawn uniformly."""
    centre = round(CENTRE * count)
    priority = np.random.default_rng(0).random(count)
    priority[count // 2 - centre // 2 :][:centre] = -1
    return torch.from_numpy(priority.argsort().argsort() < round(SAMPLED * count))[:, None]


def undersampled(name: str, data: Data) -> list[Case]:
    """Drop lines of one scan. The truth is the magnitude from all lines, with a peak of 1."""
    k_space = torch.tensor(data.load(MRI_SCANS)[name], dtype=torch.complex64)[None, None]
    image = MaskedFourier(torch.ones(1)).A_adjoint(k_space)
    image = image / image.abs().max()
    operator = MaskedFourier(random_lines(image.shape[2]))
    measurement = operator.A(image)
    images = as_image(image), as_image(operator.A_adjoint(measurement))
    return [Measured(name, *images, None, operator=operator, measurement=measurement)]


def noise_level(k_space: torch.Tensor) -> float:
    """Estimate the deviation of the real part from both ends of the measured lines."""
    end = k_space.shape[-1] // 8
    moduli = torch.cat([k_space[..., :end], k_space[..., -end:]]).abs()
    return float(moduli[moduli > 0].median()) / np.sqrt(2 * np.log(2))  # a Rayleigh median


@torch.no_grad()
def plug_and_play(case: Case, model: str) -> np.ndarray:
    """Alternate between restoring the measured lines and denoising at a falling level."""
    assert isinstance(case, Measured)
    operator, denoiser = case.operator, Denoiser(model)

    def consistent(image: torch.Tensor) -> torch.Tensor:
        return image + operator.A_adjoint(case.measurement - operator.A(image))

    image = operator.A_adjoint(case.measurement)
    scale, dual = float(image.abs().square().mean().sqrt()), torch.zeros_like(image)
    least = NOISE_MARGIN * noise_level(case.measurement)
    last = max(LAST_SIGMA * scale, least)
    for index, sigma in enumerate(np.geomspace(max(FIRST_SIGMA * scale, last), last, ITERATIONS)):
        # The flips keep the denoiser's own errors from adding up.
        noisy, axes = consistent(image - dual) + dual, FLIPS[index % len(FLIPS)]
        image = denoiser(noisy.flip(axes), float(sigma)).flip(axes)
        dual = DUAL_DECAY * (noisy - image)
    return as_image(consistent(image))


TABLE = Table(
    title="MRI from a quarter of the lines; the input is zero-filled",
    data_sets=[MRI_SCANS],
    rows={name: partial(undersampled, name) for name in ("knee", "head")},
    metrics=[PSNR],
    baselines={"total variation": partial(at_best_weight, total_variation, first_weight=0.002)},
    models=["photo-2"],
    run_model=plug_and_play,
)
