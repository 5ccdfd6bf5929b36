"""The few numbers about noise, blur and holes from which learned models set λ and ρ."""

import torch
from torch import Tensor

from torchcsc.operators.boundary import Window
from torchcsc.operators.fourier import power
from torchcsc.solvers.problem import Problem

REFERENCE_NOISE = 0.02  # at which a model's λ and ρ are as given
CONDITIONS = 4
PREDICTION_ITERATIONS = 12


def conditions(problem: Problem, window: Window, noise: Tensor) -> Tensor:
    """``(batch, CONDITIONS)``, each of order one; the first is ``log(noise / reference) / 2``."""
    level = (noise / REFERENCE_NOISE).log() / 2
    passed = noise.new_ones(1, 1) if problem.blur is None else power(problem.blur).flatten(1)
    sharpness = (passed.mean(1) / 0.05).log() / 4
    # A Gaussian and a shake of equal sharpness differ in how much of the spectrum survives.
    surviving = ((passed / (passed + 0.002)).mean(1) - 0.5) * 1.5
    missing = 2 * (window.crop(problem.weight) == 0).to(noise.dtype).flatten(1).mean(1)
    return torch.stack(torch.broadcast_tensors(level, sharpness, surviving, missing), dim=1)


def noise_laws(given: Tensor) -> tuple[Tensor, Tensor]:
    """Logarithms of the untrained factors on the threshold λ/ρ and on 1/ρ: ``(batch, 1)`` each.

    Together they make λ grow with the variance of the noise, as it does in a MAP estimate.
    """
    level = 2 * given[:, :1]
    return 0.5 * level, -1.5 * level
