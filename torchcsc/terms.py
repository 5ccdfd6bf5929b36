"""The two terms of the objective, each an object with a value and a proximal step.

The *proximal step* of a function ``f`` takes a point to the ``z`` that minimises
``f(z) + (z − point)² / (2 · step)``. It is all that ADMM needs to know about ``f``.

A term may be an ``nn.Module`` too, or have parameters and modules as attributes. They are then the
layer's, and train with it. A weight ``mu`` is one number or one for each filter, and may be an
``nn.Parameter``.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.ops.complex_maps import modulus
from torchcsc.ops.fourier import convolve, laplacian_response
from torchcsc.ops.shrinkage import soft_threshold

__all__ = ["ElasticNet", "Fidelity", "GradientPenalty", "JointSparsity", "Penalty"]
Weight = float | Sequence[float] | Tensor


class Fidelity:
    """A data term: a convex cost for each sample, which the mask multiplies.

    Example:
        >>> from torchcsc import MaskedCSC
        >>> class Huber(Fidelity):
        ...     def cost(self, fitted, signal):
        ...         return torch.nn.functional.huber_loss(fitted, signal, reduction="none")
        ...     def prox(self, point, step, signal):
        ...         return point - step * ((point - signal) / (1 + step)).clamp(-1, 1)
        >>> MaskedCSC(torch.randn(4, 1, 5), fidelity=Huber())(torch.randn(1, 50)).shape
        torch.Size([4, 50])
    """

    def cost(self, fitted: Tensor, signal: Tensor) -> Tensor:
        """Sample by sample."""
        raise NotImplementedError(f"{type(self).__name__} must define cost")

    def prox(self, point: Tensor, step: Tensor, signal: Tensor) -> Tensor:
        """The proximal step of ``cost`` in its first argument; ``step`` is positive."""
        raise NotImplementedError(f"{type(self).__name__} must define prox")

    def stiffness(self, mean: Tensor, contrast: Tensor) -> Tensor:
        """About the cost's second derivative, for such a signal. ``rho=None`` starts from it."""
        return torch.ones_like(mean)


class Squares(Fidelity):
    """``½(z − s)²``, for Gaussian noise. Its weight is the square of the mask."""

    def cost(self, fitted: Tensor, signal: Tensor) -> Tensor:
        return (fitted - signal).square() / 2

    def prox(self, point: Tensor, step: Tensor, signal: Tensor) -> Tensor:
        return torch.lerp(point, signal, step / (1 + step))


class Absolute(Fidelity):
    """``|z − s|``, for impulse noise."""

    def cost(self, fitted: Tensor, signal: Tensor) -> Tensor:
        return (fitted - signal).abs()

    def prox(self, point: Tensor, step: Tensor, signal: Tensor) -> Tensor:
        return signal + soft_threshold(point - signal, step)

    def stiffness(self, mean: Tensor, contrast: Tensor) -> Tensor:
        return 10 / contrast


class Poisson(Fidelity):
    """``z − s + s log(s / z)``, for counts: minus their log likelihood, up to a constant."""

    def cost(self, fitted: Tensor, signal: Tensor) -> Tensor:
        fitted = fitted.clamp_min(1e-8 * signal + 1e-30)  # Early iterates can be negative.
        return fitted - signal + signal * ((signal + 1e-30).log() - fitted.log())

    def prox(self, point: Tensor, step: Tensor, signal: Tensor) -> Tensor:
        # The positive root of z² − (point − step) z − step · s, in a form that does not cancel.
        half, product = (point - step) / 2, step * signal
        larger = half.abs() + (half.square() + product + 1e-30).sqrt()
        return torch.where(half >= 0, larger, product / larger)

    def stiffness(self, mean: Tensor, contrast: Tensor) -> Tensor:
        # A black sample has zero codes at any ρ, and the inverse's gradient would overflow.
        return 1 / (mean + 1e-3 * contrast).where(mean > 1e-16, 1)


FIDELITIES = {"l2": Squares(), "l1": Absolute(), "poisson": Poisson()}


class Penalty:
    """What the codes cost. This class is the ℓ1 norm; a subclass replaces both its methods.

    ``sparsity`` is λα. It and ``step`` broadcast to the codes, ``(batch, filters, *grid)``.

    Attributes:
        per_map: Whether ``prox`` treats each map alone, so that each may have its own ``step``.
        even: Whether no code's sign matters, which ``nonnegative=True`` relies on.
    """

    per_map = False
    even = True

    def cost(self, codes: Tensor, sparsity: Tensor) -> Tensor:
        """Any tensor whose sum over all but the batch axis is the penalty."""
        return sparsity * codes.abs()

    def prox(self, point: Tensor, step: Tensor, sparsity: Tensor, last: Tensor) -> Tensor:
        """The proximal step. ``last`` is the previous result, for one that has no closed form."""
        return soft_threshold(point, step * sparsity)


class Modulus(Penalty):
    """The ℓ1 norm of complex codes, whose real and imaginary parts are neighbouring maps."""

    per_map = True  # The two parts always have the same step.

    def cost(self, codes: Tensor, sparsity: Tensor) -> Tensor:
        return sparsity * modulus(codes) / 2

    def prox(self, point: Tensor, step: Tensor, sparsity: Tensor, last: Tensor) -> Tensor:
        size = modulus(point)
        shrunk = (1 - step * sparsity / size.where(size > 0, 1)).relu()
        return point * shrunk * ((size > 0) | (sparsity == 0))


