"""Setting each replaced layer's λ and scale from the activations that reach it."""

import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchcsc.convert.layer import Convolution, CSCConv, norm_ratios
from torchcsc.runtime import working_dtype

MOST_HALVINGS = 12


@torch.no_grad()
def calibrate(
    model: nn.Module, example: Any, replaced: Mapping[CSCConv, Convolution], given: Collection[str]
) -> None:
    """Run the model once, and calibrate each layer just before its first call.

    So each layer sees what the calibrated layers before it give. ``given`` names the options that
    the caller chose, which are kept.
    """
    waiting = dict(replaced)

    def before_call(layer: CSCConv, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if layer in waiting and _calibrate_layer(layer, waiting[layer], given, *args, **kwargs):
            del waiting[layer]

    with ExitStack() as stack:
        stack.enter_context(_leaving_no_trace(model, replaced))
        for layer in replaced:
            stack.enter_context(layer.register_forward_pre_hook(before_call, with_kwargs=True))
            # The example is not a training batch.
            stack.callback(layer.train, layer.training)
            layer.eval()
        if isinstance(example, Mapping):
            model(**example)
        else:
            model(*example if isinstance(example, tuple) else (example,))
    if waiting:
        names = ", ".join(repr(name) for name, x in model.named_modules() if x in waiting)
        warnings.warn(
            f"lam and the scale of {names} were not set, since the example does not reach them or "
            "their codes are all zero on it; use another example, or leave them out",
            stacklevel=4,
        )


def _calibrate_layer(
    layer: CSCConv,
    convolution: Convolution,
    given: Collection[str],
    signal: Tensor,
    mask: Tensor | None = None,
) -> bool:
    """Make about half the codes zero, and give them the convolution's root mean square.

    Return whether that was possible.
    """
    ndim, dtype = len(layer.kernel_size), working_dtype(layer.dictionary.real.dtype)
    correlations = layer.correlations(signal, mask)
    if not correlations.isfinite().all():
        raise ValueError("the example gives NaN or infinite activations; expected finite ones")
    sizes = (correlations.relu() if layer.nonnegative else correlations.abs()).to(dtype)
    if not sizes.any():
        return False
    if "lam" in given:
        codes = layer.codes(signal, mask)
    else:
        if "alpha" not in given:  # Otherwise the filters of small norm would never be used.
            norms = layer.dictionary.flatten(1).norm(dim=1)
            layer.alpha = torch.where(norms > 0, norms / norms.mean(), 1)
        codes = _set_lam(layer, sizes, signal, mask)
    if not codes.any():
        return False
    ratios = norm_ratios(convolution.weight, layer.dictionary)
    target, found = (
        (x.abs().to(dtype) * ratios.view(-1, *[1] * ndim)).norm() for x in (correlations, codes)
    )
    layer.register_buffer("scale", ratios * (target / found))
    return True


def _set_lam(layer: CSCConv, sizes: Tensor, signal: Tensor, mask: Tensor | None) -> Tensor:
    """Set λ from the magnitudes of the correlations, and return the codes that it gives.

    A code leaves zero once its correlation exceeds λα, so λ starts at their median over α.
    """
    alpha = layer.alpha
    weights = alpha.view(-1, *[1] * len(layer.kernel_size)) if alpha.ndim == 1 else alpha.mean()
    levels = sizes / weights
    levels = levels[(levels > 0) & levels.isfinite()]
    if not len(levels):  # No filter is penalised.
        return layer.codes(signal, mask)
    lam = levels.median()
    for _ in range(MOST_HALVINGS):  # A few ADMM steps leave more zeros than the optimum has.
        layer.lam = lam
        codes = layer.codes(signal, mask)
        if (codes != 0).sum() >= len(levels) / 4:
            break
        lam = lam / 2
    return codes


@contextmanager
def _leaving_no_trace(model: nn.Module, excepted: Collection[nn.Module]) -> Iterator[None]:
    """Put back the random state, and buffers such as the statistics of batch normalisation."""
    saved = [
        (module, name, buffer, buffer.clone())
        for module in model.modules()
        for name, buffer in module.named_buffers(recurse=False)
        if module not in excepted and not nn.parameter.is_lazy(buffer)
    ]
    devices = list({x.device for x in model.parameters() if not x.is_cpu})
    try:
        with torch.random.fork_rng(devices, device_type=devices[0].type if devices else "cuda"):
            yield
    finally:
        for module, name, buffer, value in saved:
            setattr(module, name, buffer.copy_(value))
