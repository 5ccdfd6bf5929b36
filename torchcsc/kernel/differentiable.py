"""The kernel's step under autograd."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, fft

from torchcsc.kernel.tiled_filters import TiledFilters
from torchcsc.ops.scales import stack_scales
from torchcsc.ops.statistics import per_sample


class DifferentiableFilters:
    """``TiledFilters`` with gradients, for steps that overwrite nothing."""

    def __init__(self, scales: Sequence[Tensor], grid: Sequence[int]) -> None:
        self.filters = TiledFilters(scales, grid)
        self.weights = stack_scales(scales)

    def shrink(
        self, anchor: Tensor, pull: Tensor, gain: Tensor, threshold: Tensor, nonnegative: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``y = soft(anchor + gain · Dᵀpull, threshold)``, ``Dy``, and ``Σ (y − anchor)²``.

        Shapes are those of ``TiledFilters.shrink``. The last result has no gradient.
        """
        return _Shrink.apply(anchor, pull, gain, threshold, self.weights, self.filters, nonnegative)


class _Shrink(torch.autograd.Function):
    """A step that saves only the codes for backward, or their signs if the filters are constant."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
        anchor, pull, gain, threshold, weights, ctx.filters, ctx.nonnegative = arguments
        codes = anchor.clone(memory_format=torch.contiguous_format)
        synthesis, change = ctx.filters.shrink(
            codes, codes, pull, gain, threshold, 1, ctx.nonnegative
        )
        kept = codes if ctx.needs_input_grad[4] else codes.sign().to(torch.int8)
        ctx.save_for_backward(kept, pull, gain, threshold, weights)
        ctx.mark_non_differentiable(change)
        return codes, synthesis, change

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        kept, pull, gain, threshold, weights = ctx.saved_tensors
        operands = (kept.float(), pull, gain, threshold, grads[0], grads[1], ctx.nonnegative)
        if not kernel_can_read(*grads[:2]):
            return *gradients_in_torch(weights, *operands), None, None
        return *ctx.filters.gradients(*operands, ctx.needs_input_grad[4]), None, None


def kernel_can_read(*gradients: Tensor) -> bool:
    """False for a second derivative, and for a vectorised Jacobian, which owns no memory."""
    try:
        return not torch.is_grad_enabled() and all(x.data_ptr() != 0 for x in gradients)
    except RuntimeError:
        return False


def gradients_in_torch(
    weights: Tensor,
    codes: Tensor,
    pull: Tensor,
    gain: Tensor,
    threshold: Tensor,
    grad_codes: Tensor,
    grad_synthesis: Tensor,
    nonnegative: bool,
) -> tuple[Tensor, ...]:
    """Compute ``TiledFilters.gradients`` in operations that can be differentiated again."""
    grid, size = codes.shape[2:], weights.shape[2:]
    axes = tuple(range(2, codes.ndim))
    # The place on the grid of each tap, which may wrap around.
    places = torch.zeros((), dtype=torch.long, device="cpu")
    for n, k in zip(grid, size, strict=True):
        places = places.unsqueeze(-1) * n + (torch.arange(k, device="cpu") - k // 2) % n
    places = places.flatten()
    spread = weights.new_zeros(*weights.shape[:2], grid.numel())
    spread = spread.index_add(2, places, weights.flatten(2)).unflatten(2, grid)

    forward, inverse = partial(fft.rfftn, dim=axes), partial(fft.irfftn, s=grid, dim=axes)
    filters, pull, grad_synthesis = forward(spread), forward(pull), forward(grad_synthesis)
    filters, pull, grad_synthesis = filters[None], pull[:, None], grad_synthesis[:, None]
    support, thresholds = codes != 0, per_sample(threshold, codes)
    if not nonnegative:
        support = support | (thresholds == 0)
    grad_anchor = support * (grad_codes + inverse((filters.conj() * grad_synthesis).sum(2)))
    grad_correlation = forward(per_sample(gain, codes) * grad_anchor).unsqueeze(2)
    outer = forward(codes).unsqueeze(2).conj() * grad_synthesis + grad_correlation.conj() * pull
    grad_spread = inverse(outer.sum(0)).reshape(*weights.shape[:2], -1)
    return (
        grad_anchor,
        inverse((filters * grad_correlation).sum(1)),
        (grad_anchor * inverse((filters.conj() * pull).sum(2))).sum(axes),
        -(grad_anchor * codes.sign()).sum_to_size(thresholds.shape).reshape(threshold.shape),
        grad_spread.index_select(2, places).reshape(weights.shape),
    )
