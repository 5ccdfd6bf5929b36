"""The deblurring experiment: one image and one blur, restored by every method."""

from typing import NamedTuple

import torch
from skimage.data import astronaut
from torch import Tensor
from torchvision.transforms.v2.functional import rgb_to_grayscale

from torchcsc import Dictionary, MaskedCSC

from .baselines import Tuned
from .blurs import Blur
from .effort import Effort

PADDING, RHO = 39, 1.0
STARTS = {"zero_pad": "zero padding", "symmetric": "symmetric"}


class Comparison(NamedTuple):
    """Images ``(1, 1, height, width)``, by the name of their column in the table."""

    sharp: Tensor
    final: dict[str, Tensor]
    early: dict[str, Tensor]  # of sparse coding, after Effort.early iterations


def compare(
    sharp: Tensor, blur: Blur, dictionary: Dictionary, baselines: dict[str, Tuned], effort: Effort
) -> Comparison:
    blurred = blur.observe(sharp)
    final, early = {"input": blurred}, {}
    for start, name in STARTS.items():
        layer = MaskedCSC(
            dictionary, blur.lam, rho=RHO, iterations=effort.early, init=start, padding=PADDING
        )
        solution = layer.solve(blurred, psf=blur.psf)
        early[name] = solution.reconstruct()
        layer.iterations = effort.iterations - effort.early
        final[name] = layer.solve(blurred, warm_start=solution, psf=blur.psf).reconstruct()
    final |= {name: baseline.restore(blurred) for name, baseline in baselines.items()}
    return Comparison(sharp, final, early)


def demo_photograph(width: int) -> Tensor:
    """A grey piece of NASA's public-domain portrait of Eileen Collins, ending on her face."""
    piece = torch.from_numpy(astronaut()[:160, 96:256][-width:, -width:])
    return rgb_to_grayscale(piece.permute(2, 0, 1) / 255)[None]
