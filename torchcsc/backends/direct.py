"""The compiled back end for training 3×3 filters on a few channels: float32 on the CPU only."""

from torch import Tensor

from torchcsc.backends.bank import Bank, Codes, Shrinkage, Shrunk
from torchcsc.kernel.direct import direct_step


class DirectBank(Bank):
    name = "kernel"

    def __init__(self, filters: Tensor, measure: bool) -> None:
        self.filters, self.measure = filters, measure

    def shrink(self, codes: Codes, anchor: Codes, pull: Tensor, shrinkage: Shrinkage) -> Shrunk:
        settings = *shrinkage.per_map(len(pull)), shrinkage.relaxation, shrinkage.nonnegative
        new, relaxed, synthesis, movement = direct_step(self.filters, anchor[0], pull, *settings)
        return Shrunk((new,), (relaxed,), synthesis, movement if self.measure else None)
