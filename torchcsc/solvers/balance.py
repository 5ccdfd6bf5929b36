"""Residual balancing (Boyd et al., 2010), where the formula for ρ can be far off."""

import torch
from torch import Tensor

from torchcsc.backends.bank import Bank
from torchcsc.runtime import maybe_any
from torchcsc.solvers.monitor import Monitor
from torchcsc.solvers.problem import Penalties, Problem, State, Stepped, per_sample
from torchcsc.solvers.step import Step
from torchcsc.terms import Squares

PERIOD = 25
LAST = 400  # ADMM is sure to converge only if ρ settles.
REACH = (2**-7, 2**4)  # of all factors together
SETTLED = 1e-5  # Movements under this share of the signal say nothing about ρ.


def needs_balance(problem: Problem, masked: bool) -> Tensor | None:
    """Mark the samples whose ρ must be adapted, or return None if there are none."""
    operated = problem.blur is not None or problem.measurement is not None
    if operated or not isinstance(problem.fidelity, Squares):
        return problem.signal.new_ones(len(problem.signal), dtype=torch.bool)
    if not masked:
        return None
    graded = ((problem.weight != 0) & (problem.weight != 1)).flatten(1).any(1)
    return graded if maybe_any(graded) else None


class BalancedStep:
    """Mask decoupling, with each sample's penalties scaled now and then to equal its residuals.

    All are scaled alike, so the linear system stays. The factors are whole powers of √2, and so
    constant nearby: gradients are exact without passing through them.
    """

    def __init__(self, step: Step, penalties: Penalties, monitor: Monitor, chosen: Tensor) -> None:
        self.bank, self.first, self.current = step.bank, step, step
        self.penalties, self.monitor, self.chosen = penalties, monitor, chosen
        self.factors = [step.problem.signal.new_ones(len(chosen))]  # for each period so far
        self.wanted = self.factors[0]

    def __call__(self, state: State, iteration: int = 0, measure: bool = False) -> Stepped:
        period = min(iteration - 1, LAST) // PERIOD
        if period == len(self.factors):  # It is not a replay for checkpointed gradients.
            change = torch.where(self.chosen & ~self.monitor.stopped, self.wanted, 1)
            self.factors.append((self.factors[-1] * change).clamp(*REACH))
            with torch.no_grad():
                self.monitor.penalties = self.scaled(self.penalties)
        begins = period > 0 and iteration == period * PERIOD + 1
        if begins:
            change = self.factors[period] / self.factors[period - 1]
            state = with_duals_over(state, change, self.bank)
        if begins or torch.is_grad_enabled():  # A replay must repeat every operation.
            self.current = self.first.rescaled(self.scaled(self.penalties, period))
        ends = iteration == len(self.factors) * PERIOD
        after, movement = self.current(state, measure=measure or ends)
        if ends:
            assert movement is not None
            self.wanted = _imbalance(state, after, movement, self.penalties.ratio)
        return after, movement

    def start(self, guess: Tensor) -> Tensor:
        return self.first.start(guess)

    def scaled(self, penalties: Penalties, period: int = -1) -> Penalties:
        return penalties._replace(fit=penalties.fit * self.factors[period])


def with_duals_over(state: State, change: Tensor, bank: Bank) -> State:
    """Divide each sample's scaled duals by ``change``, the factor by which its penalties grew.

    After a relaxed step, ``anchor − codes`` is a part of ``u0``. It can nearly cancel the other
    part, so scaling only one of them would throw the iteration far off.
    """
    change = per_sample(change, state.fit)
    if state.anchor[0] is not state.codes[0] and maybe_any(change != 1):
        bank.release()
        lerp = Tensor.lerp_ if bank.in_place else Tensor.lerp
        pairs = zip(state.anchor, state.codes, strict=True)
        state = state._replace(anchor=tuple(lerp(p, y, 1 - 1 / change) for p, y in pairs))
    unshrunk = state.blurred + (state.unshrunk - state.blurred) / change
    return state._replace(
        pull=state.pull / change, unshrunk=unshrunk, fit_dual=state.fit_dual / change
    )


@torch.no_grad()
def _imbalance(before: State, after: State, movement: Tensor, ratio: Tensor) -> Tensor:
    """Return the root of how far the scaled duals moved over how far the primal ones did."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).flatten(1).sum(1)

    change = State((), (), *(new - old for new, old in zip(after[2:], before[2:], strict=True)))
    duals = dot(change.pull, change.unshrunk - change.blurred).abs()
    duals = duals + dot(change.fit_dual, change.fit_dual)
    primals = (ratio * movement).sum(1) + dot(change.fit, change.fit)
    least = SETTLED**2 * dot(after.fit, after.fit) + torch.finfo(duals.dtype).tiny
    steps = ((duals + least) / (primals + least)).log2() / 2
    return 2 ** (steps.round().clamp(-5, 5) / 2)
