"""Choosing ρ, the ADMM penalties."""

import torch
from torch import Tensor

from torchcsc.ops.fourier import power
from torchcsc.ops.scales import energies
from torchcsc.ops.statistics import magnitude, per_sample
from torchcsc.solvers.data_term import DataTerm
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.state import Rho

RELAXATION = 1.8  # goes with the automatic penalties
FREE_RATIO = 0.03  # ρ of an unpenalised filter, over that of a typical one
TINY = 1e-18


def fixed_rho(problem: Problem, rho: Tensor) -> Rho:
    return Rho(rho.reshape(-1), rho.new_ones(1, problem.sparsity.shape[1]))


def automatic_rho(problem: Problem, alpha: Tensor | None = None) -> Rho:
    """Return penalties that give the same iterates, rescaled, when signal, filters, mask or λ are.

    The best ρ grows as the square root of the threshold over the signal's contrast, and with
    the filters per channel; the constants are fits to measured iteration counts. Unpenalised
    filters get a small ρ, so that their maps go almost at once to their least-squares fit.
    Every operation is smooth and per sample, so gradients stay exact and samples independent.

    If the samples' sparsities are multiples of one ``alpha``, giving it lets them share the ratios
    of their penalties, and so the linear system.
    """
    data, energy = problem.data, energies(problem.scales).unsqueeze(0)
    # A zero dictionary has no scale to follow, and TINY alone would overflow in the gradients.
    energy = energy + 1e-6 * energy.mean() + TINY + (energy.mean() == 0)
    if data.blur is not None:
        energy = energy * power(data.blur.flatten(1)[:, :1])

    def thresholds(sparsity: Tensor) -> tuple[Tensor, Tensor]:
        """Return each filter's threshold for a filter of unit norm, and the typical one."""
        each = sparsity * energy.rsqrt()
        return each, (each * energy).sum(1) / energy.sum(1)

    sparsity = problem.sparsity.flatten(2).mean(2)
    alpha = sparsity if alpha is None else alpha.flatten(2).mean(2)
    each, typical = thresholds(alpha / magnitude(alpha))
    redundancy = max(energy.shape[1] / data.signal.shape[1] / problem.geometry.phases, 1)
    ratio = redundancy**0.6 * energy * (each / (typical[:, None] + TINY) + FREE_RATIO**2).sqrt()
    ratio = problem.allowed_ratio(ratio)

    weight, mean, contrast = _moments(data)
    weight = weight * data.fidelity.stiffness(mean, contrast)
    _, typical = thresholds(sparsity)
    least = typical / 100 + torch.finfo(typical.dtype).tiny
    strength = typical / torch.maximum(weight * contrast, least)
    return Rho(0.8 * redundancy**-0.2 * weight * (strength + 1e-4).sqrt(), ratio)


def _moments(data: DataTerm) -> tuple[Tensor, Tensor, Tensor]:
    """Return the weighted means of the weights and of the signal, and the signal's contrast."""
    shares, unit = data.weight / magnitude(data.weight), magnitude(data.signal)
    total, signal = shares.flatten(1).sum(1), data.signal / unit
    unobserved = total == 0

    def average(x: Tensor) -> Tensor:
        return (shares * x).flatten(1).sum(1) / (total + unobserved)

    mean = average(signal)
    variance = average((signal - per_sample(mean, signal)).square())
    contrast = (variance + 0.01 * mean.square() + TINY**2).sqrt()
    return average(data.weight) + unobserved, unit.flatten() * mean, unit.flatten() * contrast
