"""The back end of the photograph model: 4×4 colour filters at stride 2, with the channels last."""

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.backends.bank import Bank, Codes, Shrinkage, Shrunk


class FrameBank(Bank):
    """Codes lie at odd rows and columns and start from zero. Grey is three equal channels."""

    name = "conv"

    def __init__(self, filters: Tensor) -> None:
        self.filters = filters

    def zeros(self, like: Tensor, filters: int) -> Codes:
        return ()

    def shrink(
        self, codes: Codes, p: Codes, q: Tensor, shrinkage: Shrinkage, measure: bool
    ) -> Shrunk:
        dense = analyse(q, self.filters)
        new = shrinkage.apply(dense, dense)
        return Shrunk((new,), (new,), synthesise(new, self.filters, q.shape[1]), None)


def analyse(image: Tensor, filters: Tensor) -> Tensor:
    """Return ``Dᵀx`` on a periodic grid."""
    wrapped = functional.pad(image, (1, 1, 1, 1), mode="circular").expand(-1, 3, -1, -1)
    wrapped = wrapped.contiguous(memory_format=torch.channels_last)
    return functional.conv2d(wrapped, filters, stride=2)


def synthesise(codes: Tensor, filters: Tensor, channels: int) -> Tensor:
    """Return ``Dx`` on a periodic grid."""
    filters = filters if channels == 3 else filters.mean(1, keepdim=True)
    # A convolution to the four phases is several times as fast as a transposed one.
    phases = filters.unflatten(2, (2, 2)).unflatten(4, (2, 2)).flip(2, 4)
    phases = phases.permute(1, 3, 5, 0, 2, 4).flatten(0, 2)
    image = functional.pixel_shuffle(functional.conv2d(codes, phases, padding=1).contiguous(), 2)
    for axis in (2, 3):
        before, first, inner, last, after = image.split([1, 1, image.shape[axis] - 4, 1, 1], axis)
        image = torch.cat([first + after, inner, last + before], dim=axis)
    return image
