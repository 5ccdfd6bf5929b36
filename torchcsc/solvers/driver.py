"""A whole solve: pick the back end, start, iterate, and connect the gradients."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.backends.bank import Bank
from torchcsc.backends.choice import choose_bank
from torchcsc.memory import require_memory
from torchcsc.ops.gram import FEW_CHANNELS
from torchcsc.runtime import has_tangent, has_values, is_transformed, records_gradient
from torchcsc.solvers.balance import BalancedStep, with_duals_over
from torchcsc.solvers.fista import safe_penalties
from torchcsc.solvers.implicit import attach_gradient
from torchcsc.solvers.loop import iterate
from torchcsc.solvers.methods import METHODS
from torchcsc.solvers.monitor import History, Monitor, StageHistory
from torchcsc.solvers.problem import (
    Iteration,
    Penalties,
    Problem,
    State,
    flatten,
    per_sample,
    starting_state,
    unflatten,
)
from torchcsc.solvers.step import Step

BACKWARD_MODES = ("unroll", "checkpoint", "implicit")


class Settings(NamedTuple):
    iterations: int
    tol: float | None
    method: str
    relaxation: float
    backward: str
    backend: str
    fit_first: bool = False  # take the first step unrelaxed, straight to the least-squares fit
    balanced: Tensor | None = None  # the samples whose ρ is adapted


class Outcome(NamedTuple):
    state: State  # with the codes and the anchor in one piece each
    penalties: Penalties
    method: str
    iterations: Tensor
    history: History | StageHistory | None
    backend: str


def solve(
    problem: Problem,
    penalties: Penalties | None,
    start: Tensor | Outcome,
    settings: Settings,
    history: bool = False,
    callback: Callable[[int], object] | None = None,
) -> Outcome:
    """Iterate from a guess at the signal on the grid, or from where an earlier solve ended.

    FISTA takes None for ``penalties`` to choose a safe step.
    """
    inputs = [x for x in (*problem.tensors(), *(penalties or ()), start) if isinstance(x, Tensor)]
    differentiable, backward = records_gradient(*inputs), _backward_mode(settings, inputs)
    recording, method = differentiable and backward != "implicit", METHODS[settings.method]
    build = partial(method.step, relaxation=settings.relaxation, iterations=settings.iterations)
    given = problem if recording else _detached(problem)
    # FISTA reads the last codes after its step, so that must not overwrite them.
    request = given.request(recording or not method.is_admm)
    kind = choose_bank(request, settings.backend)
    _require_room(problem, settings, differentiable, kind)
    bank = kind.build(request)
    penalties = penalties or safe_penalties(given, bank)
    used = penalties if recording else Penalties(*(x.detach() for x in penalties))
    step, monitor = build(given, used, bank), Monitor(given, used, settings.tol, history, callback)
    if isinstance(start, Tensor):
        state = _cold_state(given, step, start if recording else start.detach(), settings)
    else:
        state = _warm_state(start, bank, used, settings)
    checkpointed = recording and backward == "checkpoint"
    if settings.balanced is not None:
        assert isinstance(step, Step)
        step = BalancedStep(step, used, monitor, settings.balanced)
    with torch.set_grad_enabled(recording):  # An operator's own tensors cannot be detached.
        state = iterate(step, state, settings.iterations, monitor, checkpointed)
    if isinstance(step, BalancedStep):
        penalties, used = step.scaled(penalties), step.scaled(used)
    state, name = _joined(state, bank), bank.name

    if differentiable and not recording:
        del step
        bank = _recording_bank(problem, settings)
        state = state._replace(codes=bank.split(state.codes[0]), anchor=bank.split(state.anchor[0]))
        step = build(problem, penalties, bank)
        constant = build(given, used, _recording_bank(given, settings))
        state = _joined(
            attach_gradient(state, step, constant, settings.iterations, settings.tol), bank
        )
    counts = monitor.counts(settings.iterations)
    return Outcome(state, used, settings.method, counts, monitor.history(), name)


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


def _recording_bank(problem: Problem, settings: Settings) -> Bank:
    request = problem.request(recording=True)
    return choose_bank(request, settings.backend).build(request)


def _detached(problem: Problem) -> Problem:
    return problem._replace(
        scales=tuple(scale.detach() for scale in problem.scales),
        signal=problem.signal.detach(),
        weight=problem.weight.detach(),
        sparsity=problem.sparsity.detach(),
        blur=None if problem.blur is None else problem.blur.detach(),
    )


def _joined(state: State, bank: Bank) -> State:
    codes = bank.join(state.codes)
    shared = state.anchor[0] is state.codes[0]
    return state._replace(codes=(codes,), anchor=(codes if shared else bank.join(state.anchor),))


def _cold_state(problem: Problem, step: Iteration, guess: Tensor, settings: Settings) -> State:
    codes = anchor = step.bank.zeros(guess, problem.sparsity.shape[1])
    if step.bank.in_place and settings.relaxation != 1:
        anchor = step.bank.zeros(guess, problem.sparsity.shape[1])
    state = starting_state(codes, anchor, step.start(guess))
    return _unrelaxed(state, settings.relaxation) if settings.fit_first else state


def _unrelaxed(state: State, relaxation: float) -> State:
    """The cold start from which a relaxed MD step lands where an unrelaxed one would.

    Otherwise the smooth maps overshoot by most of the image, and ring for some 30 iterations.
    """
    fit = state.fit / (relaxation * (2 - relaxation))
    return state._replace(fit=fit, fit_dual=(relaxation - 1) * fit)


def _warm_state(earlier: Outcome, bank: Bank, penalties: Penalties, settings: Settings) -> State:
    """A detached copy, with the scaled duals converted to the new penalties."""
    state = unflatten([tensor.detach() for tensor in flatten(earlier.state)])
    codes = anchor = bank.split(state.codes[0].clone())
    if not METHODS[settings.method].is_admm:  # FISTA's momentum starts again.
        return state._replace(codes=codes, anchor=anchor, unshrunk=state.blurred)
    if settings.relaxation != 1:
        anchor = bank.split(state.anchor[0].clone())
    state = state._replace(codes=codes, anchor=anchor)
    change = (penalties.fit / earlier.penalties.fit).detach()
    if earlier.method == "md":
        return with_duals_over(state, change, bank)
    return state._replace(fit_dual=state.fit_dual / per_sample(change, state.fit))


def _require_room(
    problem: Problem, settings: Settings, differentiable: bool, kind: type[Bank]
) -> None:
    signal = problem.signal
    if not has_values(signal):
        return
    batch, grid = len(signal), problem.code_grid()
    channels = signal.shape[1] * problem.geometry.phases
    coupled = channels // problem.geometry.groups
    filters, count = problem.sparsity.shape[1], settings.iterations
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
