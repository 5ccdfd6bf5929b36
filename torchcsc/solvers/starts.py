"""First guesses at the signal on the whole grid, which is where ``y1`` starts."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcsc.ops.boundary import Window, fill_holes
from torchcsc.solvers.data_term import DataTerm

STARTS = ("zeros", "zero_pad", "symmetric")
Start = str | Callable[[Tensor, Tensor], Tensor]


def first_guess(init: Start, data: DataTerm, window: Window, holes: bool) -> Tensor:
    """``holes`` says whether the mask may have zeros inside the window."""
    signal = data.signal
    if init == "zeros":
        return torch.zeros_like(signal)
    if init == "zero_pad":
        return signal
    observed = (data.weight > 0).to(signal.dtype)
    if callable(init):
        guess = init(signal.clone(), observed)
        if not isinstance(guess, Tensor) or guess.shape != signal.shape:
            got = tuple(guess.shape) if isinstance(guess, Tensor) else type(guess).__name__
            raise ValueError(f"init must return a tensor of shape {tuple(signal.shape)}, got {got}")
        return guess.to(signal.dtype)
    inner = window.crop(signal)
    return window.mirror(fill_holes(inner, window.crop(observed)) if holes else inner)
