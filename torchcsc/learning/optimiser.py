"""The optimiser of all networks here."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn


class Optimiser:
    """SOAP, which on these small, badly conditioned models needs about half the steps of Adam."""

    def __init__(self, parameters: Iterable[Tensor], peak_rate: float, steps: int) -> None:
        from pytorch_optimizer import SOAP

        self.peak_rate, self.steps = peak_rate, steps
        # It preconditions each axis, so it gets views in which a kernel is one axis.
        learned = [p for p in parameters if p.requires_grad]
        self.views = {p: p.detach().flatten(2) if p.ndim == 4 else p.detach() for p in learned}
        self.soap = SOAP(
            list(self.views.values()), betas=(0.9, 0.99), weight_decay=0, precondition_frequency=20
        )
        # SOAP takes its first basis from its first gradient, whose null space is decided by
        # rounding. Zeros give the identity, so the number of processes does not matter.
        for view in self.views.values():
            view.grad = torch.zeros_like(view)
        self.soap.step()

    def zero_grad(self) -> None:
        for parameter in self.views:
            parameter.grad = None

    def step(self, number: int) -> bool:
        """Clip the gradients and follow them, unless they are not finite."""
        if not nn.utils.clip_grad_norm_(list(self.views), 1.0).isfinite():
            return False
        warm, left = (number + 1) / 30, 1 - number / self.steps
        rate = self.soap.param_groups[0]["lr"] = self.peak_rate * min(warm, 1, left / 0.8)
        for parameter, view in self.views.items():
            view.grad = None if parameter.grad is None else parameter.grad.reshape(view.shape)
        before = [view.clone() for view in self.views.values()]
        self.soap.step()
        # When SOAP turns its basis, momentum can land where it has seen no gradient, as at a unit
        # that is rarely active. The step there could be a thousand times the rate.
        for view, old in zip(self.views.values(), before, strict=True):
            view.clamp_(old - 2 * rate, old + 2 * rate)
        return True
