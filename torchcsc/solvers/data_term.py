"""The data term: how far the image ``HDx`` is from what was measured."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchcsc.ops.fourier import Filter, convolve, power
from torchcsc.ops.sampling import Sampling
from torchcsc.terms import FIDELITIES, Fidelity, Squares

Prox = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # from v and the last y1, to y1 and v − y1


@dataclass(eq=False)
class DataTerm:
    """``½‖W(z − s)‖²`` of ``z = HDx``, or another fidelity. ``Measurement`` takes any operator.

    Attributes:
        signal: The measurement as an image ``(batch, channels, *grid)``, zero where ``weight`` is.
        weight: How much each sample of that image counts: ``W²``, or ``W`` with another fidelity.
        blur: The spectrum of ``H``, as ``(batch or 1, 1, *frequencies)``.
        sampling: The regular pattern among the observed samples, if they have one.
        lattice: That pattern if it is a part of ``H``, which saves most iterations.
    """

    signal: Tensor
    weight: Tensor
    blur: Tensor | None = None
    fidelity: Fidelity = FIDELITIES["l2"]
    sampling: Sampling | None = None
    lattice: Sampling | None = None

    def H(self, image: Tensor) -> Tensor:
        return self.sampled(convolve(image, self.blur))

    def H_adjoint(self, image: Tensor) -> Tensor:
        return convolve(self.sampled(image), None if self.blur is None else self.blur.conj())

    def H_and_adjoint(self) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        """Return both maps, prepared for many calls."""
        if self.blur is None or self.lattice is not None:
            return self.H, self.H_adjoint
        grid = self.signal.shape[2:]
        return Filter(self.blur, grid), Filter(self.blur.conj(), grid)

    def sampled(self, image: Tensor) -> Tensor:
        return image if self.lattice is None else image * self.lattice.mask

    def mtf_squared(self) -> Tensor | None:
        return None if self.blur is None else power(self.blur)

    def is_masked_squares(self) -> bool:
        """Return whether this is the squared error under a mask, with no blur or operator."""
        return self.blur is None and isinstance(self.fidelity, Squares)

    def cost(self, z: Tensor) -> Tensor:
        """Return the value for each sample."""
        return (self.weight * self.fidelity.cost(z, self.signal)).flatten(1).sum(1)

    def gradient(self, z: Tensor) -> Tensor:
        """Return the gradient of the squared error in ``z``."""
        return self.weight * (z - self.signal)

    def samples(self) -> tuple[Tensor, Tensor]:
        """Return the measurement ``s`` and its weights ``W``, each as ``(batch, samples)``."""
        return self.signal.flatten(1), self.weight.sqrt().flatten(1)

    def predicted(self, z: Tensor) -> Tensor:
        """Return what would be measured of ``z``, in the layout of ``samples``."""
        return z.flatten(1)

    def shifted(self, change: Tensor) -> Self:
        """Return the term for the measurement plus a change, in the layout of ``samples``."""
        return replace(self, signal=self.signal + change.view_as(self.signal))

    def hessian(self) -> Callable[[Tensor], Tensor] | None:
        """Return the second derivative in ``Dx``, if it can be far below ``max W² · max |H|²``."""
        if self.sampling is None:
            return None
        return lambda image: self.H_adjoint(self.weight * self.H(image))

    def prox(self, rho: Tensor) -> Prox:
        """Return the step ``y1 = argmin cost(y) + ρ/2 ‖y − v‖²``."""
        if isinstance(self.fidelity, Squares):
            share = self.weight / (self.weight + rho)

            def toward_signal(v: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
                u1 = share * (v - self.signal)
                return v - u1, u1

            return toward_signal
        seen = self.weight > 0
        step = torch.where(seen, self.weight, 1) / rho

        def by_fidelity(v: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
            y1 = self.fidelity.prox(v, step, self.signal).where(seen, v)
            return y1, v - y1

        return by_fidelity

    def reweighted(self, factors: Tensor) -> Self:
        return replace(self, weight=self.weight * factors)

    def detached(self) -> Self:
        term = copy.copy(self)
        term.signal, term.weight = self.signal.detach(), self.weight.detach()
        term.blur = None if self.blur is None else self.blur.detach()
        return term
