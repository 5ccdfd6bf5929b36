"""A whole solve: pick the back end, start, iterate, and connect the gradients."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.backends.bank import Bank
from torchcsc.backends.choice import choose_bank
from torchcsc.memory import require_memory
from torchcsc.ops.gram import FEW_CHANNELS
from torchcsc.ops.statistics import per_sample
from torchcsc.runtime import has_tangent, has_values, is_transformed, records_gradient
from torchcsc.solvers.balance import BalancedStep, with_duals_over
from torchcsc.solvers.fista import FistaStep, safe_rho
from torchcsc.solvers.implicit import attach_gradient
from torchcsc.solvers.loop import iterate
from torchcsc.solvers.methods import METHODS
from torchcsc.solvers.monitor import History, Monitor, StageHistory
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.state import Iteration, Rho, State, flatten, starting_state, unflatten
from torchcsc.solvers.step import Step

BACKWARD_MODES = ("unroll", "checkpoint", "implicit")


class Settings(NamedTuple):
    iterations: int
    tol: float | None
    method: str
    relaxation: float
    backward: str
    backend: str
    first_unrelaxed: bool = False  # whether the first step goes straight to the least-squares fit
    balanced: Tensor | None = None  # the samples whose ρ is adapted
    history: bool = False
    callback: Callable[[int], object] | None = None


class Outcome(NamedTuple):
    state: State  # with y0 and p in one piece each
    rho: Rho
    method: str
    iterations: Tensor
    history: History | StageHistory | None
    backend: str
    converged: Tensor | None = None  # the samples that met ``tol``


def solve(
    problem: Problem, rho: Rho | None, start: Tensor | Outcome, settings: Settings
) -> Outcome:
    """Iterate from a guess at the signal on the grid, or from where an earlier solve ended.

    FISTA takes None for ``rho`` to choose a safe step.
    """
    inputs = [x for x in (*problem.tensors(), *(rho or ()), start) if isinstance(x, Tensor)]
    differentiable, backward = records_gradient(*inputs), _backward_mode(settings, inputs)
    settings = settings._replace(backward=backward)
    recording = differentiable and backward != "implicit"
    constant = problem if recording else problem.detached()
    # FISTA reads the last codes after its step, so that must not overwrite them.
    request = constant.request(recording or not METHODS[settings.method].is_admm)
    kind = choose_bank(request, settings.backend)
    _require_room(problem, settings, differentiable, kind)
    if recording:
        return _iterated(problem, rho, start, settings, kind.build(request), True)[0]
    detached = None if rho is None else Rho(*(x.detach() for x in rho))
    start = start.detach() if isinstance(start, Tensor) else start
    outcome, factors = _iterated(constant, detached, start, settings, kind.build(request), False)
    if not differentiable:
        return outcome
    rho = outcome.rho if rho is None else rho._replace(y1=rho.y1 * factors)
    return outcome._replace(state=_at_fixed_point(problem, rho, outcome, settings))


def _iterated(
    problem: Problem,
    rho: Rho | None,
    start: Tensor | Outcome,
    settings: Settings,
    bank: Bank,
    recording: bool,
) -> tuple[Outcome, Tensor | float]:
    """Run the iterations, and also return the factors by which they have scaled ρ."""
    rho = rho or safe_rho(problem, bank)
    step = _step(problem, rho, bank, settings)
    monitor = Monitor(problem, rho, settings.tol, settings.history, settings.callback)
    if isinstance(start, Tensor):
        state = _cold_state(problem, bank, start, settings)
    else:
        state = _warm_state(start, bank, rho, settings)
    if settings.balanced is not None:
        assert isinstance(step, Step)
        step = BalancedStep(step, rho, monitor, settings.balanced)
    checkpointed = recording and settings.backward == "checkpoint"
    with torch.set_grad_enabled(recording):  # An operator's own tensors cannot be detached.
        state = _joined(iterate(step, state, settings.iterations, monitor, checkpointed), bank)
    factors = step.factors[-1] if isinstance(step, BalancedStep) else 1.0
    rho, counts = rho._replace(y1=rho.y1 * factors), monitor.counts(settings.iterations)
    rest = monitor.history(), bank.name, monitor.stopped
    return Outcome(state, rho, settings.method, counts, *rest), factors


def _at_fixed_point(problem: Problem, rho: Rho, outcome: Outcome, settings: Settings) -> State:
    """Give the state that was found without gradients those of the fixed point."""

    def recording_step(problem: Problem, rho: Rho) -> Iteration:
        request = problem.request(recording=True)
        return _step(problem, rho, choose_bank(request, settings.backend).build(request), settings)

    step, constant = recording_step(problem, rho), recording_step(problem.detached(), outcome.rho)
    y0, p = (step.bank.split(maps[0]) for maps in outcome.state[:2])
    state = outcome.state._replace(y0=y0, p=p)
    state = attach_gradient(state, step, constant, settings.iterations, settings.tol)
    return _joined(state, step.bank)


def _step(problem: Problem, rho: Rho, bank: Bank, settings: Settings) -> Iteration:
    split = METHODS[settings.method].split
    if split is None:
        return FistaStep(problem, rho, bank, settings.iterations)
    return Step(problem, rho, bank, settings.relaxation, split)


def _backward_mode(settings: Settings, inputs: list[Tensor]) -> str:
    """``torch.func`` and tracing cannot replay segments, but unrolling has the same gradients."""
    if torch.jit.is_tracing() and settings.tol is not None:
        raise ValueError("torch.jit.trace would fix the iteration count; use tol=None")
    if not is_transformed(*inputs):
        return settings.backward
    if settings.backward == "implicit" and (torch.is_grad_enabled() or has_tangent(*inputs)):
        raise ValueError(
            "backward='implicit' does not work under torch.func, torch.jit.trace or forward-mode "
            "differentiation; use backward='unroll', or torch.no_grad() if no gradient is needed"
        )
    return "unroll"


def _joined(state: State, bank: Bank) -> State:
    y0 = bank.join(state.y0)
    return state._replace(y0=(y0,), p=(y0 if state.p[0] is state.y0[0] else bank.join(state.p),))


def _cold_state(problem: Problem, bank: Bank, guess: Tensor, settings: Settings) -> State:
    split, a = METHODS[settings.method].split, settings.relaxation
    y0 = p = bank.zeros(guess, problem.sparsity.shape[1])
    if bank.in_place and a != 1:
        p = bank.zeros(guess, problem.sparsity.shape[1])
    state = starting_state(y0, p, guess if split is None else split.start(problem.data, guess))
    if not settings.first_unrelaxed:
        return state
    # From here, a relaxed MD step lands where an unrelaxed one would. Otherwise the smooth maps
    # overshoot by most of the image, and ring for some 30 iterations.
    y1 = state.y1 / (a * (2 - a))
    return state._replace(y1=y1, u1=(a - 1) * y1)


def _warm_state(earlier: Outcome, bank: Bank, rho: Rho, settings: Settings) -> State:
    """Return a detached copy of the earlier state, with its scaled duals converted to ``rho``."""
    state = unflatten([tensor.detach() for tensor in flatten(earlier.state)])
    y0 = p = bank.split(state.y0[0].clone())
    if not METHODS[settings.method].is_admm:  # FISTA's momentum starts again.
        return state._replace(y0=y0, p=p, T=state.HDy0)
    if settings.relaxation != 1:
        p = bank.split(state.p[0].clone())
    state, change = state._replace(y0=y0, p=p), (rho.y1 / earlier.rho.y1).detach()
    if earlier.method == "md":
        return with_duals_over(state, change, bank)
    return state._replace(u1=state.u1 / per_sample(change, state.y1))


def _require_room(
    problem: Problem, settings: Settings, differentiable: bool, kind: type[Bank]
) -> None:
    signal = problem.data.signal
    if not has_values(signal):
        return
    batch, grid = len(signal), problem.code_grid()
    channels = signal.shape[1] * problem.geometry.phases
    filters, count = problem.sparsity.shape[1], settings.iterations
    coupled = filters if problem.is_low_rank() else channels // problem.geometry.groups
    copies = 1 if settings.relaxation == 1 else 2
    kept = 0.0  # iterations whose intermediate results are held at once
    remedy = "use fewer or smaller signals at a time (Deblur tiles large images by itself)"
    if differentiable:
        copies += 4
        remedy = "use torch.no_grad(), backward='implicit' or 'checkpoint', or a smaller batch"
        if settings.backward == "implicit":
            kept = 8
        elif settings.tol is None:  # With tol, the count is only a bound.
            kept = count if settings.backward == "unroll" else 2 * math.sqrt(count)
    learning = differentiable and any(scale.requires_grad for scale in problem.scales)
    maps = batch * filters * (copies + kept * (1 if learning else 0.25))
    maps += batch * channels * (20 + 3 * kept)
    if METHODS[settings.method].is_admm:
        maps += channels * coupled * (6 if differentiable else 3)
    maps += kind.working_maps(problem.request(differentiable))
    if METHODS[settings.method].is_admm and coupled > FEW_CHANNELS and not signal.is_cpu:
        maps = max(maps, 13 * channels * coupled)  # while the matrices are inverted as real ones
    require_memory(
        int(maps * math.prod(grid) * signal.element_size()),
        signal.device,
        f"solving for codes of shape {(batch, filters, *grid)}",
        remedy,
    )
