"""Reinitialising ReLU units that are never active, after ReDo (Sokar et al., 2023)."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from torchcsc.models.blocks import Residual

DORMANT = 1e-3  # A unit that is active at a smaller share of the positions has stopped learning.


@torch.no_grad()
def recycle_dormant_units(model: nn.Module, run: Callable[[], object]) -> None:
    """Redraw the units that are dormant while ``run`` calls the model.

    Their outgoing weights are set to zero, so the model's results hardly change.
    """
    next_layers = dict(_rectified_pairs(model))
    inputs: dict[nn.Module, list[Tensor]] = {}

    def record(layer: nn.Module, given: tuple[Tensor]) -> None:
        inputs.setdefault(layer, []).append(given[0][..., :32, :32].clone())

    hooks = [layer.register_forward_pre_hook(record) for layer in next_layers]
    run()
    for hook in hooks:
        hook.remove()
    random = torch.Generator().manual_seed(0)
    for layer, next_layer in next_layers.items():
        if layer in inputs and layer.bias is not None:
            dormant = (_responses(layer, inputs[layer]) > 0).float().mean(1) < DORMANT
            fresh = torch.randn(layer.weight[dormant].shape, generator=random)
            layer.weight[dormant] = fresh.to(layer.weight) / (3 * layer.weight[0].numel()) ** 0.5
            # Along an axis, CUDA refuses a median in deterministic mode.
            ranked = _responses(layer, inputs[layer])[dormant].sort(1).values
            layer.bias[dormant] -= ranked[:, (ranked.shape[1] - 1) // 2]
            next_layer.weight[:, dormant] = 0


def _rectified_pairs(model: nn.Module) -> Iterator[tuple[nn.Conv2d, nn.Conv2d]]:
    """Yield the pairs of convolutions that have nothing but a ReLU between them."""
    for part in model.modules():
        if isinstance(part, Residual):
            yield part.first, part.second
        match list(part.children()):
            case [nn.Conv2d() as first, nn.ReLU(), nn.Conv2d() as second]:
                yield first, second


def _responses(layer: nn.Module, inputs: list[Tensor]) -> Tensor:
    """Return the outputs of ``layer`` on all inputs, as ``(units, positions)``."""
    return torch.cat([layer(x).movedim(-3, 0).flatten(1) for x in inputs], dim=1)
