"""The two ends of a coder: from codes to features, and from features to thresholded codes.

These are the versions in plain torch. For inference, ``kernel/network.py`` and ``gpu/coder.py``
have functions with the same arguments that take one pass over memory.
"""

import sys
from collections.abc import Iterator, Sequence
from types import ModuleType

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc import gpu
from torchcsc.kernel import network
from torchcsc.models.blocks import softsign
from torchcsc.ops.shrinkage import soft_threshold
from torchcsc.runtime import is_transformed, records_gradient


def fastest(width: int, dense: Tensor, *others: Tensor) -> ModuleType:
    """Return the module whose two functions are fastest for so many features and these tensors."""
    if width % network.CHANNELS == 0 and network.suits(dense, *others):
        return network
    tensors = dense, *others
    inference = not (records_gradient(*tensors) or is_transformed(*tensors))
    suitable = inference and width <= gpu.WIDEST and all(x.dtype == torch.float32 for x in tensors)
    return gpu if suitable and gpu.is_verified(_trial, dense) else _PLAIN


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
    """Return features: a linear map of the codes, their magnitudes and the pixels under them.

    Args:
        dense: The codes before thresholding. The first maps lose their ``local_mean``, and all are
            divided by ``unit`` and pass through a softsign.
        images: Grey or colour images of twice the codes' size. Each is multiplied by its column of
            ``scales``, and passes through a softsign.
        flags: Maps of that size too, which are read as they are.
        weights, bias: ``(features, inputs)`` and ``(batch, features)``.
        previous: The features of the stage before, which are added times ``memory``.
    """
    filters, smooth = dense.shape[1], local_mean.shape[1]
    limited = softsign(dense, unit)
    limited[:, :smooth] = softsign(dense[:, :smooth] - local_mean, unit[:, :smooth])
    pairs = zip(images, (1 / scales)[..., None, None].split(1, dim=1), strict=True)
    maps = torch.cat([*(softsign(*pair).expand(-1, 3, -1, -1) for pair in pairs), flags], dim=1)
    maps = maps.contiguous(memory_format=torch.channels_last)
    of_pixels = weights[:, 2 * filters :].unflatten(1, (-1, 2, 2))
    features = functional.conv2d(maps, of_pixels, stride=2).add_(bias[..., None, None])
    features = features.add_(_pointwise(limited, weights[:, :filters]))
    features = features.add_(_pointwise(limited.abs(), weights[:, filters : 2 * filters]))
    return features if previous is None else features.add_(previous, alpha=memory)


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
    """Return ``soft(d + s, |t|)``, where ``s`` and ``t`` are a linear map of the features.

    Args:
        dense: ``d``, once its first maps have lost ``before``. Those of the result gain ``after``.
            It may be overwritten.
        weights, bias, units: Of the map. The first half of each gives ``s``, and the second ``t``.
        bound: Unless it is 0, each result is clamped between zero and ``bound · d``.
    """
    heads = zip(weights.chunk(2), bias.chunk(2), strict=True)
    shift, threshold = (_pointwise(features, *head) for head in heads)
    shift_unit, threshold_unit = units.chunk(2, dim=1)
    if not bound:
        return soft_threshold(dense.addcmul(shift, shift_unit), threshold.abs() * threshold_unit)
    dense = dense.clone() if torch.is_grad_enabled() else dense
    dense[:, : before.shape[1]] -= before
    # Under the clamp, only the side of the threshold with the sign of d counts.
    signed = threshold.abs() * dense.detach().sign()
    codes = dense.addcmul(shift, shift_unit).addcmul(signed, -threshold_unit)
    limit = dense if bound == 1 else bound * dense
    codes = codes.clamp(limit.clamp_max(0), limit.relu())
    codes[:, : after.shape[1]] += after
    return codes


def _pointwise(maps: Tensor, weights: Tensor, bias: Tensor | None = None) -> Tensor:
    return functional.conv2d(maps, weights[..., None, None], bias)


def _trial(device: torch.device) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the results of the GPU's kernels on a small case, each beside that of plain torch."""
    dense, features, means, maps, units, weights, bias = gpu.random_tensors(
        device,
        (2, 48, 12, 20),
        (2, 32, 12, 20),
        (2, 3, 12, 20),
        (2, 11, 24, 40),
        (2, 96, 1, 1),
        (96, 140),
        (96,),
    )
    *images, flags = maps.split(3, dim=1)
    units, weights, biases = units.abs() + 0.5, weights / 8, bias[:64].view(2, 32)
    seen = dense, units[:, :48], means, images, units[:, :3, 0, 0], flags
    reading = *seen, weights[:32], biases, features, 0.7
    yield gpu.read_codes(*reading), read_codes(*reading)
    shrinking = dense, features, weights[:, :32], bias, units, means, means / 2, 2.0
    yield gpu.shrink_codes(*shrinking), shrink_codes(*shrinking)


_PLAIN = sys.modules[__name__]
