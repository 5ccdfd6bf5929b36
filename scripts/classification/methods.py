"""The ways to get a corrupted image through a first layer, and the settings that each may try."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torchvision.transforms.v2.functional import gaussian_blur

from classification.data import Corrupted, Corruption
from classification.networks import ITERATIONS, LAM, STRIDE
from torchcsc import MaskedCSC
from torchcsc.ops.boundary import fill_holes
from torchcsc.ops.conjugate_gradients import conjugate_gradients


class Method(NamedTuple):
    name: str
    kind: str  # of the first layer
    features: Callable[..., Tensor]  # takes that layer, the images, their mask and the settings
    tuned: tuple[str, ...] = ()  # the names of the settings
    interpolates: bool = False  # whether its images come with their holes interpolated


def candidates(corruption: Corruption) -> dict[str, Sequence[Any]]:
    """Return the values that every method may try for a setting."""
    lams = [round(factor * (0.03 + corruption.noise), 3) for factor in (0.5, 0.75, 0.95, 1.2, 1.5)]
    return {
        "lam": [LAM, *lams],
        "blur": [0, 0.4, 0.5, 0.6, 0.7, 0.85, 1] if corruption.noise else [0],
        "iterations": [ITERATIONS, 10] if corruption.missing else [ITERATIONS],
    }


def convolved(
    layer: nn.Module, images: Tensor, mask: Tensor | None, blur: float = 0, **threshold: float
) -> Tensor:
    """Apply a layer that takes no mask, after a Gaussian whose standard deviation is ``blur``."""
    return layer(gaussian_blur(images, [7, 7], [blur]) if blur else images, **threshold)


def coded(
    layer: MaskedCSC, images: Tensor, mask: Tensor | None, lam: float, iterations: int
) -> Tensor:
    return _with_options(layer, lam=lam, iterations=iterations, method="fista")(images, mask)


def restored_and_coded(layer: MaskedCSC, images: Tensor, mask: Tensor | None, lam: float) -> Tensor:
    """Restore the images in the layer's own dictionary, and then code them as in training."""
    # FISTA starts from zero codes, and would need far more iterations to fill holes.
    method = "fista" if mask is None else "md"
    restorer = _with_options(layer, lam=lam, iterations=8, method=method)
    return layer(restorer.solve(images, mask).reconstruct())


METHODS = (
    Method("`Conv2d`, holes left grey", "convolution", convolved),
    Method("`Conv2d`", "convolution", convolved, (), True),
    Method("`Conv2d`, soft threshold", "threshold", convolved, ("lam",), True),
    Method("blur, `Conv2d`", "convolution", convolved, ("blur",), True),
    Method("blur, `Conv2d`, soft threshold", "threshold", convolved, ("blur", "lam"), True),
    Method("`MaskedCSC`", "sparse", coded, ("lam", "iterations")),
    Method("`MaskedCSC`, restoring first", "sparse", restored_and_coded, ("lam",)),
)


def interpolated(corrupted: Corrupted) -> Corrupted:
    """Fill the holes by biharmonic interpolation, which minimises the squared Laplacian."""
    images, mask = corrupted
    if mask is None:
        return corrupted
    parts = map(_biharmonic, images.split(250), mask.split(250))
    return Corrupted(torch.cat(list(parts)), None)


def _biharmonic(images: Tensor, mask: Tensor) -> Tensor:
    def system(x: Tensor) -> Tensor:
        return (1 - mask) * _laplacian(_laplacian(x))

    start, goal = fill_holes(images, mask.expand_as(images)), torch.zeros_like(mask[..., :1, :1])
    return conjugate_gradients(system, start, -system(start), goal, iterations=20)


def _laplacian(images: Tensor) -> Tensor:
    x = functional.pad(images, (1, 1, 1, 1), mode="replicate")
    return x[..., 2:, 1:-1] + x[..., :-2, 1:-1] + x[..., 1:-1, 2:] + x[..., 1:-1, :-2] - 4 * images


def _with_options(layer: MaskedCSC, **options: Any) -> MaskedCSC:
    return MaskedCSC(layer.dictionary, stride=STRIDE, **options)
