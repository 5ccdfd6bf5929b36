"""One ADMM iteration, in the collapsed form that docs/method.md derives.

It is a data step, which knows the operator and the data term, and then a code step, which knows
the dictionary and the thresholds. ``Step`` assembles them, for the layer and for unrolled networks.
"""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from torchcsc.backends.bank import Bank, Shrinkage, relax
from torchcsc.ops.fourier import invert, power, spectrum, transform
from torchcsc.ops.gram import gram, gram_of_spectra
from torchcsc.ops.sampling import aliased
from torchcsc.ops.scales import stack_scales
from torchcsc.ops.statistics import per_sample
from torchcsc.solvers.linear_system import GramSolver, LowRankSolver
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.splits import MaskDecoupling, Unmasked
from torchcsc.solvers.state import Rho, State, Stepped


class DataStep:
    """The x-step, and the split's update of ``y1`` and ``u1``. With the relaxation ``a``:

    r  = (ridge + H E Hᵀ)⁻¹ (target − 2 HDy0 + T),    where E = D κ Dᵀ
    q += a (r − q)
    T += a (HDy0 + H E Hᵀ r − T)
    """

    def __init__(self, problem: Problem, split: Unmasked, compiled: bool, keep_gram: bool) -> None:
        self.geometry, self.split = problem.geometry, split
        self.E: Tensor | None = None
        self.solver: Callable[[Tensor], Tensor]
        if problem.is_low_rank() and not keep_gram:
            spectra = spectrum(stack_scales(problem.plain_scales()), problem.code_grid())
            self.solver = LowRankSolver(spectra, split.kappa, split.ridge)
        else:
            self.E, blurred = _grams(problem, split.kappa)
            self.solver = GramSolver(blurred, split.ridge, problem.code_grid(), compiled)
        self.ridge = per_sample(split.ridge, problem.data.signal)

    def __call__(self, state: State) -> State:
        split, geometry, a = self.split, self.geometry, self.split.relaxation
        target = split.target(state)
        partial_sum = target + state.T - state.HDy0
        r = geometry.merge(self.solver(geometry.split(partial_sum - state.HDy0)))
        # The first equation gives H E Hᵀ r by subtraction, so E is never applied.
        T = torch.addcmul(partial_sum, self.ridge, r, value=-1)
        y1, u1 = split.update(state, target, r)
        return state._replace(q=relax(state.q, r, a), T=relax(state.T, T, a), y1=y1, u1=u1)


class CodeStep:
    """The only work on all code maps, which a back end does. Given the image ``Hᵀq``:

    y0 = soft(p + κ Dᵀ Hᵀq, λα/ρ)
    p += a (y0 − p)
    """

    def __init__(self, bank: Bank, shrinkage: Shrinkage) -> None:
        self.bank, self.shrinkage = bank, shrinkage

    def __call__(self, state: State, image: Tensor, measure: bool = False) -> Stepped:
        y0, p, Dy0, movement = self.bank.shrink(state.y0, state.p, image, self.shrinkage, measure)
        return state._replace(y0=y0, p=p, Dy0=Dy0), movement


class Step:
    """Holds what stays the same from one iteration to the next. Calling it advances a state."""

    def __init__(
        self,
        problem: Problem,
        rho: Rho,
        bank: Bank,
        relaxation: float = 1.0,
        kind: type[Unmasked] = MaskDecoupling,
        keep_gram: bool = False,
    ) -> None:
        self.problem, self.bank, split = problem, bank, kind(problem.data, rho, relaxation)
        self.H, self.H_adjoint = problem.data.H_and_adjoint()
        self.data_step = DataStep(problem, split, bank.compiled, keep_gram)
        self.code_step = CodeStep(bank, problem.shrinkage(rho, split.kappa, relaxation))

    def __call__(self, state: State, iteration: int = 0, measure: bool = False) -> Stepped:
        state = self.data_step(state)
        state, movement = self.code_step(state, self.H_adjoint(state.q), measure)
        return state._replace(HDy0=self.H(state.Dy0)), movement

    def rescaled(self, rho: Rho) -> "Step":
        """Return the step for penalties in the same ratios, which share the linear system."""
        step, old = copy.copy(self), self.data_step.split
        step.data_step = copy.copy(self.data_step)
        step.data_step.split = type(old)(self.problem.data, rho, old.relaxation)
        step.code_step = CodeStep(self.bank, self.problem.shrinkage(rho, old.kappa, old.relaxation))
        return step


def _grams(problem: Problem, kappa: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``E`` and ``H E Hᵀ``."""
    geometry, blur, lattice = problem.geometry, problem.data.blur, problem.data.lattice
    grid = problem.data.signal.shape[2:]
    E = gram(problem.plain_scales(), kappa, problem.code_grid(), geometry.groups)
    if blur is None or geometry.phases == 1:
        blurred = E if blur is None else E * power(blur).unsqueeze(1)
        return E, blurred if lattice is None else aliased(blurred, grid, lattice.pattern.shape[1:])
    # A blur mixes the phases of a stride, so it has to go into the filters.
    filters = spectrum(geometry.spread(stack_scales(problem.scales)), grid) * blur.unsqueeze(1)
    spectra = transform(geometry.split(invert(filters, grid).flatten(0, 1)), len(grid))
    return E, gram_of_spectra(spectra.unflatten(0, (len(blur), -1)), kappa, geometry.groups)
