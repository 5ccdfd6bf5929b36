"""The fade-in of ``preserve``: each optimiser step advances the layers that took part in it."""

import weakref
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_post_hook

_fading: weakref.WeakSet[nn.Module] = weakref.WeakSet()


def start_fade(layer: Any, steps: int, device: torch.device) -> None:
    """Give the layer a ``gate``, the share of the codes in its output, which starts at 0.

    The gate is a parameter, so that an average of the parameters fades in with the model. No
    gradient moves it: it follows an integer count, which is exact in any precision.
    """
    for name, count in (("fade_steps", steps), ("steps_taken", 0)):
        layer.register_buffer(name, torch.tensor(count, device=device))
    layer.gate = nn.Parameter(layer.dictionary.real.new_zeros(1).detach(), requires_grad=False)
    follow_optimisers(layer)


def follow_optimisers(layer: nn.Module) -> None:
    """Have the optimisers' steps move a layer's fade on, once it has been ``used`` in training."""
    unused = torch.zeros_like(layer.get_buffer("steps_taken"))
    layer.register_buffer("used", unused, persistent=False)
    _fading.add(layer)
    _hook_into_optimisers()


def gate_of(layer: Any) -> Tensor:
    """Return the share of the codes. A layer that an earlier release stored has only the count."""
    if hasattr(layer, "gate"):
        return layer.gate.detach().clone().squeeze(0)
    return (layer.steps_taken / layer.fade_steps).clamp_max(1)


@torch.inference_mode()  # A copy of a layer that was made in this mode can be updated only in it.
def advance(layer: Any) -> None:
    """Count a step if the layer has been used. Nothing here waits for a device."""
    layer.steps_taken.add_(layer.used)
    if hasattr(layer, "gate"):
        share = (layer.steps_taken / layer.fade_steps).clamp_max(1).to(layer.gate.dtype)
        layer.gate.copy_(layer.gate.maximum(share))
    layer.used.zero_()


@cache
def _hook_into_optimisers() -> None:
    def after_step(*_: Any) -> None:
        for layer in list(_fading):
            advance(layer)

    register_optimizer_step_post_hook(after_step)
