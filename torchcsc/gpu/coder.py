"""The two ends of the photograph model's coder, for inference.

``models/photo/coder_ends.py`` has the same functions in plain torch, and describes them.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchcsc.gpu.launch import launch, operator

POSITIONS = 64  # for each program
WIDEST = 32  # channels of features, beyond which a program runs out of registers


def _new_features(dense: Tensor, *arguments: Any) -> Tensor:
    return _new_maps(dense, len(arguments[5]))


@operator(_new_features)
def read_codes(
    dense: Tensor,
    unit: Tensor,
    local_mean: Tensor,
    images: list[Tensor],
    scales: Tensor,
    flags: Tensor,
    weights: Tensor,
    bias: Tensor,
    previous: Tensor | None,
    memory: float,
) -> Tensor:
    (batch, filters, height, width), out = dense.shape, _new_maps(dense, len(weights))
    launch(
        "read_codes",
        batch * math.ceil(height * width / POSITIONS),
        _channels_last(dense),
        *(x.contiguous() for x in (unit, local_mean, *images, scales, flags, weights, bias)),
        *(out if previous is None else _channels_last(previous), out, height, width),
        MEMORY=0.0 if previous is None else memory,
        COLOURS=images[0].shape[1],
        FLAGS=flags.shape[1],
        **_sizes(filters, local_mean.shape[1], len(weights)),
    )
    return out


@operator(lambda dense, *_: _new_maps(dense, dense.shape[1]))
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
    (batch, filters, height, width), out = dense.shape, _new_maps(dense, dense.shape[1])
    launch(
        "shrink_codes",
        batch * math.ceil(height * width / POSITIONS),
        *(_channels_last(dense), _channels_last(features)),
        *(x.contiguous() for x in (weights, bias, units, before, after)),
        *(out, height * width),
        BOUND=bound,
        **_sizes(filters, before.shape[1], features.shape[1]),
    )
    return out


def _sizes(filters: int, smooth: int, channels: int) -> dict[str, int]:
    lanes = max(2 ** math.ceil(math.log2(channels)), 16)
    sizes = {"FILTERS": filters, "SMOOTH": smooth, "CHANNELS": channels, "LANES": lanes}
    # Left to itself, the assembler may spill registers to stay under 128.
    return sizes | {"BLOCK": POSITIONS, "num_stages": 1, "maxnreg": 224}


def _new_maps(like: Tensor, channels: int) -> Tensor:
    return like.new_empty(len(like), *like.shape[2:], channels).permute(0, 3, 1, 2)


def _channels_last(maps: Tensor) -> Tensor:
    return maps.contiguous(memory_format=torch.channels_last)
