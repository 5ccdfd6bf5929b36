"""Gradients of the fixed point itself, in memory that does not grow with the iterations.

At a fixed point ``z = step(z, θ)``, a gradient ``g`` for ``z`` becomes ``(∂step/∂θ)ᵀ v``, where
``v = g + (∂step/∂z)ᵀ v``. That equation is solved by iterating it. This converges as fast as the
forward pass does near its end, and unlike a Krylov method it stays bounded where the solution is
not unique.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchcsc.ops.statistics import magnitude, per_sample
from torchcsc.runtime import full_precision, has_values
from torchcsc.solvers.state import Iteration, State, flatten, unflatten

ACCEPTED_RESIDUAL = 1e-3
Tensors = Sequence[Tensor]


class ConvergenceWarning(UserWarning):
    """An implicit gradient was taken away from the fixed point, so it is only approximate."""


def attach_gradient(
    state: State, step: Iteration, constant_step: Iteration, iterations: int, tol: float | None
) -> State:
    """Give a state that was found without gradients those of the fixed point of ``step``.

    ``constant_step`` is the same step, built from detached tensors.
    """
    stepped, _ = step(state)
    adjoint = _Adjoint(constant_step, iterations, tol)
    # Views, because the compiler refuses one tensor as two arguments.
    steps = [tensor.view_as(tensor) for tensor in flatten(stepped)]
    return unflatten(list(_FixedPoint.apply(adjoint, flatten(state), *steps)))


class _Adjoint:
    def __init__(self, step: Iteration, iterations: int, tol: float | None) -> None:
        self.step, self.iterations, self.tol = step, iterations, tol

    def solve(self, point: Tensors, grads: Tensors) -> list[Tensor]:
        outputs, pull_back = self._linearise(point)
        images = slice(-4, None)  # The codes may drift for ever where they are not unique.
        moves = [a - b for a, b in zip(outputs[images], point[images], strict=True)]
        drift = _norm(moves) / _norm(point[images])
        unit = magnitude(torch.cat([grad.abs().flatten(1).amax(1, True) for grad in grads], dim=1))
        term: Tensors = tuple(grad / per_sample(unit, grad) for grad in grads)
        total = [grad.clone() for grad in term]
        residual = first = _norm(term)
        # The terms vanish at different rates in different units, so compare with the largest.
        for _ in range(self.iterations):
            term = pull_back(term)
            for accumulated, addition in zip(total, term, strict=True):
                accumulated.add_(addition)
            residual = _norm(term)
            first = torch.maximum(first, residual)
            if self.tol is not None and (residual <= self.tol * first).all():
                break
        worst = torch.maximum(residual / first, drift)
        limit = max(ACCEPTED_RESIDUAL, self.tol or 0)
        if has_values(worst) and (worst > limit).any():
            warnings.warn(
                f"backward='implicit' has not converged in {self.iterations} iterations, so the "
                "gradient is approximate; raise iterations, or use backward='checkpoint'",
                ConvergenceWarning,
                stacklevel=1,
            )
        return [grad.mul_(per_sample(unit, grad)) for grad in total]

    def _linearise(self, point: Tensors) -> tuple[Tensors, Callable[[Tensors], Tensors]]:
        """The step's outputs at ``point``, and the product with its transposed Jacobian."""

        def advance(*tensors: Tensor) -> tuple[Tensor, ...]:
            return tuple(flatten(self.step(unflatten(list(tensors)))[0]))

        if torch.compiler.is_compiling():  # which cannot trace autograd.grad
            return torch.func.vjp(advance, *point)[:2]
        with torch.enable_grad():
            leaves = [tensor.detach().requires_grad_() for tensor in point]
            outputs = advance(*leaves)
        return outputs, partial(
            torch.autograd.grad, outputs, leaves, retain_graph=True, materialize_grads=True
        )


def _norm(tensors: Tensors) -> Tensor:
    """Per sample, over all the tensors."""
    norms = torch.stack([torch.linalg.vector_norm(x.flatten(1), dim=1) for x in tensors])
    return torch.linalg.vector_norm(norms, dim=0)


class _FixedPoint(torch.autograd.Function):
    """Has the value of ``point``, and sends the adjoint into the step taken from there."""

    @staticmethod
    def forward(ctx: Any, adjoint: _Adjoint, point: list[Tensor], *_: Tensor) -> tuple[Tensor, ...]:
        ctx.adjoint = adjoint
        outputs = tuple(tensor.detach() for tensor in point)
        ctx.save_for_backward(*outputs)
        return outputs

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        point = ctx.saved_tensors
        with full_precision(grads[0].device, convolutions=True), torch.no_grad():
            adjoint = ctx.adjoint.solve(point, grads)
        if torch.is_grad_enabled():
            adjoint = _NoSecondDerivative.apply(adjoint, *point, *grads)
        return None, None, *adjoint


class _NoSecondDerivative(torch.autograd.Function):
    """Stands between a gradient and all that it depends on, so that no path goes round it."""

    @staticmethod
    def forward(ctx: Any, values: Tensors, *_: Tensor) -> tuple[Tensor, ...]:
        return tuple(value.detach() for value in values)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> NoReturn:
        raise RuntimeError(
            "backward='implicit' has no second derivative; use 'unroll' or 'checkpoint'"
        )
