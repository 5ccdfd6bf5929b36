"""The model behind ``Deblur(model="admm")``."""

from typing import Any

import torch
from torch import Tensor

from torchcsc.dictionary import DictionaryLike
from torchcsc.layer import MaskedCSC
from torchcsc.models.unrolled.schedule import Schedule, conditions_of
from torchcsc.ops.statistics import per_sample
from torchcsc.runtime import full_precision
from torchcsc.solvers.arguments import Formulation, build_problem
from torchcsc.solvers.solution import Solution, solved


class TunedCSC(MaskedCSC):
    """A ``MaskedCSC`` that takes λ, α and its penalties from the noise level and the PSF.

    All iterations use the same ones, so it minimises one convex objective.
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
        warm_start: Solution | None = None,
        *,
        psf: Tensor | None = None,
        noise: float | Tensor | None = None,
        **options: Any,
    ) -> Solution:
        """With ``noise``, as ``UnrolledCSC.solve``; without, as any ``MaskedCSC``."""
        if noise is None:
            return super().solve(signal, mask, warm_start, psf=psf, **options)
        operator = options.pop("operator", None)
        if warm_start is not None or options:
            raise TypeError("noise cannot be combined with warm_start, history or callback")
        with full_precision(self.dictionary.device):
            given = signal, mask, psf, self.dictionary, self._layout, self.alpha
            observation = build_problem(*given, Formulation("auto", "predict"), noise, operator)
            problem, features = observation.problem, conditions_of(observation)
            if problem.is_complex():
                raise ValueError("this model takes real signals; use MaskedCSC or UnrolledCSC")
            weights, rho = self.schedule(features, self.lam * self.alpha, torch.ones_like(self.lam))
            problem = problem._replace(sparsity=per_sample(weights, observation.guess))
            return solved(observation._replace(problem=problem), rho, self._settings())
