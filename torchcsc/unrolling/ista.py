"""The steps of unrolled ISTA (Gregor and LeCun, 2010), as in CDLNet (Janjušević et al., 2022).

    z = soft(z + Aᵀr / ρ, λα/ρ),    x = Bz

``A`` and ``B`` are the analysis and the synthesis filters, and ``r`` is the residual of ``x``.
"""

import math
from functools import partial

import torch
from torch import Tensor

from torchcsc.backends.bank import Bank
from torchcsc.backends.columns import ColumnBank
from torchcsc.backends.conv import ConvBank
from torchcsc.backends.fourier import FourierBank
from torchcsc.backends.strided import polyphase_bank
from torchcsc.backends.untied import UntiedBank
from torchcsc.ops.fourier import convolve
from torchcsc.ops.scales import Scales, widest
from torchcsc.ops.statistics import per_sample
from torchcsc.solvers.arguments import Observation
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.state import Rho
from torchcsc.solvers.step import CodeStep
from torchcsc.unrolling.stage import ResidualStep
from torchcsc.unrolling.wiener import WienerStep

MOST_TAPS = 225  # for each phase of the stride; wider filters are faster by FFT


class IstaSteps:
    """Makes the two steps of each stage of one pass.

    Under a mask alone, the residual is ``W²(s − x)``. With a PSF or an operator it is the change
    that a Wiener step would make, which preconditions it.
    """

    def __init__(self, observation: Observation) -> None:
        self.data, self.guess = observation.problem.data, observation.guess
        masked = self.data.is_masked_squares() and self.data.sampling is None
        self.wiener = None if masked else WienerStep(observation)

    def data_step(self, rho: Rho, first: bool) -> ResidualStep:
        if self.wiener is not None:
            return ResidualStep(partial(self._preconditioned, self.wiener, rho.y1))
        return ResidualStep(self._first_residual if first else lambda x: -self.data.gradient(x))

    def code_step(
        self, problem: Problem, analysis: Scales, rho: Rho, dtype: torch.dtype
    ) -> CodeStep:
        """Return the step, whose codes are of ``dtype`` if the filters are convolved directly."""
        request = problem.request(recording=True)
        kind: type[Bank] = ColumnBank if ColumnBank.suits(request) else ConvBank
        is_wide = math.prod(widest(analysis)) > MOST_TAPS * problem.geometry.phases
        if is_wide or ConvBank.obstacle(request.polyphase()):
            kind, dtype = FourierBank, self.guess.dtype
        banks = [
            polyphase_bank(kind, request._replace(scales=tuple(x.to(dtype) for x in scales)))
            for scales in (analysis, problem.scales)
        ]
        shrinkage = problem.shrinkage(rho, 1 / rho.y0(), 1.0)
        kappa, threshold = shrinkage.kappa.to(dtype), shrinkage.threshold.to(dtype)
        return CodeStep(UntiedBank(*banks), shrinkage._replace(kappa=kappa, threshold=threshold))

    def _first_residual(self, zeros: Tensor) -> Tensor:
        """Where nothing was measured, the first guess stands in for the signal."""
        return (-self.data.gradient(zeros)).where(self.data.weight > 0, self.guess)

    def _preconditioned(self, wiener: WienerStep, rho: Tensor, image: Tensor) -> Tensor:
        """The error of the image is taken to have the 1/f² spectrum of photographs."""
        spectral = per_sample(rho, image) * (wiener.laplacian + 0.01)
        return wiener.change(convolve(image, self.data.blur), spectral)
