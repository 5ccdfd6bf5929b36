"""One iteration of FISTA (Beck and Teboulle, 2009), which needs no linear system."""

import math

import torch
from torch import Tensor

from torchcsc.backends.bank import Bank, Shrinkage
from torchcsc.ops.fourier import power
from torchcsc.solvers.problem import Penalties, Problem, State, Stepped, per_sample

POWER_STEPS = 12
MARGIN = 1.08  # Power iteration comes from below. FISTA is stable down to three quarters.
LEVELS = 16  # in an octave


class FistaStep:
    """The state's ``anchor`` is the point that momentum leads to, and ``unshrunk`` its image."""

    def __init__(self, problem: Problem, penalties: Penalties, bank: Bank, length: int) -> None:
        self.bank, self.problem = bank, problem
        self.rate = -1 / per_sample(penalties.fit, problem.signal)
        self.shrinkage = problem.shrinkage(penalties, torch.ones_like(penalties.ratio), 1.0)
        self.steady_momentum = max(1 - 20 / length, 0.5)

    def __call__(self, state: State, iteration: int = 0, measure: bool = False) -> Stepped:
        momentum = (iteration - 1) / (iteration + 2) if iteration else self.steady_momentum
        pull = self.problem.blur_adjoint(self.rate * self.problem.gradient(state.unshrunk))
        codes, _, synthesis, movement = self.bank.shrink(
            state.codes, state.anchor, pull, self.shrinkage, measure
        )
        blurred = self.problem.blurred(synthesis)
        pairs = zip((*codes, blurred), (*state.codes, state.blurred), strict=True)
        *anchor, ahead = (new.lerp(old, -momentum) if momentum else new for new, old in pairs)
        state = state._replace(codes=codes, anchor=tuple(anchor), unshrunk=ahead)
        return state._replace(synthesis=synthesis, blurred=blurred), movement

    def start(self, guess: Tensor) -> Tensor:
        return guess


@torch.no_grad()
def safe_penalties(problem: Problem, bank: Bank) -> Penalties:
    """Return one over the step, from a bound on the data term's Lipschitz constant.

    It is rounded up to one of a few levels, so it is constant nearby, and gradients are exact
    without passing through it.
    """
    like, filters = problem.signal.detach(), problem.sparsity.shape[1]
    index = torch.arange(math.prod(like.shape[1:]), device=like.device) % 65537
    image = ((index * index * 7919 % 65537) / 65537 - 0.4).to(like.dtype).view(1, *like.shape[1:])
    # An operator's norm can be far below the product of its parts' norms, so it is iterated too.
    whole = problem.measurement is not None or problem.sampling is not None
    image = image.expand_as(like) if whole else image
    zeros, ones = bank.zeros(image, filters), like.new_ones(1, filters)
    linear = Shrinkage(per_sample(ones, image), per_sample(0 * ones, image), 1.0, False)
    for _ in range(POWER_STEPS):
        image = image / per_sample(image.flatten(1).norm(dim=1) + 1e-30, image)
        if problem.measurement is not None:
            image = problem.measurement.normal(image)
        elif whole:
            image = problem.blur_adjoint(problem.weight * problem.blurred(image))
        image = bank.shrink(zeros, zeros, image, linear, False).synthesis
    bound = MARGIN * image.flatten(1).norm(dim=1)
    if not whole:
        bound = bound * problem.weight.flatten(1).amax(1)
    if not whole and problem.blur is not None:
        bound = bound * power(problem.blur).flatten(1).amax(1)
    level = ((bound.detach() + 1e-20).log2() * LEVELS).ceil()
    return Penalties(2 ** (level / LEVELS), ones)
