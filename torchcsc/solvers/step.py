"""One ADMM iteration, in the collapsed form that docs/method.md derives.

It is a data step, which knows the operator and the data term, and then a code step, which knows
the dictionary and the thresholds. Unrolled networks are built from the same two.
"""

import copy

import torch
from torch import Tensor

from torchcsc.backends.bank import Bank, Shrinkage, relax
from torchcsc.ops.fourier import invert, power, spectrum, transform
from torchcsc.ops.gram import gram, gram_of_spectra
from torchcsc.ops.sampling import aliased
from torchcsc.ops.scales import stack_scales
from torchcsc.solvers.linear_system import GramSolver
from torchcsc.solvers.problem import Penalties, Problem, State, Stepped, per_sample
from torchcsc.solvers.splits import Unmasked


class DataStep:
    """The x-step, and the updates of ``y1`` and ``u1``. It leaves its result in ``state.pull``."""

    def __init__(self, problem: Problem, split: Unmasked, compiled: bool = False) -> None:
        self.problem, self.split = problem, split
        self.gram, system = _grams(problem, split.gain)
        self.solver = GramSolver(system, split.ridge, problem.code_grid(), compiled)
        self.ridge = per_sample(split.ridge, problem.signal)

    def __call__(self, state: State) -> State:
        split, geometry = self.split, self.problem.geometry
        target = split.target(state)
        shortfall = target + state.unshrunk - state.blurred
        phases = geometry.split(shortfall - state.blurred)  # Dz = 2·Dy0 − D(y0 + u0)
        residual = geometry.merge(self.solver(phases))  # r
        # Dy0 + E·r, found by subtraction so that E is never applied.
        unshrunk = torch.addcmul(shortfall, self.ridge, residual, value=-1)
        fit, fit_dual = split.update(state, target, residual)
        return state._replace(
            pull=relax(state.pull, residual, split.relaxation),
            unshrunk=relax(state.unshrunk, unshrunk, split.relaxation),
            fit=fit,
            fit_dual=fit_dual,
        )


class CodeStep:
    """The update ``y0 = soft(anchor + gain · Dᵀ image)``, and the synthesis ``D y0``."""

    def __init__(self, bank: Bank, shrinkage: Shrinkage) -> None:
        self.bank, self.shrinkage = bank, shrinkage

    def __call__(self, state: State, image: Tensor, measure: bool = False) -> Stepped:
        shrunk = self.bank.shrink(state.codes, state.anchor, image, self.shrinkage, measure)
        codes, anchor, synthesis, movement = shrunk
        return state._replace(codes=codes, anchor=anchor, synthesis=synthesis), movement


class Step:
    """Holds what stays the same from one iteration to the next; calling it advances a state."""

    def __init__(self, problem: Problem, penalties: Penalties, bank: Bank, split: Unmasked) -> None:
        self.problem, self.bank = problem, bank
        self.blur, self.adjoint = problem.blur_operators()
        self.data_step = DataStep(problem, split, compiled=bank.name == "kernel")
        self.code_step = CodeStep(bank, problem.shrinkage(penalties, split.gain, split.relaxation))

    def __call__(self, state: State, iteration: int = 0, measure: bool = False) -> Stepped:
        state = self.data_step(state)
        state, movement = self.code_step(state, self.adjoint(state.pull), measure)
        return state._replace(blurred=self.blur(state.synthesis)), movement

    def start(self, guess: Tensor) -> Tensor:
        lattice = self.problem.lattice()
        return self.data_step.split.start(guess if lattice is None else guess * lattice.mask)

    def rescaled(self, penalties: Penalties) -> "Step":
        """Return the step for penalties in the same ratios, which share the linear system."""
        step, old = copy.copy(self), self.data_step.split
        step.data_step = copy.copy(self.data_step)
        step.data_step.split = type(old)(self.problem, penalties, old.relaxation)
        shrinkage = self.problem.shrinkage(penalties, old.gain, old.relaxation)
        step.code_step = CodeStep(self.bank, shrinkage)
        return step


def _grams(problem: Problem, gain: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``E`` without and with the blur."""
    geometry, blur, grid = problem.geometry, problem.blur, problem.signal.shape[2:]
    sharp = gram(problem.plain_scales(), gain, problem.code_grid(), geometry.groups)
    if blur is None or geometry.phases == 1:
        system = sharp if blur is None else sharp * power(blur).unsqueeze(1)
        lattice = problem.lattice()
        return sharp, system if lattice is None else aliased(
            system, grid, lattice.pattern.shape[1:]
        )
    # A blur mixes the phases of a stride, so it has to go into the filters.
    filters = spectrum(geometry.spread(stack_scales(problem.scales)), grid) * blur.unsqueeze(1)
    spectra = transform(geometry.split(invert(filters, grid).flatten(0, 1)), len(grid))
    return sharp, gram_of_spectra(spectra.unflatten(0, (len(blur), -1)), gain, geometry.groups)
