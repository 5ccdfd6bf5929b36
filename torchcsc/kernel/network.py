"""The kernel's parts of the photograph model and the blind search, for inference.

Maps of features have their channels last.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.kernel import abi, build
from torchcsc.runtime import has_values, records_gradient

CHANNELS = 16  # The number of channels must be a multiple of this.
FEWEST_SAMPLES = 2**15  # Smaller maps are not worth compiling the kernel for.
# The filter transform G of Winograd's F(4×4, 3×3) (Lavin and Gray, 2016), times 24.
WINOGRAD = [[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]


def suits(maps: Tensor, *others: Tensor) -> bool:
    """Return whether the functions here can take ``maps`` and the tensors ``others``."""
    tensors = (maps, *others)
    if not has_values(*tensors) or records_gradient(*tensors) or torch.is_autocast_enabled("cpu"):
        return False
    if not all(x.is_cpu and x.dtype == torch.float32 for x in tensors):
        return False
    return maps.ndim == 4 and maps.numel() >= FEWEST_SAMPLES and build.ready()


def convolve(
    maps: Tensor, weight: Tensor, bias: Tensor, rectify: bool, added: Tensor | None
) -> Tensor:
    """Apply a zero-padded 3×3 convolution that keeps the channel count, by Winograd's method."""
    weights = _filter_transform() @ weight.flatten(2).permute(2, 1, 0).flatten(1)
    maps = _channels_last(maps)
    out = torch.empty_like(maps)
    tensors = maps, weights, bias, None if added is None else _channels_last(added), out
    abi.call(build.library().csc_convolve, abi.Convolution, *tensors, *maps.shape, rectify)
    return out.permute(0, 3, 1, 2)


def read_codes(
    dense: Tensor,
    unit: Tensor,
    local_mean: Tensor,
    images: Sequence[Tensor],
    scales: Tensor,
    flags: Tensor,
    weights: Tensor,
    bias: Tensor,
    previous: Tensor | None,
    memory: float,
) -> Tensor:
    """Return features of the codes, by a 1×1 convolution; see ``Reading`` in ``csrc/coding.h``.

    ``images`` and ``flags`` have twice the codes' size. The images, grey or in colour, are
    multiplied by the columns of ``scales``, and pass through a softsign.
    """
    colours = (image.expand(-1, 3, -1, -1) for image in images)
    planes = [plane for maps in (*colours, flags) for plane in maps.unbind(1)]
    scales = scales.repeat_interleave(3, 1)
    dense, previous = _channels_last(dense), None if previous is None else _channels_last(previous)
    out = dense.new_empty(*dense.shape[:3], len(weights))
    sizes = *dense.shape[1:], local_mean.shape[1], len(planes), len(weights)
    rest = 0, 4 * (len(planes) - scales.shape[1])
    levels = functional.pad(2 / scales.repeat_interleave(4, 1), rest, value=1)
    slope = functional.pad(scales.new_full((4 * scales.shape[1],), 1 / 3), rest)
    for n in range(len(dense)):
        held = [plane[n].contiguous() for plane in planes]
        addresses = torch.tensor([plane.data_ptr() for plane in held], device=dense.device)
        tensors = dense[n], unit[n], local_mean[n], addresses, slope, levels[n], weights.T, bias[n]
        features = None if previous is None else previous[n], out[n]
        abi.call(build.library().csc_read_codes, abi.Reading, *tensors, *features, *sizes, memory)
    return out.permute(0, 3, 1, 2)


def shrink_codes(
    dense: Tensor,
    features: Tensor,
    weights: Tensor,
    bias: Tensor,
    units: Tensor,
    before: Tensor,
    after: Tensor,
    bound: float,
) -> Tensor:
    """Shift and soft-threshold the codes, by amounts that a 1×1 convolution of features gives.

    The first maps lose ``before`` beforehand, and gain ``after`` afterwards. Unless ``bound`` is 0,
    each result stays between zero and that multiple of the code that it came from. ``dense`` may
    be overwritten.
    """
    dense, features = _channels_last(dense), _channels_last(features)
    sizes = dense.shape[1] * dense.shape[2], dense.shape[3], before.shape[1], features.shape[3]
    for n, unit in enumerate(units.flatten(1)):
        tensors = dense[n], features[n], weights.T * unit, bias * unit, before[n], after[n]
        abi.call(build.library().csc_shrink_codes, abi.Shrinking, *tensors, *sizes, bound)
    return dense.permute(0, 3, 1, 2)


def strong_edges(images: Tensor, limit: float) -> Tensor:
    """Compute ``deconvolution.strong_edges`` for grey images."""
    out = images.new_empty(images.shape)
    fields = images, out, len(images), images.shape[2], images.shape[3], limit
    abi.call(build.library().csc_strong_edges, abi.Edges, *fields)
    return out


@functools.cache
def _filter_transform() -> Tensor:
    basis = torch.tensor(WINOGRAD, dtype=torch.float32, device="cpu") / 24
    return torch.kron(basis, basis)


def _channels_last(maps: Tensor) -> Tensor:
    return maps.permute(0, 2, 3, 1).contiguous()
