"""The model behind ``Deblur(model="admm")``."""

import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.conditions import PREDICTION_ITERATIONS, conditions
from torchcsc.dictionary import DictionaryLike
from torchcsc.layer import MaskedCSC
from torchcsc.posing import pose
from torchcsc.runtime import without_autocast
from torchcsc.solution import Solution
from torchcsc.solvers import driver
from torchcsc.solvers.problem import per_sample
from torchcsc.solvers.starts import predict_hidden
from torchcsc.stages import Schedule


class TunedCSC(MaskedCSC):
    """A ``MaskedCSC`` that takes λ, α and its penalties from the noise level and the PSF.

    All iterations use the same ones, so it minimises one convex objective.
    """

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

    def solve_noisy(
        self, signal: Tensor, mask: Tensor | None, psf: Tensor | None, noise: float | Tensor
    ) -> Solution:
        with without_autocast(self.dictionary.device):
            problem, window, guess, batched = pose(
                signal,
                mask,
                psf,
                self.dictionary,
                self._layout,
                self.alpha,
                padding="auto",
                init="predict",
            )
            level = checks.noise_levels(noise, guess)
            weights, penalties = self.schedule(
                conditions(problem, window, level), self.lam * self.alpha, torch.ones_like(self.lam)
            )
            problem = problem._replace(sparsity=per_sample(weights, guess))
            guess = predict_hidden(guess, problem, level, PREDICTION_ITERATIONS)
            outcome = driver.solve(problem, penalties, guess, self._settings())
            return Solution(problem, window, outcome, batched)
