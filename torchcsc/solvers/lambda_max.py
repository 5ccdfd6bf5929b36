"""λ max: the weight of the ℓ1 term from which on all penalised codes are zero."""

import torch
from torch import Tensor

from torchcsc.backends.fourier import correlate
from torchcsc.ops.complex_maps import modulus
from torchcsc.ops.fourier import invert, spectrum, transform
from torchcsc.ops.statistics import per_sample
from torchcsc.runtime import has_values
from torchcsc.solvers import driver
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.rho import RELAXATION, automatic_rho


def lambda_max(problem: Problem, guess: Tensor, iterations: int) -> Tensor:
    """The least factor on ``problem.sparsity`` for which zero satisfies the optimality conditions.

    That is the largest ``|DᵀW²e| / sparsity``, with ``e`` what the unpenalised codes cannot fit.
    """
    free = problem.sparsity == 0
    fitted = torch.zeros_like(problem.data.signal)
    if has_values(free) and free.any():
        barrier = torch.zeros_like(problem.sparsity).masked_fill(~free, torch.inf)
        barred = problem._replace(sparsity=barrier)
        # Penalties for a λ of the right order: that which ignores the unpenalised codes, cut down.
        rough = per_sample(_largest_correlation(problem, fitted) / 30, fitted)
        penalties = automatic_rho(problem._replace(sparsity=rough * problem.sparsity))
        settings = driver.Settings(iterations, None, "md", RELAXATION, "unroll", "fft")
        fitted = driver.solve(barred, penalties, guess, settings).state.HDy0
    return _largest_correlation(problem, fitted)


def _largest_correlation(problem: Problem, fitted: Tensor) -> Tensor:
    weighted = problem.geometry.split(-problem.data.H_adjoint(problem.data.gradient(fitted)))
    grid = weighted.shape[2:]
    weighted = transform(weighted, len(grid))
    parts = 2 if problem.is_complex() else 1
    filters = [one for scale in problem.plain_scales() for one in scale.split(parts)]
    groups, peaks = weighted.chunk(problem.geometry.groups, dim=1), []
    for index, sparsity in enumerate(problem.sparsity.split(parts, dim=1)):
        channels = groups[index * len(groups) // len(filters)]
        correlation = invert(correlate(spectrum(filters[index], grid), channels), grid)
        correlation = modulus(correlation) if problem.is_complex() else correlation
        correlation = correlation.relu() if problem.nonnegative else correlation.abs()
        peaks.append(torch.where(sparsity > 0, correlation / sparsity, 0).flatten(1).amax(1))
    return torch.stack(peaks).amax(0)
