"""A training step of unrolled ISTA against a plain loop of convolutions, as CDLNet has."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.measure import interleaved
from benchmarks.report import duration, ratio, table
from benchmarks.setting import Setting
from torchcsc import UnrolledCSC

# channels, filters, their width, stride and the images' width
SHAPES = (
    (1, 32, 7, 1, 64),
    (1, 169, 7, 2, 64),
    (3, 64, 7, 1, 64),
    (3, 64, 7, 2, 64),
    (16, 32, 3, 1, 32),
)


def plain_loop(weights: Tensor, thresholds: Tensor, stride: int, signal: Tensor) -> Tensor:
    """``weights`` has each stage's analysis and synthesis. No code lies beyond the frame."""
    codes, image, padding = signal.new_zeros(()), torch.zeros_like(signal), weights.shape[-1] // 2
    for (analysis, synthesis), threshold in zip(weights, thresholds, strict=True):
        codes = codes + functional.conv2d(signal - image, analysis, None, stride, padding)
        codes = codes.sign() * (codes.abs() - threshold).relu()
        image = functional.conv_transpose2d(codes, synthesis, None, stride, padding, stride - 1)
    return image


def run(setting: Setting) -> str:
    batch, stages, rows = setting.pick(8, 1), setting.pick(10, 2), []
    for channels, filters, width, stride, size in SHAPES:
        signal = torch.randn(batch, channels, *[setting.pick(size, 8)] * 2)
        network = UnrolledCSC(
            in_channels=channels,
            out_channels=filters,
            kernel_size=width,
            stride=stride,
            stages=stages,
            method="ista",
            dictionary_mode="untied",
        )
        weights = (network.dictionary.detach() / network.rho.sqrt()).repeat(stages, 2, 1, 1, 1, 1)
        thresholds = torch.full((stages, filters, 1, 1), 0.01, requires_grad=True)
        loop = partial(plain_loop, weights.requires_grad_(), thresholds, stride)
        steps = (partial(_step, f, signal) for f in (loop, partial(_restored, network)))
        theirs, ours = interleaved(setting, *steps)
        shape = f"{filters} of {channels}×{width}×{width}, stride {stride}"
        rows.append([shape, f"{size}×{size}", duration(theirs), ratio(ours, theirs)])
    return table(
        "Unrolled ISTA",
        f"A training step of {stages} untied stages on a batch of {batch}.",
        ["filters", "images", "plain loop", "UnrolledCSC"],
        rows,
    )


def _restored(network: UnrolledCSC, signal: Tensor) -> Tensor:
    return network.solve(signal, noise=0.1).reconstruct()


def _step(model: Callable[[Tensor], Tensor], signal: Tensor) -> None:
    (model(signal) - signal).square().mean().backward()
