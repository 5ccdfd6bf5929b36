"""Soft thresholding, the proximal operator of the ℓ1 norm."""

from typing import Any

import torch
from torch import Tensor

from torchcsc.runtime import has_values, may_overwrite, records_gradient


def soft_threshold(x: Tensor, threshold: Tensor | float, nonnegative: bool = False) -> Tensor:
    """Shrink toward zero; differentiable in both arguments.

    Args:
        x: Any real tensor.
        threshold: Non-negative amounts that broadcast to ``x``.
        nonnegative: Also set negative results to zero.

    Example:
        >>> soft_threshold(torch.tensor([-2.0, 0.5, 3.0]), 1.0)
        tensor([-1.,  0.,  2.])
    """
    if not isinstance(threshold, Tensor):
        threshold = x.new_full((), threshold)
    if nonnegative:
        return (x - threshold).relu()
    if records_gradient(x, threshold) and has_values(x, threshold):
        return _SoftThreshold.apply(x, threshold)
    if may_overwrite(x, threshold) and x.dtype == threshold.dtype:
        store = -threshold if threshold.shape == x.shape else None
        clamped = torch.clamp(x, -threshold if store is None else store, threshold, out=store)
        return torch.sub(x, clamped, out=clamped)
    return x - x.clamp(-threshold, threshold)


def threshold_gradients(
    grad: Tensor, shrunk: Tensor, threshold: Tensor, nonnegative: bool = False
) -> tuple[Tensor, Tensor]:
    """Return the gradients of the input and the threshold. Only the signs of ``shrunk`` count."""
    # These two mask the gradient and apply the signs, each in one pass over memory.
    through = torch.ops.aten.hardshrink_backward(grad, shrunk, 0)
    signed = torch.ops.aten.leaky_relu_backward(through, shrunk, -1, False)
    if not nonnegative and _may_be_zero(threshold):
        through = torch.where(threshold == 0, grad, through)  # the identity, even at zero
    return through, -signed.sum_to_size(threshold.shape)


def _may_be_zero(threshold: Tensor) -> bool:
    """Return False only if all thresholds are known to be positive, which is asked on a CPU."""
    return not (
        threshold.is_cpu and has_values(threshold) and threshold.numel() and threshold.min() > 0
    )


class _SoftThreshold(torch.autograd.Function):
    """Keeps only its output, which the next operation usually keeps anyway."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, threshold: Tensor) -> Tensor:
        shrunk = soft_threshold(x, threshold)
        ctx.save_for_backward(shrunk, threshold)
        return shrunk

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor | None]:
        (shrunk, threshold), grad = ctx.saved_tensors, grads[0]
        if shrunk.is_contiguous(memory_format=torch.channels_last):  # Mixed layouts are slow.
            grad = grad.contiguous(memory_format=torch.channels_last)
        if not ctx.needs_input_grad[1] and not _may_be_zero(threshold):
            return torch.ops.aten.hardshrink_backward(grad, shrunk, 0), None  # in one pass
        return threshold_gradients(grad, shrunk, threshold)
