"""From a caller's signal, mask and PSF to a checked problem on a padded grid."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.operators.boundary import Window, fast_window, padded_window
from torchcsc.operators.fourier import spectrum
from torchcsc.operators.scales import Layout, split_scales
from torchcsc.runtime import has_values
from torchcsc.solvers.prediction import predict_hidden
from torchcsc.solvers.problem import Problem
from torchcsc.solvers.starts import Start, first_guess


class Posed(NamedTuple):
    problem: Problem
    window: Window
    guess: Tensor  # at the signal, on the whole grid
    batched: bool


def check_padding(padding: Any) -> int | str:
    if isinstance(padding, str):
        if padding != "auto":
            raise ValueError(f"padding must be 'auto' or an integer, got {padding!r}")
        return padding
    return checks.integer("padding", padding, 0)


def pose(
    signal: Tensor,
    mask: Tensor | None,
    psf: Tensor | None,
    dictionary: Tensor,
    layout: Layout,
    sparsity: Tensor,
    *,
    padding: int | str,
    init: Start,
    method: str = "md",
    nonnegative: bool = False,
    noise: float | Tensor | None = None,
) -> Posed:
    """``dictionary`` holds the scales of ``layout`` stacked, and ``sparsity`` is λα.

    ``noise`` is needed by ``init="predict"`` alone.
    """
    ndim = dictionary.ndim - 2
    given, signal = signal, checks.batched("signal", signal, ndim)
    checks.matches_dictionary(signal, dictionary)
    signal, mask = checks.observed("signal", signal, mask)
    _check_mask_suits(method, mask)
    if psf is not None:
        psf = checks.point_spread(checks.as_tensor("psf", psf, signal), ndim)
        checks.one_or_each("psf", len(psf), len(signal))

    size = tuple(signal.shape[2:])
    if not isinstance(padding, str):
        window = padded_window(size, padding)
    elif method == "unmasked":
        window = padded_window(size, 0)
    else:
        reach = (1,) * ndim if psf is None else psf.shape[2:]
        window = fast_window(size, dictionary.shape[2:], reach, seam=0 if init == "predict" else 16)

    weight = torch.ones_like(signal) if mask is None else mask.square().expand_as(signal)
    problem = Problem(
        # A copy, so that a solution outlives the next optimiser step.
        scales=split_scales(dictionary.to(signal.dtype, copy=True), layout),
        signal=window.pad(signal).contiguous(),
        weight=window.pad(weight).contiguous(),
        sparsity=_on_grid(sparsity.to(signal.dtype), len(signal), len(dictionary), window),
        blur=None if psf is None else spectrum(psf, window.grid),
        nonnegative=nonnegative,
    )
    guess = first_guess(init, problem, window, holes=mask is not None)
    if init == "predict":
        level = checks.noise_levels(noise, guess)
        guess = predict_hidden(guess, problem.weight == 0, window, problem.blur, level)
    if method == "unmasked":  # Its padding counts as data.
        filled = torch.where(problem.weight > 0, problem.signal, guess)
        problem = problem._replace(signal=filled, weight=torch.ones_like(filled))
    return Posed(problem, window, guess, given.ndim == signal.ndim)


def _check_mask_suits(method: str, mask: Tensor | None) -> None:
    if mask is None or method == "md":
        return
    if method == "unmasked":
        raise ValueError("method='unmasked' takes no mask, but one came; use 'md' or 'ams'")
    if has_values(mask) and ((mask != 0) & (mask != 1)).any():
        raise ValueError(
            "method='ams' needs a binary mask, got weights other than 0 and 1; use 'md'"
        )


def _on_grid(sparsity: Tensor, batch: int, filters: int, window: Window) -> Tensor:
    shape, rank = tuple(sparsity.shape), len(window.grid) + 2
    if sparsity.ndim == 1:
        sparsity = sparsity.reshape(1, -1, *[1] * len(window.grid))
    sparsity = sparsity.reshape(*[1] * (rank - sparsity.ndim), *sparsity.shape)
    if not checks.broadcasts(tuple(sparsity.shape), (batch, filters, *window.grid)):
        if not checks.broadcasts(tuple(sparsity.shape), (batch, filters, *window.size)):
            raise ValueError(
                f"alpha has shape {shape}; expected ({filters},), or a shape that broadcasts to "
                f"the codes {(batch, filters, *window.size)} or {(batch, filters, *window.grid)}"
            )
        sparsity = window.mirror(sparsity.expand(-1, -1, *window.size))
    return sparsity.expand(-1, filters, *sparsity.shape[2:])
