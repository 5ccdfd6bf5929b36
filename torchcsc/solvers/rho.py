"""Choosing ρ, the ADMM penalties."""

import torch
from torch import Tensor

from torchcsc.ops.fourier import power
from torchcsc.ops.scales import energies
from torchcsc.ops.statistics import per_sample
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.state import Rho

RELAXATION = 1.8  # goes with the automatic penalties
FREE_RATIO = 0.03  # ρ of an unpenalised filter, over that of a typical one
TINY = 1e-18


def fixed_rho(problem: Problem, rho: Tensor) -> Rho:
    return Rho(rho.reshape(-1), rho.new_ones(1, problem.sparsity.shape[1]))


def automatic_rho(problem: Problem) -> Rho:
    """Return penalties that give the same iterates, rescaled, when signal, filters, mask or λ are.

    The best ρ grows as the square root of the threshold over the signal's contrast, and with
    the filters per channel; the constants are fits to measured iteration counts. Unpenalised
    filters get a small ρ, so that their maps go almost at once to their least-squares fit.
    Every operation is smooth and per sample, so gradients stay exact and samples independent.
    """
    energy = energies(problem.scales).unsqueeze(0)
    # A zero dictionary has no scale to follow, and TINY alone would overflow in the gradients.
    energy = energy + 1e-6 * energy.mean() + TINY + (energy.mean() == 0)
    if problem.data.blur is not None:
        energy = energy * power(problem.data.blur.flatten(1)[:, :1])
    thresholds = problem.sparsity.flatten(2).mean(2) * energy.rsqrt()
    typical = (thresholds * energy).sum(1) / energy.sum(1)
    share = thresholds / (typical.unsqueeze(1) + TINY)
    redundancy = max(energy.shape[1] / problem.data.signal.shape[1] / problem.geometry.phases, 1)
    ratio = redundancy**0.6 * energy * (share + FREE_RATIO**2).sqrt()
    if problem.penalty is not None and not problem.penalty.per_map:
        ratio = ratio.mean(1, keepdim=True).expand_as(ratio)

    total = problem.data.weight.flatten(1).sum(1)
    unobserved = total == 0

    def average(x: Tensor) -> Tensor:
        return (problem.data.weight * x).flatten(1).sum(1) / (total + unobserved)

    weight = average(problem.data.weight) + unobserved
    mean = average(problem.data.signal)
    variance = average((problem.data.signal - per_sample(mean, problem.data.signal)).square())
    contrast = (variance + 0.01 * mean.square() + TINY**2).sqrt()
    weight = weight * problem.data.fidelity.stiffness(mean, contrast)
    strength = typical / torch.maximum(weight * contrast, typical / 100 + TINY)
    return Rho(0.8 * redundancy**-0.2 * weight * (strength + 1e-4).sqrt(), ratio)
