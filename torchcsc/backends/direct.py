"""The compiled back end for training 3×3 filters on a few channels: float32 on the CPU only."""

from torch import Tensor

from torchcsc.backends.bank import Bank, Codes, Request, Shrinkage, Shrunk
from torchcsc.backends.conv import is_first_layer
from torchcsc.backends.tiled import TiledBank
from torchcsc.kernel import build
from torchcsc.kernel.direct import direct_step
from torchcsc.ops.gram import FEW_CHANNELS


class DirectBank(Bank):
    name, compiled = "kernel", True

    @classmethod
    def obstacle(cls, request: Request) -> str | None:
        few = len(request.scales) == 1 and request.signal.shape[1] <= FEW_CHANNELS
        if not (few and is_first_layer(request) and request.is_plain()):
            return "it trains plain 3×3 filters on a few channels"
        if request.has_threshold_maps:
            return "it needs thresholds that are constant over each code map"
        return TiledBank.obstacle(request)

    @classmethod
    def suits(cls, request: Request) -> bool:
        return build.ready()

    def __init__(self, request: Request) -> None:
        self.filters = request.scales[0]

    def shrink(
        self, codes: Codes, p: Codes, q: Tensor, shrinkage: Shrinkage, measure: bool
    ) -> Shrunk:
        settings = *shrinkage.for_kernel(q), shrinkage.relaxation, shrinkage.nonnegative
        new, relaxed, synthesis, movement = direct_step(self.filters, p[0], q, *settings)
        return Shrunk((new,), (relaxed,), synthesis, movement if measure else None)
