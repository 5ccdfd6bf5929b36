"""Choosing the back end for a problem."""

import math

import torch

from torchcsc import kernel
from torchcsc.backends.bank import Bank
from torchcsc.backends.conv import ConvBank
from torchcsc.backends.fourier import FourierBank
from torchcsc.backends.tiled import RecordingTiledBank, TiledBank, fits_tile
from torchcsc.operators.scales import widest
from torchcsc.runtime import has_values
from torchcsc.solvers.problem import Problem

BACKENDS = ("auto", "fft", "conv", "kernel")


def choose_bank(problem: Problem, backend: str, recording: bool, measure: bool = False) -> Bank:
    """``recording`` says that autograd is; ``measure`` asks for the movement of the codes."""
    scales, signal = problem.scales, problem.signal
    in_place = not recording and signal.is_cpu and has_values(*problem.tensors())
    size = widest(scales)
    convolvable = all(k <= n for k, n in zip(size, signal.shape[2:], strict=True))
    if backend == "conv" and not convolvable:
        raise ValueError(
            f"backend='conv' needs filters no wider than the grid {tuple(signal.shape[2:])}, "
            f"got {size}"
        )
    many_channels = signal.shape[1] > 4 and math.prod(size) <= 49 and convolvable
    if backend == "conv" or (backend == "auto" and many_channels):
        return ConvBank(scales, measure)
    if backend != "fft":
        obstacle = _kernel_obstacle(problem)
        if obstacle is None:
            return (RecordingTiledBank if recording else TiledBank)(scales, signal, measure)
        if backend == "kernel":
            raise ValueError(f"backend='kernel' cannot run: {obstacle}; use 'auto' or 'fft'")
    return FourierBank(scales, signal, in_place, measure)


def _kernel_obstacle(problem: Problem) -> str | None:
    signal = problem.signal
    if not signal.is_cpu or signal.dtype != torch.float32:
        return f"it needs float32 on the CPU, got {signal.dtype} on {signal.device}"
    if not has_values(*problem.tensors()):
        return "it cannot be compiled, traced or transformed"
    if len(signal) == 0:
        return "the batch is empty"
    if math.prod(problem.sparsity.shape[2:]) > 1:
        return "it needs an alpha that is constant over each code map"
    if not any(fits_tile(scale, signal) for scale in problem.scales):
        return f"it does not cover filters of shape {[tuple(s.shape) for s in problem.scales]}"
    return kernel.unavailable()
