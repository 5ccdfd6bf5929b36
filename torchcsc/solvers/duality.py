"""The dual of the ℓ1 problem, which bounds the optimum from below and gives λ max.

A residual ``W(z − s)`` is a feasible dual point if ``|DᵀHᵀW²(z − s)| ≤ λα`` at every code.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchcsc.backends.bank import Bank
from torchcsc.backends.choice import linear_bank
from torchcsc.ops.complex_maps import modulus
from torchcsc.ops.statistics import per_sample
from torchcsc.runtime import has_values
from torchcsc.solvers import driver
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.rho import RELAXATION, automatic_rho


def correlations(problem: Problem, bank: Bank, gradient: Tensor) -> Tensor:
    """Return minus the data term's gradient in the codes, given its gradient in ``HDx``."""
    return bank.analyse(-problem.data.H_adjoint(gradient), problem.sparsity.shape[1])


def largest_ratio(problem: Problem, correlation: Tensor) -> Tensor:
    """Return each sample's largest correlation over λα, among the penalised codes."""
    correlation = modulus(correlation) if problem.is_complex() else correlation
    correlation = correlation.relu() if problem.nonnegative else correlation.abs()
    return (
        correlation.div_(problem.sparsity.where(problem.sparsity > 0, torch.inf)).flatten(1).amax(1)
    )


def lower_bound(problem: Problem, bank: Bank, images: Iterable[Tensor]) -> Tensor:
    """Return a value under each sample's optimum, or minus infinity where there is none.

    The residual of each of the ``images`` is scaled to its best feasible multiple, as in Fercoq,
    Gramfort and Salmon (2015). No multiple is feasible if a code is unpenalised.
    """
    bound = problem.data.signal.new_full((len(problem.data.signal),), -torch.inf)
    for z in images if problem.is_lasso() else ():
        gradient, cost = problem.data.gradient(z), problem.data.cost(z)
        gain = 2 * cost - (gradient * z).flatten(1).sum(1)  # −⟨W(z − s), Ws⟩
        feasible = 1 / largest_ratio(problem, correlations(problem, bank, gradient))
        factor = (gain / (2 * cost)).nan_to_num(0, 0, 0).relu().minimum(feasible)
        bound = bound.maximum(factor * (gain - factor * cost))
    return bound.where((problem.sparsity > 0).flatten(1).all(1), -torch.inf)


def lambda_max(problem: Problem, guess: Tensor, iterations: int) -> Tensor:
    """Return the least factor on ``problem.sparsity`` at which all penalised codes are zero.

    That is the largest ``|DᵀW²e| / sparsity``, with ``e`` what the unpenalised codes cannot fit.
    """
    bank = linear_bank(problem.request(recording=False), "fft")

    def largest(fitted: Tensor) -> Tensor:
        return largest_ratio(problem, correlations(problem, bank, problem.data.gradient(fitted)))

    free, ignoring_free = problem.sparsity == 0, largest(torch.zeros_like(problem.data.signal))
    if not (has_values(free) and free.any()):
        return ignoring_free
    barrier = torch.zeros_like(problem.sparsity).masked_fill(~free, torch.inf)
    rough = per_sample(ignoring_free / 30, barrier)  # a λ of the right order, for the penalties
    penalties = automatic_rho(problem._replace(sparsity=rough * problem.sparsity))
    settings = driver.Settings(iterations, None, "md", RELAXATION, "unroll", "fft")
    barred = problem._replace(sparsity=barrier)
    return largest(driver.solve(barred, penalties, guess, settings).state.HDy0)