@dataclass(frozen=True)
class ElasticNet(Penalty):
    """Adds ``mu/2 · ‖x‖²``, so that similar filters share a feature (Zou and Hastie, 2005)."""

    mu: Weight
    per_map = True

    def __post_init__(self) -> None:
        _check_weight(self.mu)

    def cost(self, codes: Tensor, sparsity: Tensor) -> Tensor:
        return sparsity * codes.abs() + _weight(self.mu, codes) / 2 * codes.square()

    def prox(self, point: Tensor, step: Tensor, sparsity: Tensor, last: Tensor) -> Tensor:
        return soft_threshold(point, step * sparsity) / (1 + step * _weight(self.mu, point))


@dataclass(frozen=True)
class JointSparsity(Penalty):
    """Adds ``mu`` times each code's length over ``groups``, so that they use the same places.

    To code ``C`` channels jointly with grey filters, repeat the filters ``C`` times, and give
    ``groups=C`` both here and to the layer.
    """

    mu: Weight
    groups: int

    def __post_init__(self) -> None:
        _check_weight(self.mu)
        checks.integer("groups", self.groups, 1)

    def cost(self, codes: Tensor, sparsity: Tensor) -> Tensor:
        return sparsity * codes.abs() + self._mu(codes) / self.groups * self._lengths(codes)

    def prox(self, point: Tensor, step: Tensor, sparsity: Tensor, last: Tensor) -> Tensor:
        codes = soft_threshold(point, step * sparsity)
        lengths = self._lengths(codes)
        # Subtracting first keeps the gradient finite where a huge step meets a length near zero.
        return codes * ((lengths - step * self._mu(codes)).relu() / lengths)

    def _mu(self, codes: Tensor) -> Tensor:
        """Weights for each filter are given for one group, since all groups share them."""
        mu = _weight(self.mu, codes[:, : codes.shape[1] // self.groups])
        return torch.cat([mu] * self.groups, dim=1)

    def _lengths(self, codes: Tensor) -> Tensor:
        if codes.shape[1] % self.groups:
            raise ValueError(f"{codes.shape[1]} filters do not divide into {self.groups} groups")
        grouped = codes.unflatten(1, (self.groups, -1))
        lengths = (grouped.square().sum(1, keepdim=True) + 1e-30).sqrt()
        return lengths.expand_as(grouped).flatten(1, 2)


@dataclass(frozen=True)
class GradientPenalty(Penalty):
    """Adds ``mu/2 · ‖∇x_m‖²`` for the filters numbered in ``maps``, by default all.

    With ``alpha`` at zero there too, such a map carries the smooth part of the signal
    (Wohlberg, 2018).
    """

    mu: Weight
    maps: Sequence[int] | None = None
    per_map = True
    even = False

    def __post_init__(self) -> None:
        _check_weight(self.mu)
        for index in () if self.maps is None else self.maps:
            checks.integer("maps", index, 0)

    def cost(self, codes: Tensor, sparsity: Tensor) -> Tensor:
        slopes = sum((codes.roll(1, axis) - codes).square() for axis in range(2, codes.ndim))
        mu = _weight(self.mu, codes)
        chosen = torch.zeros_like(mu).index_fill(1, self._chosen(codes), 1)
        return sparsity * codes.abs() + chosen * mu / 2 * slopes

    def prox(self, point: Tensor, step: Tensor, sparsity: Tensor, last: Tensor) -> Tensor:
        codes, chosen = soft_threshold(point, step * sparsity), self._chosen(point)
        point, step, sparsity, last, mu = (
            x.expand(-1, point.shape[1], *x.shape[2:])[:, chosen]
            for x in (point, step, sparsity, last, _weight(self.mu, point))
        )
        laplacian = mu * laplacian_response(point)
        exact = convolve(point, 1 / (1 + step * laplacian))
        # Beside the ℓ1 norm there is no closed form, so take one step toward it from the last.
        rate = 1 / (1 / step + 4 * (point.ndim - 2) * mu)
        descent = (point - last) / step - convolve(last, laplacian)
        nearer = soft_threshold(last + rate * descent, rate * sparsity)
        free = (sparsity == 0).flatten(2).all(2).view(*sparsity.shape[:2], *step.shape[2:])
        return codes.index_copy(1, chosen, torch.where(free, exact, nearer))

    def _chosen(self, codes: Tensor) -> Tensor:
        count = codes.shape[1]
        maps = [] if self.maps is None else sorted(set(map(int, self.maps)))
        if maps and maps[-1] >= count:
            raise ValueError(f"maps names filter {maps[-1]}, but there are only {count}")
        # They are filled in on the device, since a copy from the host would end a graph's capture.
        every = torch.arange(count, device=codes.device)
        return (
            every if self.maps is None else torch.cat([every[:0], *(every[n, None] for n in maps)])
        )


def _check_weight(mu: Weight) -> None:
    checks.nonnegative("mu", checks.as_tensor("mu", mu))


def _weight(mu: Weight, codes: Tensor) -> Tensor:
    """Shape ``mu`` like the codes. If training takes it below zero, its magnitude counts."""
    weight, count = checks.as_tensor("mu", mu, codes), codes.shape[1]
    if weight.ndim == 1:
        weight = weight.view(-1, *[1] * (codes.ndim - 2))
    if not checks.broadcasts(tuple(weight.shape), tuple(codes.shape)):
        raise ValueError(f"mu must be one number, or one for each of {count} filters; got {mu}")
    weight = weight.view(*[1] * (codes.ndim - weight.ndim), *weight.shape)
    return weight.where(weight >= 0, -weight).expand(-1, count, *weight.shape[2:])
