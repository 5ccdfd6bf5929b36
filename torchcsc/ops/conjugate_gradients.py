"""Conjugate gradients (Hestenes and Stiefel, 1952), for many independent systems at once."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcsc.ops.statistics import magnitude
from torchcsc.runtime import has_values, maybe_any

LinearMap = Callable[[Tensor], Tensor]
MOST_ITERATIONS = 100
STEPS_PER_WAIT = 3  # A GPU is asked only so often whether all systems have stopped.


def conjugate_gradients(
    system: LinearMap,
    start: Tensor,
    residual: Tensor,
    goal: Tensor,
    iterations: int,
    preconditioner: LinearMap | None = None,
) -> Tensor:
    """Improve ``start``, whose residual is given, until that residual's energy is under ``goal``.

    ``goal`` has one value for each system, and size 1 along the axes that a system spans. Each
    system stops by itself, so its result depends on neither the batch nor the device.
    """
    solution, direction, previous = start, torch.zeros_like(start), torch.ones_like(goal)
    active = torch.ones_like(goal, dtype=torch.bool)
    for step in range(iterations):
        descent = residual if preconditioner is None else preconditioner(residual)
        energy = (residual * descent).sum_to_size(goal.shape)
        active = active & (energy > goal)
        if not maybe_any(active, wait=step > 0 and step % STEPS_PER_WAIT == 0):
            break
        direction = active * torch.addcmul(descent, energy / previous, direction)
        response = system(direction)
        length = active * energy / (direction * response).sum_to_size(goal.shape).where(active, 1)
        solution = torch.addcmul(solution, length, direction)
        residual = torch.addcmul(residual, -length, response)
        previous = energy.where(active, 1)
    return solution


def solve(system: LinearMap, right: Tensor, start: Tensor) -> Tensor:
    """Solve a positive definite system for each sample of a batch, with implicit gradients.

    Gradients reach ``right`` and the tensors in ``system``, and no iteration is kept for them.
    """
    if not has_values(right):
        return _iterated(system, right, start)
    with torch.no_grad():
        solution = _iterated(system, right, start)
    if not torch.is_grad_enabled():
        return solution
    residual = right - system(solution)
    return _Correction.apply(residual, system) + solution if residual.requires_grad else solution


def _iterated(system: LinearMap, right: Tensor, start: Tensor) -> Tensor:
    def energy(x: Tensor) -> Tensor:
        return x.detach().square().sum(tuple(range(1, x.ndim)), keepdim=True)

    unit = magnitude(right)
    right, start = right / unit, start / unit
    residual, precision = right - system(start), torch.finfo(right.dtype).eps
    # A warm start that is good enough already is still improved, so that ADMM goes on converging.
    goal = torch.minimum(precision**1.25 * energy(right), 0.01 * energy(residual))
    goal = goal + precision**2 * energy(right) + torch.finfo(right.dtype).tiny
    return unit * conjugate_gradients(system, start, residual, goal, MOST_ITERATIONS)


class _Correction(torch.autograd.Function):
    """Returns zero, but has the gradient of the system's inverse times the residual."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, system: LinearMap) -> Tensor:
        ctx.system = system
        return torch.zeros_like(residual)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():
            raise RuntimeError("an operator solved by conjugate gradients has no second derivative")
        return solve(ctx.system, grads[0], torch.zeros_like(grads[0])), None
