"""The direct-convolution back end, for small filters with many channels."""

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.backends.bank import Bank, Codes, Shrinkage, Shrunk, relax, squared_distance
from torchcsc.operators.fourier import last_axes
from torchcsc.operators.scales import Scales, stack_scales
from torchcsc.operators.shrinkage import soft_threshold


class ConvBank(Bank):
    """Needs filters no wider than the grid."""

    name = "conv"

    def __init__(self, scales: Scales, measure: bool) -> None:
        self.measure = measure
        self.filters = stack_scales(scales)
        kernel = self.filters.shape[2:]
        self.flipped = self.filters.flip(last_axes(len(kernel))).transpose(0, 1).contiguous()
        self.widths = [width for k in kernel[::-1] for width in (k // 2, (k - 1) // 2)]
        self.flipped_widths = [width for k in kernel[::-1] for width in ((k - 1) // 2, k // 2)]

    def shrink(self, codes: Codes, anchor: Codes, pull: Tensor, shrinkage: Shrinkage) -> Shrunk:
        correlation = _circular(pull, self.filters, self.widths)
        target = torch.addcmul(anchor[0], shrinkage.gain, correlation)
        new = soft_threshold(target, shrinkage.threshold, shrinkage.nonnegative)
        return Shrunk(
            (new,),
            (relax(anchor[0], new, shrinkage.relaxation),),
            _circular(new, self.flipped, self.flipped_widths),
            squared_distance(new, anchor[0]) if self.measure else None,
        )


def _circular(x: Tensor, weight: Tensor, widths: list[int]) -> Tensor:
    correlate = (functional.conv1d, functional.conv2d, functional.conv3d)[x.ndim - 3]
    return correlate(functional.pad(x, widths, mode="circular"), weight)
