"""A code step whose analysis and synthesis have filters of their own."""

import torch
from torch import Tensor

from torchcsc.backends.bank import Bank, Codes, Shrinkage, Shrunk
from torchcsc.runtime import may_overwrite


class UntiedBank(Bank):
    """Correlates with the filters of one back end, and synthesises with those of another.

    Empty codes stand for zero.
    """

    def __init__(self, analysis: Bank, synthesis: Bank) -> None:
        self.analysis, self.synthesis, self.name = analysis, synthesis, synthesis.name

    def zeros(self, like: Tensor, filters: int) -> Codes:
        return ()

    def join(self, codes: Codes) -> Tensor:
        return codes[0].contiguous()

    def shrink(
        self, codes: Codes, p: Codes, q: Tensor, shrinkage: Shrinkage, measure: bool
    ) -> Shrunk:
        correlation = self.analysis.analyse(q, shrinkage.kappa.shape[1])
        last = p[0] if p else torch.zeros_like(correlation)
        out = correlation if may_overwrite(correlation, last, shrinkage.kappa) else None
        new = shrinkage.apply(torch.addcmul(last, correlation, shrinkage.kappa, out=out), last)
        return Shrunk((new,), (new,), self.synthesis.synthesise(new, q).to(q.dtype), None)
