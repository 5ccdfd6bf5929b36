"""Finding a subject that is out of focus in a picture that is sharp elsewhere.

Blurring an edge again flattens it much if it was sharp, and little if it was not (Zhuo and Sim,
2011).
"""

from itertools import product

import torch
from torch import Tensor

from torchcsc.ops.differences import gradients
from torchcsc.ops.statistics import local_mean

PLACES = (1 / 3, 1 / 2, 2 / 3)  # of a subject along each axis; it is a third as wide as the frame
SMALLEST = 48  # pixels across
STEEPEST = 0.98  # the quantile of the gradients that stands for the edges
LEAST_EDGE = 0.02  # in working units a pixel; sky and walls have less
# Edges that flatten by less are blurred. On training pictures this finds 83 % of simulated
# subjects out of focus, and a part in 9 % of the pictures as they are.
LEAST_FLATTENING = 1.5


def blurred_subject(grey: Tensor) -> tuple[int, int, int, int] | None:
    """Return the left, top, width and height of the most blurred part, if one is plainly so."""
    height, width = (n // 3 for n in grey.shape[2:])
    if min(height, width) < SMALLEST:
        return None
    blurred = local_mean(local_mean(grey, (5, 5)), (5, 5))
    slopes = gradients(torch.cat([grey, blurred])).square().sum(1).sqrt().cpu()
    flattening = {}
    for down, across in product(PLACES, repeat=2):
        top, left = round((3 * down - 0.5) * height), round((3 * across - 0.5) * width)
        part = slopes[:, top : top + height, left : left + width].flatten(1)
        before, after = part.kthvalue(int(STEEPEST * part.shape[1]), 1).values.tolist()
        if after > LEAST_EDGE and before < LEAST_FLATTENING * after:
            flattening[left, top, width, height] = before / after
    return min(flattening, key=flattening.__getitem__, default=None)
