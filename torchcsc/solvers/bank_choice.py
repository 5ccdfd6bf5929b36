"""Choosing the back end for a problem."""

import math

import torch

from torchcsc import kernel
from torchcsc.backends.bank import Bank
from torchcsc.backends.conv import ConvBank
from torchcsc.backends.direct import DirectBank
from torchcsc.backends.fourier import FourierBank
from torchcsc.backends.matrices import MatrixBank
from torchcsc.backends.strided import StridedBank
from torchcsc.backends.tiled import RecordingTiledBank, TiledBank, fits_tile
from torchcsc.kernel import spectra
from torchcsc.ops.geometry import Geometry
from torchcsc.ops.gram import FEW_CHANNELS, is_small
from torchcsc.ops.scales import widest
from torchcsc.runtime import has_values
from torchcsc.solvers.problem import Problem

BACKENDS = ("auto", "fft", "conv", "kernel")
LARGE_BATCH, MANY_CHANNELS = 16, 48


def choose_bank(problem: Problem, backend: str, recording: bool, measure: bool = False) -> Bank:
    """``recording`` says that autograd is; ``measure`` asks for the movement of the codes."""
    geometry, grid = problem.geometry, tuple(problem.signal.shape[2:])
    size = widest(problem.scales)
    convolvable = all(k <= n for k, n in zip(geometry.extent(size), grid, strict=True))
    if backend == "conv" and not convolvable and problem.frame is None:
        raise ValueError(
            f"backend='conv' needs filters no wider than the grid {grid}, "
            f"got {geometry.extent(size)}"
        )
    channels = problem.signal.shape[1]
    # The tiled kernel's gradient pays for each non-zero code, and a network's first layer has many.
    first_layer = recording and channels > 1 and size == (3, 3)
    if first_layer and backend == "auto" and _suits_direct_kernel(problem):
        return DirectBank(problem.scales[0], measure)
    if backend == "auto" and suits_matrices(problem):
        return MatrixBank(problem.scales, grid, measure)
    direct = convolvable and (first_layer or suits_convolution(channels, size, geometry))
    if backend == "conv" or problem.frame is not None or (backend == "auto" and direct):
        return ConvBank(problem.scales, geometry, grid, problem.frame, measure)
    plain = problem._replace(scales=problem.plain_scales(), signal=geometry.split(problem.signal))
    bank = _spectral_bank(plain, backend, recording, measure)
    return bank if geometry.phases == 1 else StridedBank(bank, geometry)


def suits_convolution(channels: int, kernel: tuple[int, ...], geometry: Geometry) -> bool:
    return channels * geometry.phases > FEW_CHANNELS and is_small(kernel)


def _spectral_bank(problem: Problem, backend: str, recording: bool, measure: bool) -> Bank:
    geometry, signal = problem.geometry, problem.signal
    # The kernel has no groups, so their cost there is quadratic.
    if backend == "kernel" or (backend == "auto" and geometry.groups <= FEW_CHANNELS):
        dense = problem._replace(scales=tuple(map(geometry.ungrouped, problem.scales)))
        if backend == "kernel" and (obstacle := _kernel_obstacle(dense) or kernel.unavailable()):
            raise ValueError(f"backend='kernel' cannot run: {obstacle}; use 'auto' or 'fft'")
        if backend == "kernel" or _kernel_pays(dense):
            return (RecordingTiledBank if recording else TiledBank)(dense.scales, signal, measure)
    plain = not recording and problem.penalty is None
    in_place = plain and signal.is_cpu and has_values(*problem.tensors())
    return FourierBank(problem.scales, signal, in_place, measure)


def _suits_direct_kernel(problem: Problem) -> bool:
    first, *others = problem.scales
    plain = _is_plain_convolution(problem) and not others and first.shape[1] <= FEW_CHANNELS
    return plain and not _kernel_obstacle(problem) and kernel.build.ready()


def suits_matrices(problem: Problem) -> bool:
    """Tell whether ``MatrixBank`` can run, and would be faster than direct convolution.

    It takes a large batch to amortise reading the matrices, and many channels to amortise the DFTs.
    """
    size, (batch, channels, *grid) = widest(problem.scales), problem.signal.shape
    small = spectra.takes(grid) and is_small(size)
    if not (small and min(size) >= 3 and _is_plain_convolution(problem)):
        return False
    many = min(channels, problem.sparsity.shape[1]) >= max(MANY_CHANNELS, *grid)
    return many and batch >= LARGE_BATCH and not _tensor_obstacle(problem) and kernel.build.ready()


def _is_plain_convolution(problem: Problem) -> bool:
    """Whether the convolution is periodic, and has no stride, dilation or groups."""
    geometry, size = problem.geometry, widest(problem.scales)
    plain = geometry.phases == geometry.groups == 1 and geometry.extent(size) == size
    return plain and problem.frame is None


def _kernel_pays(problem: Problem) -> bool:
    if _kernel_obstacle(problem):
        return False
    signal = problem.signal
    taken = tuple(scale for scale in problem.scales if fits_tile(scale, signal))
    sizes = widest(taken), sum(map(len, taken)), signal.shape[1], signal.shape[2:]
    return kernel.pays(*sizes) and kernel.build.ready()


def _kernel_obstacle(problem: Problem) -> str | None:
    signal = problem.signal
    if problem.penalty is not None:
        return "it has the ℓ1 penalty alone"
    if obstacle := _tensor_obstacle(problem):
        return obstacle
    if len(signal) == 0:
        return "the batch is empty"
    if math.prod(problem.sparsity.shape[2:]) > 1:
        return "it needs an alpha that is constant over each code map"
    if not any(fits_tile(scale, signal) for scale in problem.scales):
        return f"it does not cover filters of shape {[tuple(s.shape) for s in problem.scales]}"
    return None


def _tensor_obstacle(problem: Problem) -> str | None:
    signal = problem.signal
    if not signal.is_cpu or signal.dtype != torch.float32:
        return f"it needs float32 on the CPU, got {signal.dtype} on {signal.device}"
    if not has_values(*problem.tensors()):
        return "it cannot be compiled, traced or transformed"
    return None
