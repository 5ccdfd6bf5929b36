"""The data term of an operator that is more than a convolution and a mask."""

import copy
import weakref
from contextlib import suppress
from typing import Any, NoReturn, Self

import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.ops import conjugate_gradients
from torchcsc.ops.boundary import Window
from torchcsc.ops.complex_maps import to_complex, to_real
from torchcsc.ops.statistics import magnitude, per_sample
from torchcsc.physics.fourier import MaskedFourier
from torchcsc.physics.local import LinearMap, LocalOperator, Operator
from torchcsc.runtime import has_values
from torchcsc.solvers.data_term import DataTerm, Prox

ADJOINT_TOLERANCE = 5e-4
CONSTANT_RIDGE = 1e-4  # An operator that hardly sees a constant must not make up a large one.
_tested: weakref.WeakValueDictionary[tuple, Any] = weakref.WeakValueDictionary()


class Measurement(DataTerm):
    """The data term ``½‖W(A z − s)‖²`` of any operator, for real images ``z`` on the padded grid.

    Its ``signal`` is ``estimate`` on that grid, and its ``weight`` is ``curvature``.

    Attributes:
        estimate: A first guess at the signal, in the shape that the operator takes.
        curvature: ``(batch,)``, the data term's second derivative along the back-projection.
    """

    def __init__(self, operator: Operator, values: Tensor, mask: Any, ndim: int) -> None:
        if isinstance(operator, type):
            raise TypeError(f"operator must be an instance, got the class {operator.__name__}")
        if not all(callable(getattr(operator, name, None)) for name in ("A", "A_adjoint")):
            raise TypeError(
                f"operator must have the methods A and A_adjoint, got {type(operator).__name__}"
            )
        self.operator = operator
        self.values, mask = checks.observed(
            "measurement", checks.floating("measurement", values), mask
        )
        self.W2 = self.values.real.new_ones(()) if mask is None else mask.square()
        back = operator.A_adjoint(self.W2 * self.values)
        self.batched = isinstance(back, Tensor) and back.ndim == ndim + 2
        self.batch = len(checks.batched("A_adjoint(measurement)", back, ndim, complex=True))
        if self.batch != 1 and values.shape[:1] != (self.batch,):
            raise ValueError(
                f"measurement has shape {tuple(values.shape)}, but its signal has a batch of "
                f"{self.batch}; expected the batch on the first axis of both"
            )
        again = operator.A(torch.zeros_like(back))
        if again.shape != values.shape:
            raise ValueError(
                f"A(A_adjoint(measurement)) has shape {tuple(again.shape)}, but the measurement "
                f"has {tuple(values.shape)}; does the operator need a batch axis?"
            )
        _test_adjoint_once(operator, back)
        self.curvature = self._curvature(back)
        self.estimate = self._first_guess(back)

    def reach(self) -> tuple[int, ...] | None:
        return self.operator.reach() if isinstance(self.operator, LocalOperator) else None

    def place(self, window: Window, is_complex: bool) -> None:
        """Set the grid of the real images that the other methods take."""
        self.window, self.is_complex = window, is_complex
        self._forward: LinearMap = lambda image: self.operator.A(self._signal(image))
        self._adjoint: LinearMap = lambda values: self._image(self.operator.A_adjoint(values))
        if is_complex and not (self.estimate.is_complex() or self.values.is_complex()):
            # A complex dictionary meets an operator that may take real tensors only.
            measure, project = _by_parts(self.operator.A), _by_parts(self.operator.A_adjoint)
            self._forward = lambda image: measure(self._signal(image))
            self._adjoint = lambda values: self._image(project(values))
        if isinstance(self.operator, LocalOperator):  # It sees what lies beyond the frame.
            like = self.values.real
            forward, adjoint = self.operator.on_grid(window, like if self.batched else like[None])
            into, out_of = (to_real, to_complex) if is_complex else (torch.clone, torch.clone)
            self._forward = lambda image: out_of(forward(image)).view(self.values.shape)
            self._adjoint = lambda values: adjoint(into(values if self.batched else values[None]))
        self._right, self.signal = self._adjoint(self.W2 * self.values), self._image(self.estimate)
        inner = window.crop(self.signal)
        self.weight = window.pad(per_sample(self.curvature, inner).expand_as(inner))

    def is_masked_squares(self) -> bool:
        return False

    def cost(self, image: Tensor) -> Tensor:
        """Return the data term of each sample."""
        return self._total(self.W2 * _power(self.residual(image))) / 2

    def residual(self, image: Tensor) -> Tensor:
        return self._forward(image) - self.values

    def samples(self) -> tuple[Tensor, Tensor]:
        """Exact zeros count as not measured, since operators that keep the shape put them there."""
        weights = (self.W2.sqrt() * (self.values != 0)).reshape(self.batch, -1)
        return self._flat(self.values), weights.repeat_interleave(1 + self.values.is_complex(), 1)

    def predicted(self, z: Tensor) -> Tensor:
        measured = self._forward(z)
        return self._flat(measured if self.values.is_complex() else measured.real)

    def shifted(self, change: Tensor) -> Self:
        term = copy.copy(self)
        change = to_complex(change) if self.values.is_complex() else change
        term.values = self.values + change.reshape(self.values.shape)
        term._right = self._adjoint(self.W2 * term.values)
        return term

    def hessian(self) -> LinearMap:
        return self._normal

    def _normal(self, image: Tensor) -> Tensor:
        """Apply ``AᵀW²A``."""
        return self._adjoint(self.W2 * self._forward(image))

    def gradient(self, image: Tensor) -> Tensor:
        return self._normal(image) - self._right

    def prox(self, rho: Tensor) -> Prox:
        """Return the step that solves ``(AᵀW²A + ρ) y1 = AᵀW²s + ρv``."""

        def solve(v: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
            if type(self.operator) is MaskedFourier:
                slope, ridge = self._signal(self.gradient(v)), rho if self.batched else rho[0]
                y1 = v - self._image(self.operator.solve_normal(slope, self.W2, ridge))
            else:
                right = self._right + rho * v
                y1 = conjugate_gradients.solve(lambda y: self._normal(y) + rho * y, right, last)
            return y1, v - y1

        return solve

    def reweighted(self, factors: Tensor) -> NoReturn:
        raise ValueError("weight needs an operator that is a Blur, Downsample or Mosaic")

    def _first_guess(self, back: Tensor) -> Tensor:
        """Fit a constant, and take one exact step of steepest descent from there.

        From zero, whatever the operator hardly sees would start dark, and brighten only slowly.
        """
        each, flat = (-1, *[1] * (back.ndim - 1)), torch.ones_like(back)
        seen = self.operator.A(flat)
        ridge = CONSTANT_RIDGE * self.curvature * self._total(flat.real)
        level = self._total(back) / (self._total(self.W2 * _power(seen)) + ridge)
        constant = level.view(each) * flat
        slope = self.operator.A_adjoint(self.W2 * (self.values - self.operator.A(constant)))
        return constant + slope / self._curvature(slope).view(each)

    def _curvature(self, direction: Tensor) -> Tensor:
        """Return the data term's second derivative along a direction."""
        direction = direction / (
            magnitude(direction) if self.batched else magnitude(direction[None])[0]
        )
        energy = self._total(_power(direction))
        response = self._total(self.W2 * _power(self.operator.A(direction)))
        return response.where(response > 0, 1) / energy.where(response > 0, 1)

    def _signal(self, image: Tensor) -> Tensor:
        signal = self.window.crop(image)
        signal = to_complex(signal) if self.is_complex else signal.contiguous()
        return signal if self.batched else signal[0]

    def _image(self, signal: Tensor) -> Tensor:
        signal = signal if self.batched else signal[None]
        return self.window.pad(to_real(signal) if self.is_complex else signal)

    def _flat(self, values: Tensor) -> Tensor:
        values = values.reshape(self.batch, -1)
        return to_real(values) if values.is_complex() else values

    def _total(self, x: Tensor) -> Tensor:
        return x.reshape(self.batch, x.numel() // max(self.batch, 1)).sum(1)


def _by_parts(real_map: LinearMap) -> LinearMap:
    return lambda x: (
        torch.complex(real_map(x.real), real_map(x.imag)) if x.is_complex() else real_map(x)
    )


def _power(x: Tensor) -> Tensor:
    return (x * x.conj()).real


@torch.no_grad()
def _test_adjoint_once(operator: Operator, like: Tensor) -> None:
    """Raise unless ``⟨A x, y⟩ = ⟨x, Aᵀ y⟩`` for random ``x`` and ``y``: the dot-product test."""
    if not has_values(like) or not like.numel():
        return
    owners = [getattr(method, "__self__", method) for method in (operator.A, operator.A_adjoint)]
    key = (*map(id, owners), like.shape[1:])
    if key in _tested:
        return
    random = torch.Generator().manual_seed(0)

    def noise(x: Tensor) -> Tensor:
        return torch.randn(x.shape, dtype=x.dtype, generator=random).to(x.device)

    signal = noise(like)
    measured = operator.A(signal)
    # The part along A x keeps the products far from zero, so that their ratio means something.
    probe = measured + noise(measured) * _power(measured).mean().sqrt()
    pairs = (measured, probe), (signal, operator.A_adjoint(probe))
    first, second = (float((a.conj() * b).real.sum()) for a, b in pairs)
    if not abs(first - second) <= ADJOINT_TOLERANCE * float(_power(measured).sum()):
        raise ValueError(
            f"the operator's A_adjoint is not the adjoint of its A: in a dot-product test, "
            f"<A x, y> = {first:.6g} but <x, A_adjoint y> = {second:.6g}"
        )
    with suppress(TypeError):  # What has no weak references is tested at every call.
        _tested[key] = owners[1]
