"""The GPU back end: cuFFT between three fused Triton kernels."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchcsc import gpu
from torchcsc.backends.bank import Codes, Request, Shrinkage, Shrunk
from torchcsc.backends.fourier import FourierBank
from torchcsc.ops.fourier import invert, spectrum, transform
from torchcsc.ops.geometry import Geometry
from torchcsc.ops.gram import FEW_CHANNELS
from torchcsc.ops.scales import stack_scales
from torchcsc.runtime import is_transformed, records_gradient


class TritonBank(FourierBank):
    """Fuses the forward pass. Gradients are those of ``FourierBank``."""

    name = "triton"

    @classmethod
    def obstacle(cls, request: Request) -> str | None:
        if request.has_prox:
            return "it has the ℓ1 penalty alone, on real codes"
        if is_transformed(request.signal, *request.scales):
            return "it cannot be traced or transformed"
        return gpu.obstacle(request.signal.device)

    @classmethod
    def suits(cls, request: Request) -> bool:
        """With many channels, the products at each frequency are better left to cuBLAS."""
        few = request.sizes()[2] <= FEW_CHANNELS
        return few and gpu.is_verified(_trial, request.signal)

    @classmethod
    def working_maps(cls, request: Request) -> float:
        batch, filters, channels = request.sizes()
        if request.recording:
            return super().working_maps(request)
        return filters * max(
            channels + 5.5 * batch, 3 * channels
        )  # a step, or building the spectra

    def __init__(self, request: Request) -> None:
        self.grid, self.groups = tuple(request.signal.shape[2:]), request.geometry.groups
        self.spectra = [spectrum(stack_scales(request.scales), self.grid).contiguous()]
        self.sizes, self.lean = [len(self.spectra[0])], True

    def shrink(
        self, codes: Codes, p: Codes, q: Tensor, shrinkage: Shrinkage, measure: bool
    ) -> Shrunk:
        if records_gradient(p[0], q, *self.spectra, shrinkage.kappa, shrinkage.threshold):
            return super().shrink(codes, p, q, shrinkage, measure)
        shrunk = self._fused(p[0], transform(q, len(self.grid)), shrinkage, measure)
        return shrunk._replace(Dy0=invert(shrunk.Dy0, self.grid))

    def shrink_chunk(
        self,
        p: Tensor,
        q: Tensor,
        spectra: Tensor,
        kappa: Tensor,
        threshold: Tensor,
        nonnegative: bool,
    ) -> tuple[Tensor, Tensor]:
        shrunk = self._fused(p, q, Shrinkage(kappa, threshold, 1.0, nonnegative), False)
        return shrunk.y0[0], shrunk.Dy0

    def _fused(self, p: Tensor, q: Tensor, shrinkage: Shrinkage, measure: bool) -> Shrunk:
        """Take the step, with ``q`` and the synthesis as spectra."""
        spectra = self.spectra[0]
        codes, relaxed, movement = gpu.shrink(
            p,
            invert(gpu.correlate(spectra, q), self.grid, scaled=False),
            shrinkage.kappa / math.prod(self.grid),
            shrinkage.threshold,
            shrinkage.relaxation,
            shrinkage.nonnegative,
            measure,
        )
        synthesis = gpu.synthesise(spectra, transform(codes, len(self.grid)), self.groups)
        return Shrunk((codes,), (relaxed,), synthesis, movement)


def _trial(device: torch.device) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the results of one small step, each beside that of plain torch on the same device."""
    filters, q, p, kappa, threshold = gpu.random_tensors(
        device, (10, 2, 3, 5), (2, 4, 30, 50), (2, 10, 30, 50), (2, 10, 1, 1), (1, 10, 1, 1)
    )
    request = Request((filters,), q, Geometry(groups=2), recording=True)
    shrinkage = Shrinkage(kappa.abs(), threshold.abs(), 1.8, False)
    banks = TritonBank(request), FourierBank(request)
    steps = (bank.shrink((p,), (p,), q, shrinkage, True) for bank in banks)
    return zip(*((*x.y0, *x.p, x.Dy0, x.movement) for x in steps), strict=True)
