"""ADMM's three treatments of the data term. They share the x-step and the thresholding.

Each gives the x-step a target for ``Dx``. The x-step answers with ``r``, for which
``Dx = target − ridge · r``, and each updates ``y1`` and ``u1`` from that.
"""

import torch
from torch import Tensor

from torchcsc.backends.bank import relax
from torchcsc.ops.statistics import per_sample
from torchcsc.solvers.data_term import DataTerm
from torchcsc.solvers.state import Rho, State


class Unmasked:
    """``W = I``: the only split is ``x = y0``, and the target is the signal."""

    def __init__(self, data: DataTerm, rho: Rho, relaxation: float) -> None:
        self.signal, self.weight, self.relaxation = data.signal, data.weight, relaxation
        self.rho = per_sample(rho.y1, data.signal)
        self.kappa, self.ridge = 1 / rho.y0(), rho.y1.new_ones(1)

    @staticmethod
    def start(data: DataTerm, guess: Tensor) -> Tensor:
        """Return the first ``y1``, given a guess at the signal on the whole grid."""
        return data.sampled(guess)

    def duals(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``q`` and ``u1`` at a fixed point where the data term has this gradient."""
        return -gradient, -gradient / self.rho

    def target(self, state: State) -> Tensor:
        return self.signal

    def update(self, state: State, target: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
        """Return the next ``y1`` and ``u1``."""
        return state.y1, state.u1


class MaskDecoupling(Unmasked):
    """A second split, ``Dx = y1``, takes the mask out of the x-step (Heide et al., 2015).

    With the relaxation ``a``::

        target = y1 − u1
        v  = y1 + a (Dx − y1) + u1
        y1 = (W² s + ρ v) / (W² + ρ), or another data term's proximal step
        u1 = v − y1
    """

    def __init__(self, data: DataTerm, rho: Rho, relaxation: float) -> None:
        super().__init__(data, rho, relaxation)
        self.kappa, self.prox = 1 / rho.ratio, data.prox(self.rho)

    def duals(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        return -gradient / self.rho, gradient / self.rho

    def target(self, state: State) -> Tensor:
        return state.y1 - state.u1

    def update(self, state: State, target: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
        return self.prox(relax(state.y1, target - r, self.relaxation) + state.u1, state.y1)


class MaskSimulation(Unmasked):
    """Additive mask simulation (Wohlberg, 2016).

    ``y1`` is the map of one more filter, an impulse, which is free where the mask is zero::

        target = s − (y1 − u1)
        v  = y1 + a (r/ρ − u1) + u1
        y1 = (1 − W) v
        u1 = W v
    """

    def __init__(self, data: DataTerm, rho: Rho, relaxation: float) -> None:
        super().__init__(data, rho, relaxation)
        self.ridge, self.hidden = 1 + 1 / rho.y1, 1 - self.weight

    @staticmethod
    def start(data: DataTerm, guess: Tensor) -> Tensor:
        # Dx + y1 = 0 outside the mask, so the map starts at minus what Dx should be there.
        return (data.weight - 1) * guess

    def target(self, state: State) -> Tensor:
        return self.signal - state.y1 + state.u1

    def update(self, state: State, target: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
        impulses = torch.addcdiv(state.y1 - state.u1, r, self.rho)
        v = relax(state.y1, impulses, self.relaxation) + state.u1
        return self.hidden * v, self.weight * v
