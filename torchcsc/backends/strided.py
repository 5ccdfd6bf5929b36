"""Strided convolution for any back end, by the polyphase decomposition: phases become channels."""

from collections.abc import Callable

from torch import Tensor

from torchcsc.backends.bank import Bank, Codes, Request, Shrinkage, Shrunk
from torchcsc.ops.geometry import Geometry


def polyphase_bank(kind: Callable[[Request], Bank], request: Request) -> Bank:
    """Build a back end that knows neither stride nor dilation, for a request that may have them."""
    bank = kind(request.polyphase())
    return bank if request.geometry.phases == 1 else StridedBank(bank, request.geometry)


class StridedBank(Bank):
    """Wraps the bank ``inner``, which holds the filters as ``geometry.plain`` gives them."""

    def __init__(self, inner: Bank, geometry: Geometry) -> None:
        self.inner, self.geometry = inner, geometry
        self.name, self.compiled, self.in_place = inner.name, inner.compiled, inner.in_place

    def shrink(
        self, codes: Codes, p: Codes, q: Tensor, shrinkage: Shrinkage, measure: bool
    ) -> Shrunk:
        shrunk = self.inner.shrink(codes, p, self.geometry.split(q), shrinkage, measure)
        return shrunk._replace(Dy0=self.geometry.merge(shrunk.Dy0))

    def analyse(self, image: Tensor, filters: int) -> Tensor:
        return self.inner.analyse(self.geometry.split(image), filters)

    def synthesise(self, codes: Tensor, like: Tensor) -> Tensor:
        return self.geometry.merge(self.inner.synthesise(codes, self.geometry.split(like)))

    def flush(self) -> None:
        self.inner.flush()

    def release(self) -> None:
        self.inner.release()

    def zeros(self, like: Tensor, filters: int) -> Codes:
        return self.inner.zeros(self.geometry.split(like), filters)

    def split(self, codes: Tensor) -> Codes:
        return self.inner.split(codes)
