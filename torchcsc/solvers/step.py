"""One ADMM iteration, in the collapsed form that docs/method.md derives."""

import torch
from torch import Tensor

from torchcsc.backends.bank import Bank, Shrinkage, relax
from torchcsc.operators.fourier import convolve, power
from torchcsc.operators.gram import GramSolver, gram
from torchcsc.solvers.methods import METHODS
from torchcsc.solvers.problem import Penalties, Problem, State, per_sample


class Step:
    """Holds what stays the same from one iteration to the next; calling it advances a state."""

    def __init__(
        self, problem: Problem, penalties: Penalties, bank: Bank, method: str, relaxation: float
    ) -> None:
        signal = problem.signal
        self.bank, self.relaxation, self.blur = bank, relaxation, problem.blur
        self.method = METHODS[method](problem, penalties, relaxation)
        self.shrinkage = Shrinkage(
            gain=per_sample(self.method.gain, signal),
            threshold=problem.sparsity / per_sample(penalties.codes, signal),
            relaxation=relaxation,
            nonnegative=problem.nonnegative,
        )
        system = self.gram = gram(problem.scales, self.method.gain, tuple(signal.shape[2:]))
        self.adjoint_blur = None
        if problem.blur is not None:
            self.adjoint_blur = problem.blur.conj().resolve_conj()
            system = system * power(problem.blur).unsqueeze(1)
        self.solve = GramSolver(system, self.method.ridge)
        self.ridge = per_sample(self.method.ridge, signal)

    def __call__(self, state: State, dense: Tensor | None = None) -> tuple[State, Tensor | None]:
        """The next state, and how far each code map moved if the bank measures that.

        An image ``dense`` stands for codes ``gain · Dᵀdense``, which are added to the anchor.
        """
        target = self.method.target(state)
        shortfall = target + state.unshrunk - state.blurred
        residual = self.solve(shortfall - state.blurred)  # r; Dz = 2·Dy0 − D(y0 + u0)
        pull = relax(state.pull, residual, self.relaxation)
        image = convolve(pull, self.adjoint_blur)
        codes, anchor, synthesis, movement = self.bank.shrink(
            state.codes, state.anchor, image if dense is None else image + dense, self.shrinkage
        )
        # Dy0 + E·r, found by subtraction so that E is never applied.
        unshrunk = torch.addcmul(shortfall, self.ridge, residual, value=-1)
        unshrunk = relax(state.unshrunk, unshrunk, self.relaxation)
        fit, fit_dual = self.method.update(state, target, residual)
        blurred = convolve(synthesis, self.blur)
        return State(codes, anchor, pull, synthesis, blurred, unshrunk, fit, fit_dual), movement

    def restarted(self, state: State) -> tuple[State, Tensor | None]:
        """A step from the least-norm codes of the image so far, with their dual at zero."""
        trace = self.gram.diagonal(dim1=1, dim2=2).real.flatten(1).mean(1)
        dense = GramSolver(self.gram, ridge=1e-3 * trace + 1e-20)(state.synthesis)
        return self(state._replace(anchor=(), unshrunk=state.blurred), dense)
