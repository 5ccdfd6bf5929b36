"""The synthetic experiment: a smooth surface crossed by lines, split into those two parts."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc import Dictionary, MaskedCSC, Solution
from torchcsc.dictionary import gaussian_filter

SIZE, PADDING, LINES = 128, 16, [40, 88]
ROW = SIZE // 2  # of the cross-sections; it meets only the vertical lines
LAM, RHO = 0.003, 1.0
METHODS = {"md": "MD", "ams": "AMS"}
STARTS = {"zeros": "zeros", "zero_pad": "zero padding", "symmetric": "symmetric"}


class Trace(NamedTuple):
    """One row for each iteration."""

    objective: Tensor
    smooth: Tensor  # the smooth component along ROW
    edge: Tensor  # the edge component along ROW


def image() -> Tensor:
    axis = torch.arange(SIZE) - SIZE // 2
    surface = 0.5 * torch.exp(-(axis[:, None] ** 2 + axis**2) / (2 * 64**2))
    surface[LINES, :] = surface[:, LINES] = 1
    return surface[None]


def dictionary() -> Dictionary:
    """An unpenalised Gaussian, a horizontal line and a vertical line, all of unit norm."""
    line = torch.zeros(1, 1, 16, 16)
    line[:, :, 8] = 1 / 4
    filters = torch.cat([gaussian_filter(16, 3.0), line, line.mT])
    return Dictionary((filters,), torch.tensor([0.0, 1.0, 1.0]))


def trace(method: str, start: str, iterations: int) -> Trace:
    """Solve one iteration at a time, to see the components after each."""
    layer = MaskedCSC(
        dictionary(), LAM, rho=RHO, iterations=1, init=start, padding=PADDING, method=method
    )
    signal, rows = image(), []
    solution: Solution | None = None
    for _ in range(iterations):
        solution = layer.solve(signal, warm_start=solution)
        smooth, horizontal, vertical = solution.components()[:, 0, ROW]
        rows.append((solution.objective, smooth.clone(), horizontal + vertical))
    return Trace(*map(torch.stack, zip(*rows, strict=True)))
