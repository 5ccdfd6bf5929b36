"""The fused step for 3×3 filters on a few channels, as in the first layer of a network.

It convolves directly, so unlike the tiled step its gradient costs no more for dense codes.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcsc.kernel.abi import Direct
from torchcsc.kernel.build import library
from torchcsc.kernel.differentiable import gradients_in_torch, kernel_can_read


def direct_step(
    weights: Tensor,
    anchor: Tensor,
    pull: Tensor,
    gain: Tensor,
    threshold: Tensor,
    relaxation: float,
    nonnegative: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the codes, the relaxed anchor, the synthesis and the change, with gradients.

    All are as in ``TiledFilters.shrink``, for float32 ``weights`` of shape ``(M, C, 3, 3)``.
    """
    codes, relaxed, *rest = _Step.apply(
        anchor, pull, gain, threshold, weights, relaxation, nonnegative
    )
    return codes, codes if relaxed is None else relaxed, *rest


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor | None, ...]:
        anchor, pull, gain, threshold, weights, ctx.relaxation, ctx.nonnegative = arguments
        codes, synthesis, change = (x.new_empty(x.shape) for x in (anchor, pull, gain))
        relaxed = None if ctx.relaxation == 1 else torch.empty_like(codes)
        given = {"anchor": anchor, "pull": pull, "gain": gain, "threshold": threshold}
        results = {"relaxed": relaxed, "synthesis": synthesis, "change": change}
        _call(library().csc_direct_step, ctx, weights, codes, given | results)
        ctx.save_for_backward(codes, pull, gain, threshold, weights)
        ctx.mark_non_differentiable(change)
        ctx.set_materialize_grads(False)
        return codes, relaxed, synthesis, change

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        codes, pull, gain, threshold, weights = ctx.saved_tensors
        of_codes, of_relaxed, of_synthesis, _ = grads
        of_synthesis = torch.zeros_like(pull) if of_synthesis is None else of_synthesis
        if not kernel_can_read(*(x for x in grads if x is not None)):
            of_codes, of_relaxed = (0 if x is None else x for x in (of_codes, of_relaxed))
            total = of_codes + ctx.relaxation * of_relaxed
            operands = codes, pull, gain, threshold, total, of_synthesis, ctx.nonnegative
            of_anchor, *rest = gradients_in_torch(weights, *operands)
            return of_anchor + (1 - ctx.relaxation) * of_relaxed, *rest, None, None
        of_anchor, of_pull, of_threshold = (x.new_empty(x.shape) for x in (codes, pull, gain))
        with_pull, with_synthesis = codes.new_zeros(2, len(codes), *weights.shape)
        arrays = {
            "pull": pull,
            "gain": gain,
            "threshold": threshold,
            "grad_codes": of_codes,
            "grad_relaxed": of_relaxed,
            "grad_synthesis": of_synthesis,
            "grad_anchor": of_anchor,
            "grad_pull": of_pull,
            "grad_threshold": of_threshold,
            "with_pull": with_pull,
            "with_synthesis": with_synthesis if ctx.needs_input_grad[4] else None,
        }
        _call(library().csc_direct_gradients, ctx, weights, codes, arrays)
        of_gain = (with_pull * weights).sum((2, 3, 4))
        of_weights = with_synthesis.addcmul(gain[..., None, None, None], with_pull).sum(0)
        return of_anchor, of_pull, of_gain, of_threshold, of_weights, None, None


def _call(
    function: Callable[..., bool],
    ctx: Any,
    weights: Tensor,
    codes: Tensor,
    others: dict[str, Tensor | None],
) -> None:
    arrays = {"weights": weights, "codes": codes} | others
    held = {name: x.resolve_neg().contiguous() for name, x in arrays.items() if x is not None}
    arguments = Direct(**{name: x.data_ptr() for name, x in held.items()})
    arguments.batch, arguments.filters, arguments.height, arguments.width = codes.shape
    arguments.channels = weights.shape[1]
    arguments.relaxation, arguments.nonnegative = ctx.relaxation, bool(ctx.nonnegative)
    if not function(arguments, torch.get_num_threads()):
        raise MemoryError("not enough memory for the kernel's workspace")
