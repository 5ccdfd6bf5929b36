"""The kernel's parts of the photograph model, for inference. Maps have their channels last."""

import ctypes
from collections.abc import Callable

import torch
from torch import Tensor

from torchcsc.kernel import abi, build
from torchcsc.runtime import has_values, records_gradient

CHANNELS = 16  # Their number must be a multiple of this.
FEWEST_SAMPLES = 2**15  # Fewer are not worth a first wait for the compiler.
# Winograd's G, for the points 0, ±1, ±2 and infinity.
WINOGRAD = [[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]


def suits(maps: Tensor, *others: Tensor) -> bool:
    """Whether the functions here can take ``maps``, with the other tensors that they need."""
    tensors = (maps, *others)
    if not has_values(*tensors) or records_gradient(*tensors) or torch.is_autocast_enabled("cpu"):
        return False
    if not all(x.is_cpu and x.dtype == torch.float32 for x in tensors):
        return False
    return maps.ndim == 4 and maps.numel() >= FEWEST_SAMPLES and build.ready()


def convolve(
    maps: Tensor, weight: Tensor, bias: Tensor, rectify: bool, added: Tensor | None
) -> Tensor:
    """A 3×3 convolution with zero padding that keeps the number of channels."""
    basis = weight.new_tensor(WINOGRAD) / 24
    weights = torch.kron(basis, basis) @ weight.flatten(2).permute(2, 1, 0).flatten(1)
    maps = _last(maps)
    out = torch.empty_like(maps)
    tensors = maps, weights, bias, None if added is None else _last(added), out
    _call(build.library().csc_convolve, abi.Convolution, *tensors, *maps.shape, rectify)
    return out.permute(0, 3, 1, 2)


def read_codes(
    dense: Tensor,
    unit: Tensor,
    around: Tensor,
    clues: Tensor,
    weights: Tensor,
    bias: Tensor,
    recalled: Tensor | None,
    memory: float,
) -> Tensor:
    """``weights`` is ``(channels, inputs)``; ``Reading`` in ``csrc/coding.h`` has the rest."""
    dense, recalled = _last(dense), None if recalled is None else _last(recalled)
    out = dense.new_empty(*dense.shape[:3], len(weights))
    sizes = *dense.shape[1:], around.shape[1], clues.shape[1], len(weights)
    for n in range(len(dense)):
        tensors = dense[n], unit[n], around[n], clues[n], weights.T, bias[n]
        earlier = None if recalled is None else recalled[n]
        _call(
            build.library().csc_read_codes, abi.Reading, *tensors, earlier, out[n], *sizes, memory
        )
    return out.permute(0, 3, 1, 2)


def shrink_codes(
    dense: Tensor, features: Tensor, weights: Tensor, bias: Tensor, units: Tensor
) -> Tensor:
    """Shift and soft-threshold, by a 1×1 convolution of ``features`` times each image's units."""
    dense, features = _last(dense), _last(features)
    out = torch.empty_like(dense)
    sizes = dense.shape[1] * dense.shape[2], dense.shape[3], features.shape[3]
    for n, unit in enumerate(units.flatten(1)):
        tensors = dense[n], features[n], weights.T * unit, bias * unit, out[n]
        _call(build.library().csc_shrink_codes, abi.Shrinking, *tensors, *sizes)
    return out.permute(0, 3, 1, 2)


def _last(maps: Tensor) -> Tensor:
    return maps.permute(0, 2, 3, 1).contiguous()


def _call(
    function: Callable[..., bool], structure: type[ctypes.Structure], *fields: Tensor | float | None
) -> None:
    held = [x.contiguous() if isinstance(x, Tensor) else x for x in fields]
    values = [x.data_ptr() if isinstance(x, Tensor) else x for x in held]
    if not function(ctypes.byref(structure(*values)), torch.get_num_threads()):
        raise MemoryError("the CPU kernel ran out of memory")
