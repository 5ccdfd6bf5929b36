"""First guesses at the signal on the whole grid, which is where ``y1`` starts."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcsc.operators.boundary import Window, fill_holes
from torchcsc.operators.fourier import convolve, power
from torchcsc.solvers.problem import Problem, per_sample

STARTS = ("zeros", "zero_pad", "symmetric")
PREDICTION_ITERATIONS = 12
Start = str | Callable[[Tensor, Tensor], Tensor]


def first_guess(init: Start, problem: Problem, window: Window, holes: bool) -> Tensor:
    """``holes`` says whether the mask may have zeros inside the window."""
    signal = problem.signal
    if init == "zeros":
        return torch.zeros_like(signal)
    if init == "zero_pad":
        return signal
    observed = (problem.weight > 0).to(signal.dtype)
    if callable(init):
        guess = init(signal.clone(), observed)
        if not isinstance(guess, Tensor) or guess.shape != signal.shape:
            got = tuple(guess.shape) if isinstance(guess, Tensor) else type(guess).__name__
            raise ValueError(f"init must return a tensor of shape {tuple(signal.shape)}, got {got}")
        return guess.to(signal.dtype)
    inner = window.crop(signal)
    return window.mirror(fill_holes(inner, window.crop(observed)) if holes else inner)


def predict_hidden(guess: Tensor, problem: Problem, noise: Tensor) -> Tensor:
    """Move the unobserved samples toward their mean under a Gaussian model of a blurred photo.

    A mirror image is blurred by the mirrored PSF, so it rings when the true one is undone, and
    ADMM needs many iterations to repair that. Conjugate gradients do it on one image.
    """
    grid = guess.shape[2:]
    curvature = guess.new_zeros(())
    for axis, size in enumerate(grid):
        count = size // 2 + 1 if axis == len(grid) - 1 else size
        angle = torch.arange(count, device=guess.device, dtype=guess.dtype) * (torch.pi / size)
        curvature = curvature.unsqueeze(-1) + 4 * angle.sin().square()
    variance = 0.01 / (curvature + 0.01)  # 1/f², for photographs of unit range
    if problem.blur is not None:
        variance = variance * power(problem.blur)
    variance = variance + per_sample(noise, guess).square()
    precision = 1 / variance
    hidden = (problem.weight == 0).to(guess.dtype)

    def dot(a: Tensor, b: Tensor) -> Tensor:
        # The offset keeps 0/0 away when nothing is hidden or the prediction is already exact.
        return per_sample((a * b).flatten(1).sum(1), guess) + 1e-12

    residual = -hidden * convolve(guess, precision)
    direction, previous = torch.zeros_like(guess), guess.new_ones(())
    for _ in range(PREDICTION_ITERATIONS):
        descent = hidden * convolve(residual, variance)
        progress = dot(residual, descent)
        direction = torch.addcmul(descent, progress / previous, direction)
        response = hidden * convolve(direction, precision)
        length = progress / dot(direction, response)
        guess = torch.addcmul(guess, length, direction)
        residual = torch.addcmul(residual, -length, response)
        previous = progress
    return guess
