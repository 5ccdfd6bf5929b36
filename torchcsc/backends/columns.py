"""Direct convolution of an image with very few channels, whose shifted copies become channels.

One to four channels leave most vector lanes idle. With the filters' columns as channels too, a
convolution and its gradients run about twice as fast on a CPU.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.backends.bank import Request
from torchcsc.backends.conv import ConvBank
from torchcsc.ops.boundary import folded, wrapped
from torchcsc.ops.gram import FEW_CHANNELS


class ColumnBank(ConvBank):
    """Needs a periodic 2-D grid and no stride, dilation or groups. Its codes may be narrow."""

    @classmethod
    def suits(cls, request: Request) -> bool:
        few = request.sizes()[2] <= FEW_CHANNELS and request.geometry.groups == 1
        return few and request.signal.ndim == 4 and request.signal.is_cpu

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.columns = self.filters.shape[3]
        self.weight = self.filters.permute(0, 3, 1, 2).flatten(1, 2).contiguous().unsqueeze(3)

    def analyse(self, image: Tensor, filters: int) -> Tensor:
        image = wrapped(image, self.widths).to(self.weight.dtype)
        copies = torch.cat([image.narrow(3, n, self.grid[1]) for n in range(self.columns)], dim=1)
        return functional.conv2d(copies.contiguous(memory_format=torch.channels_last), self.weight)

    def synthesise(self, codes: Tensor, like: Tensor) -> Tensor:
        image = functional.conv_transpose2d(codes, self.weight).to(like.dtype).contiguous()
        copies = image.chunk(self.columns, dim=1)
        shifted = [functional.pad(x, (n, self.columns - 1 - n)) for n, x in enumerate(copies)]
        return folded(sum(shifted[1:], shifted[0]), self.widths)
