"""Residual balancing (Boyd et al., 2010), where the formula for ρ can be far off."""

import torch
from torch import Tensor

from torchcsc.backends.bank import Bank
from torchcsc.ops.statistics import magnitude, per_sample
from torchcsc.runtime import maybe_any
from torchcsc.solvers.monitor import Monitor
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.state import Rho, State, Stepped
from torchcsc.solvers.step import Step

PERIOD = 25
LAST = 400  # ADMM is sure to converge only if ρ settles.
REACH = (2**-7, 2**4)  # of all factors together
SETTLED = 1e-5  # Movements under this share of the signal say nothing about ρ.


def needs_balance(problem: Problem, masked: bool) -> Tensor | None:
    """Mark the samples whose ρ must be adapted, or return None if there are none."""
    if not problem.data.is_masked_squares():
        return problem.data.signal.new_ones(len(problem.data.signal), dtype=torch.bool)
    if not masked:
        return None
    graded = ((problem.data.weight != 0) & (problem.data.weight != 1)).flatten(1).any(1)
    return graded if maybe_any(graded) else None


class BalancedStep:
    """Mask decoupling, with each sample's penalties scaled now and then to equal its residuals.

    All are scaled alike, so the linear system stays. The factors are whole powers of √2, and so
    constant nearby: gradients are exact without passing through them.
    """

    def __init__(self, step: Step, rho: Rho, monitor: Monitor, chosen: Tensor) -> None:
        self.bank, self.first, self.current = step.bank, step, step
        # The residuals are sums of squares, which say nothing beyond the range of their type.
        size, limits = magnitude(step.problem.data.signal).flatten(), torch.finfo(rho.y1.dtype)
        self.chosen = chosen & (size > limits.tiny**0.4) & (size < limits.max**0.4)
        self.rho, self.monitor = rho, monitor
        self.factors = [step.problem.data.signal.new_ones(len(chosen))]  # for each period so far
        self.wanted = self.factors[0]

    def __call__(self, state: State, iteration: int = 0, measure: bool = False) -> Stepped:
        period = min(iteration - 1, LAST) // PERIOD
        if period == len(self.factors):  # It is not a replay for checkpointed gradients.
            change = torch.where(self.chosen & ~self.monitor.stopped, self.wanted, 1)
            self.factors.append((self.factors[-1] * change).clamp(*REACH))
            with torch.no_grad():
                self.monitor.rho = self.scaled(self.rho)
        begins = period > 0 and iteration == period * PERIOD + 1
        if begins:
            change = self.factors[period] / self.factors[period - 1]
            state = with_duals_over(state, change, self.bank)
        if begins or torch.is_grad_enabled():  # A replay must repeat every operation.
            self.current = self.first.rescaled(self.scaled(self.rho, period))
        ends = iteration == len(self.factors) * PERIOD
        after, movement = self.current(state, measure=measure or ends)
        if ends:
            assert movement is not None
            self.wanted = _imbalance(state, after, movement, self.rho.ratio)
        return after, movement

    def scaled(self, rho: Rho, period: int = -1) -> Rho:
        return rho._replace(y1=rho.y1 * self.factors[period])


def with_duals_over(state: State, change: Tensor, bank: Bank) -> State:
    """Divide each sample's scaled duals by ``change``, the factor by which its penalties grew.

    After a relaxed step, ``p − y0`` is a part of ``u0``. It can nearly cancel the other
    part, so scaling only one of them would throw the iteration far off.
    """
    change = per_sample(change, state.y1)
    if state.p[0] is not state.y0[0] and maybe_any(change != 1):
        bank.release()
        lerp = Tensor.lerp_ if bank.in_place else Tensor.lerp
        pairs = zip(state.p, state.y0, strict=True)
        state = state._replace(p=tuple(lerp(p, y, 1 - 1 / change) for p, y in pairs))
    T = state.HDy0 + (state.T - state.HDy0) / change
    return state._replace(q=state.q / change, T=T, u1=state.u1 / change)


@torch.no_grad()
def _imbalance(before: State, after: State, movement: Tensor, ratio: Tensor) -> Tensor:
    """Return the root of how far the scaled duals moved over how far the primal ones did."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).flatten(1).sum(1)

    change = State((), (), *(new - old for new, old in zip(after[2:], before[2:], strict=True)))
    duals = dot(change.q, change.T - change.HDy0).abs()
    duals = duals + dot(change.u1, change.u1)
    primals = (ratio * movement).sum(1) + dot(change.y1, change.y1)
    least = SETTLED**2 * dot(after.y1, after.y1) + torch.finfo(duals.dtype).tiny
    steps = ((duals + least) / (primals + least)).log2() / 2
    return 2 ** (steps.round().clamp(-5, 5) / 2)
