"""The model behind ``Deblur(model="admm")``."""

from typing import Any

import torch
from torch import Tensor

from torchcsc.dictionary import DictionaryLike
from torchcsc.layer import MaskedCSC
from torchcsc.ops.statistics import per_sample
from torchcsc.parameters import StageParameters
from torchcsc.runtime import full_precision
from torchcsc.solvers import driver
from torchcsc.solvers.arguments import Formulation, build_problem
from torchcsc.solvers.solution import Solution
from torchcsc.solvers.state import Rho
from torchcsc.unrolling.schedule import (
    REFERENCE_NOISE,
    Schedule,
    conditions_for,
    conditions_of,
    stack_stages,
)


class TunedCSC(MaskedCSC):
    """A ``MaskedCSC`` that takes λ, α and its penalties from the noise level and the PSF.

    All iterations use the same ones, so it minimises one convex objective. ``lam`` and ``rho``
    hold the values that training started from, and ``stage_parameters`` gives the learned ones.
    """

    stored_arguments = ("iterations", "relaxation")

    def __init__(self, dictionary: DictionaryLike, iterations: int, relaxation: float) -> None:
        super().__init__(
            dictionary,
            0.03,
            rho=1.0,
            iterations=iterations,
            relaxation=relaxation,
            learn=("dictionary",),
        )
        self.schedule = Schedule(self.dictionary)

    def solve(
        self,
        signal: Tensor,
        mask: Tensor | None = None,
        warm_start: Solution | Tensor | None = None,
        *,
        psf: Tensor | None = None,
        noise: float | Tensor | None = None,
        **options: Any,
    ) -> Solution:
        """With ``noise``, as ``UnrolledCSC.solve``; without, as any ``MaskedCSC``."""
        if noise is None:
            return super().solve(signal, mask, warm_start, psf=psf, **options)
        operator = options.pop("operator", None)
        if warm_start is not None or any(x is not None for x in options.values()):
            raise TypeError(
                "noise cannot be combined with warm_start, lam, alpha, history or callback"
            )
        with full_precision(self.dictionary.device):
            given = signal, mask, psf, self.dictionary, self._layout, self.alpha
            observation = build_problem(*given, Formulation("auto", "predict"), noise, operator)
            problem, features = observation.problem, conditions_of(observation)
            if problem.is_complex():
                raise ValueError("this model takes real signals; use MaskedCSC or UnrolledCSC")
            weights, rho = self._scheduled(features)
            problem = problem._replace(sparsity=per_sample(weights, observation.guess))
            outcome = driver.solve(problem, rho, observation.guess, self._settings())
            return Solution(problem, observation.window, outcome, observation.batched)

    @torch.no_grad()
    def stage_parameters(
        self, noise: float = REFERENCE_NOISE, psf: Tensor | None = None
    ) -> StageParameters:
        """Return the learned λ and ρ for this noise and PSF, which all iterations share."""
        return stack_stages(
            [self._scheduled(conditions_for(noise, psf, self.dictionary))] * self.iterations
        )

    def takes_noise(self) -> bool:
        return True

    def _scheduled(self, features: Tensor) -> tuple[Tensor, Rho]:
        return self.schedule(features, self.lam * self.alpha, torch.ones_like(self.lam))

    def _summary(self) -> str:
        return self.stage_parameters().summary()
