"""One iteration of FISTA (Beck and Teboulle, 2009), which needs no linear system."""

import math

import torch

from torchcsc.backends.bank import Bank, no_shrinkage
from torchcsc.ops.statistics import magnitude, per_sample
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.state import Rho, State, Stepped

POWER_STEPS = 12
MARGIN = 1.08  # Power iteration comes from below. FISTA is stable down to three quarters.
LEVELS = 16  # in an octave


class FistaStep:
    """A proximal gradient step of length ``1/ρ`` from the point ``p``, whose image is ``T = HDp``.

    y0 = soft(p − DᵀHᵀW²(T − s) / ρ, λα/ρ)
    p  = y0 + momentum · (y0 − last y0)
    """

    def __init__(self, problem: Problem, rho: Rho, bank: Bank, iterations: int) -> None:
        self.bank, self.data = bank, problem.data
        self.rate = -1 / per_sample(rho.y1, self.data.signal)
        self.shrinkage = problem.shrinkage(rho, torch.ones_like(rho.ratio), 1.0)
        self.steady_momentum = max(1 - 20 / iterations, 0.5)

    def __call__(self, state: State, iteration: int = 0, measure: bool = False) -> Stepped:
        momentum = (iteration - 1) / (iteration + 2) if iteration else self.steady_momentum
        q = self.data.H_adjoint(self.rate * self.data.gradient(state.T))
        y0, _, Dy0, movement = self.bank.shrink(state.y0, state.p, q, self.shrinkage, measure)
        HDy0 = self.data.H(Dy0)
        pairs = zip((*y0, HDy0), (*state.y0, state.HDy0), strict=True)
        *p, T = (new.lerp(old, -momentum) if momentum else new for new, old in pairs)
        return state._replace(y0=y0, p=tuple(p), Dy0=Dy0, HDy0=HDy0, T=T), movement


@torch.no_grad()
def safe_rho(problem: Problem, bank: Bank) -> Rho:
    """Return one over the step, from a bound on the data term's Lipschitz constant.

    It is rounded up to one of a few levels, so it is constant nearby, and gradients are exact
    without passing through it.
    """
    data, filters = problem.data, problem.sparsity.shape[1]
    like, hessian, unit = data.signal.detach(), data.hessian(), magnitude(data.weight)
    index = torch.arange(math.prod(like.shape[1:]), device=like.device) % 65537
    image = ((index * index * 7919 % 65537) / 65537 - 0.4).to(like.dtype).view(1, *like.shape[1:])
    image = image if hessian is None else image.expand_as(like)
    zeros, linear = bank.zeros(image, filters), no_shrinkage(image, filters)
    for _ in range(POWER_STEPS):
        image = image / per_sample(image.flatten(1).norm(dim=1) + 1e-30, image)
        image = image if hessian is None else hessian(image) / unit
        image = bank.shrink(zeros, zeros, image, linear, False).Dy0
    bound = MARGIN * image.flatten(1).norm(dim=1)
    for factor in (data.weight / unit, data.mtf_squared()) if hessian is None else ():
        bound = bound if factor is None else bound * factor.flatten(1).amax(1)
    level = (((bound.detach() + 1e-20) * unit.flatten()).log2() * LEVELS).ceil()
    return Rho(2 ** (level / LEVELS), like.new_ones(1, filters))
